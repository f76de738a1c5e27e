import pytest

from qt.hppa import Machine


@pytest.fixture
def m():
    with Machine() as machine:
        yield machine
