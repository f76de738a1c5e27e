import pytest

from tests.greenlet.support import Environment


@pytest.fixture
def other(tmp_path):
    """An environment in which another package called greenlet is installed."""
    (tmp_path / "greenlet").mkdir()
    (tmp_path / "greenlet" / "__init__.py").touch()
    (tmp_path / "greenlet" / "extra.py").touch()
    return {"PYTHONPATH": str(tmp_path)}


@pytest.fixture
def environment(tmp_path):
    return Environment(tmp_path / "venv")
