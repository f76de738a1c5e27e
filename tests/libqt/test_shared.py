"""Threads that take turns on one stack."""

import pytest

from tests.toolchain import NATIVE

pytestmark = pytest.mark.once


@pytest.mark.parametrize("toolchain", NATIVE, ids=str)
def test_c_program_passes(toolchain):
    toolchain.check(toolchain.build("shared.c", layers=("arch", "stack")))
