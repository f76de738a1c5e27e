"""The services from C. Each program in tests/c/services lists its tests at its end."""

import re
import subprocess

import pytest

from tests.cross import cross
from tests.libqt.test_sanitizers import ASAN, TSAN
from tests.toolchain import CSRC, HOST, PROGRAMS, Toolchain, need

pytestmark = pytest.mark.once

LAYERS = ("arch", "stack", "lockfree", "threads", "services")
OPTIMISED = Toolchain("clang", ("-O3", "-flto"))
AARCH64 = cross("aarch64", "-O2")
NATIVE_ONLY = ("forks", "stalls", "system_calls")
PORTABLE = sorted(
    {p.stem for p in PROGRAMS.glob("services/*.c")} - {"aba", "for_python", *NATIVE_ONLY}
)


def cases(*programs):
    for program in programs:
        source = (PROGRAMS / "services" / f"{program}.c").read_text()
        for name in re.findall(r"TEST\((\w+),", source):
            yield pytest.param(program, name, id=f"{program}-{name}")


def check(toolchain, program, name):
    built = toolchain.build(f"services/{program}.c", layers=LAYERS)
    done = toolchain.run(built, name, env={"TSAN_OPTIONS": "atexit_sleep_ms=0"})
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(("program", "name"), list(cases(*PORTABLE)))
@pytest.mark.parametrize(
    "toolchain",
    [HOST, *(pytest.param(one, marks=pytest.mark.slow) for one in (TSAN[1], ASAN[0], AARCH64))],
    ids=str,
)
def test_behaviour(toolchain, program, name):
    check(toolchain, program, name)


@pytest.mark.parametrize(("program", "name"), list(cases("signals", "world")))
@pytest.mark.slow
def test_saved_registers_and_pinning_survive_whole_program_optimisation(program, name):
    check(OPTIMISED, program, name)


@pytest.mark.parametrize(("program", "name"), list(cases(*NATIVE_ONLY)))
def test_what_sanitizers_and_emulators_cannot_run(program, name):
    check(HOST, program, name)


@pytest.mark.parametrize(("program", "name"), list(cases("aba")))
def test_forced_aba_does_harm_only_without_the_count(program, name):
    HOST.check(HOST.build(f"services/{program}.c", layers=("arch", "stack", "threads")), name)
    unprotected = HOST.build(
        f"services/{program}.c", layers=("arch", "stack", "threads"), extra=("-DQT_COUNT_STEP=0",)
    )
    done = HOST.run(unprotected, name)
    assert done.returncode == 1 and "value == WORD('C')" in done.stderr


@pytest.mark.skipif(HOST.arch != "x86_64", reason="it reads x86-64 assembly")
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_an_idle_safepoint_is_a_load_and_a_branch(compiler):
    need(compiler)
    source = '#include "qt_runtime.h"\nvoid f(void) { qt_safepoint(); }'
    command = [compiler, "-O2", "-fno-pic", "-fcf-protection=none", f"-I{CSRC / 'include'}"]
    text = subprocess.check_output([*command, "-S", "-o-", "-xc", "-"], input=source, text=True)
    path = re.findall(r"^\t([a-z]+)", text.partition("\tret")[0], re.MULTILINE)
    assert path == ["movl", "testl", "jne"]
