"""bench/ is a pytest-benchmark suite, in which each peer shares a group with us."""

import importlib.util
import json
import os
import subprocess
import sys

import pytest

from tests.toolchain import ROOT

ROW = "Python signal, unmask and mask"

pytestmark = [
    pytest.mark.once,
    pytest.mark.skipif(
        not all(map(importlib.util.find_spec, ["pytest_benchmark", "pygal"])),
        reason="pytest-benchmark[histogram] is not installed",
    ),
]


def run_one_benchmark(folder, *options):
    test = f"{ROOT}/bench/test_services.py::test_python_masks"
    common = ["-p", "no:cacheprovider", "--benchmark-max-time=0", "--benchmark-min-rounds=3"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", test, *common, *options],
        cwd=folder,
        env={name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_run_is_saved_compared_and_drawn_with_the_peer_in_our_group(tmp_path):
    run_one_benchmark(tmp_path, "--benchmark-only", "--benchmark-json=run.json")
    entries = json.loads((tmp_path / "run.json").read_text())["benchmarks"]
    sides = [(entry["group"], entry["param"], len(entry["stats"]["data"])) for entry in entries]
    assert sides == [(ROW, "qt", 3), (ROW, "signal.pthread_sigmask", 3)]

    output = run_one_benchmark(tmp_path, "--benchmark-compare=run.json", "--benchmark-histogram=h")
    assert f"benchmark '{ROW}': 4 tests" in output
    assert output.count("(NOW)") == 2
    [histogram] = tmp_path.glob("h-*.svg")
    assert "signal.pthread_sigmask" in histogram.read_text()
