"""Backtraces in gdb, and the commands for parked threads."""

import re
import resource
import subprocess
import sys
from pathlib import Path

import pytest

from tests.toolchain import Toolchain, need

pytestmark = pytest.mark.once

TOOLCHAINS = [Toolchain("gcc", ("-O0",)), Toolchain("gcc"), Toolchain("clang")]
SWITCH = {"qt_block", "qt_blocki", "qt_block_inline_", "qt_blocki_inline_"}
FIBERS = """
import os, qt
reader = qt.Fiber(lambda: sorted([0], key=qt.current().parent.switch), name="l\xe9ser")
reader.switch()
fresh = qt.Fiber(int)
qt.Fiber(os.abort, name="crasher", stack_size=1 << 20).switch()
"""


def gdb(arguments, *commands):
    """What each command prints."""
    need("gdb")
    script = [word for each in commands for word in ("-ex", "echo @@@", "-ex", each)]
    done = subprocess.run(
        [sys.executable, "-m", "qt", "gdb", "-nx", "-batch", *script, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=300,
    )
    return done.stdout.split("@@@")[1:]


def functions(backtrace):
    assert not re.search(r"Backtrace stopped|Python Exception|corrupt", backtrace), backtrace
    names = re.findall(r"^#\d+ +(?:0x\w+ in )?(\S+) \(", backtrace, re.MULTILINE)
    return [name for name in names if name not in SWITCH]


def by_heading(output):
    parts = re.split(r"^\d+: (.*)\n", output, flags=re.MULTILINE)
    headings = [re.sub(r"0x\w+", "ADDRESS", heading) for heading in parts[1::2]]
    return dict(zip(headings, map(functions, parts[2::2]), strict=True))


def build(toolchain):
    return toolchain.build("debugged.c", layers=("arch", "stack"))


PARKED = {
    "C thread 'reader', parked": ["wait_inline", "run", "qt_start"],
    "C thread at ADDRESS, parked": ["wait_by_call", "run", "qt_start"],
    "C thread 'unstarted', parked": ["qt_start"],
}


@pytest.mark.parametrize("toolchain", TOOLCHAINS, ids=str)
def test_live_process(toolchain):
    *_, parked, variables, unknown, own, _, helper, _, thread, listing, _, end = gdb(
        [build(toolchain)],
        *("break checkpoint", "break in_helper", "run"),
        *("qt bt", "qt apply all frame apply all -s print secret", "qt bt 9", "bt"),
        *("continue", "bt", "continue", "bt", "qt list", "delete", "continue"),
    )
    assert by_heading(parked) == PARKED
    assert "= 4711" in variables
    assert "a number from `qt list`" in unknown
    assert functions(own) == ["checkpoint", "main"]
    assert functions(helper) == ["in_helper", "wait_inline", "run", "qt_start"]
    assert functions(thread) == ["checkpoint", "wait_inline", "run", "qt_start"]
    assert re.search(r"running +- +128 KiB +C thread 'reader'", listing)
    assert "finished" in end and "exited normally" in end


def kernel_core(command, folder):
    """Runs a command that aborts, and returns its core file."""
    limit = resource.getrlimit(resource.RLIMIT_CORE)[1]
    if Path("/proc/sys/kernel/core_pattern").read_text().strip() != "core" or limit == 0:
        pytest.skip("this system does not write core files into the working folder")
    subprocess.run(["sh", "-c", 'ulimit -c "$(ulimit -Hc)"; exec "$@"', "sh", *command], cwd=folder)
    (core,) = folder.glob("core*")
    return core


def test_core_file_from_the_kernel(tmp_path):
    program = build(TOOLCHAINS[1])
    (parked,) = gdb([program, kernel_core([program, "abort"], tmp_path)], "qt bt")
    assert by_heading(parked) == PARKED


@pytest.mark.parametrize("guard", ["auto", "mprotect"])
def test_core_file_from_gdb(tmp_path, monkeypatch, guard):
    monkeypatch.setenv("QUICKTHREADS_GUARD", guard)
    program, core = build(TOOLCHAINS[1]), tmp_path / "core"
    gdb([program], "break checkpoint", "run", f"qt gcore {core}")
    assert by_heading(*gdb([program, core], "qt bt")) == PARKED


@pytest.mark.parametrize("live", [True, False], ids=["live", "core"])
def test_fibers(live, tmp_path):
    command = [sys.executable, "-c", FIBERS]
    arguments = ["--args", *command] if live else [sys.executable, kernel_core(command, tmp_path)]
    *_, own, listing, parked = gdb(arguments, *["run"] * live, "bt", "qt list", "qt bt")
    assert functions(own)[-2:] == ["fiber_main", "qt_start"]
    assert re.search(r"running +- +1024 KiB +<Fiber 'crasher'>", listing)
    found = by_heading(parked)
    assert found["<Fiber 'l\xe9ser'>, parked"][-2:] == ["fiber_main", "qt_start"]
    assert "fiber_resume_from" in found["<Fiber 'main'>, parked"]
    assert "qt_start" not in found["<Fiber 'main'>, parked"]
    assert found["<Fiber at ADDRESS>, new"] == []


def test_commands_share_no_names_with_other_scripts():
    (names,) = gdb([], "python print([n for n in globals() if n in ('read', 'Thread')])")
    assert names.strip() == "[]"


def test_commands_say_what_is_missing():
    before, _, _, without = gdb(["/bin/true"], "qt list", "starti", "bt", "qt list")
    assert "no process" in before and "not loaded" in without
