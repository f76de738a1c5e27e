"""CPython's own tests cannot tell a fiber from the main stack."""

import importlib.util
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.toolchain import ROOT, lacking

MODULES = [
    "test_asyncio.test_tasks",
    "test_context",
    "test_exceptions",
    "test_gc",
    "test_generators",
    "test_json",
    "test_pickle",
    "test_re",
    "test_sys_settrace",
]


def outcomes(where, module, folder):
    folder /= where
    folder.mkdir()
    command = [sys.executable, "-P", ROOT / "tests/core/cpython_suite.py", where, module, where]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / where).read_text())


@pytest.mark.once
@pytest.mark.parametrize("module", MODULES)
@pytest.mark.slow
def test_results_on_a_fiber_match_those_on_the_main_stack(module, tmp_path):
    if not (importlib.util.find_spec("test") and importlib.util.find_spec("test.test_gc")):
        lacking("this interpreter ships without its tests")
    with ThreadPoolExecutor() as pool:
        expected, found = pool.map(outcomes, ["main", "fiber"], [module] * 2, [tmp_path] * 2)
    assert len(expected["passed"]) > 20
    assert found == expected
