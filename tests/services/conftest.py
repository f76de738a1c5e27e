import ctypes
import functools

import pytest

from qt import threads
from tests.toolchain import HOST


@functools.cache
def _load():
    extra = ("-shared", "-fPIC", threads.get_library())
    return ctypes.CDLL(HOST.build("services/for_python.c", layers=(), extra=extra))


@pytest.fixture
def c():
    """The functions of tests/c/services/for_python.c."""
    return _load()
