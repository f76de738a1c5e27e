"""The models in tests/spin, checked exhaustively: sound as they are, and not without each guard."""

import re
import subprocess

import pytest

from tests.toolchain import ROOT, need

pytestmark = pytest.mark.once


def verify(folder, model, *defines):
    need("spin", "cc")
    for command in (
        ["spin", *(f"-D{name}" for name in defines), "-a", ROOT / "tests" / "spin" / model],
        ["cc", "-w", "-O0", "-DSAFETY", "-o", "pan", "pan.c"],
        [folder / "pan", "-m100000"],
    ):
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("model", ["fifo.pml", "park.pml", "pool.pml"])
def test_the_model_holds(tmp_path, model):
    report = verify(tmp_path, model)
    assert "errors: 0" in report
    assert not re.search("not completed|too small|out of memory", report)


@pytest.mark.parametrize(
    ("model", "define", "failure"),
    [
        ("fifo.pml", "COUNT_STEP=0", "assertion violated"),
        ("park.pml", "NO_CLAIM", "assertion violated"),
        ("park.pml", "NO_HELPER", "assertion violated"),
        ("park.pml", "NO_HANDOVER", "invalid end state"),
        ("park.pml", "NO_RECHECK", "invalid end state"),
        ("park.pml", "NO_FENCE", "invalid end state"),
        ("park.pml", "NO_CANCEL_LOCK", "assertion violated"),
        ("pool.pml", "NO_RECHECK", "invalid end state"),
        ("pool.pml", "LOOK_FIRST", "invalid end state"),
        ("pool.pml", "NO_RELAY", "invalid end state"),
        ("pool.pml", "NOTIFY_FIRST", "invalid end state"),
    ],
)
@pytest.mark.slow
def test_it_fails_without_its_protection(tmp_path, model, define, failure):
    assert f"pan:1: {failure}" in verify(tmp_path, model, define)
