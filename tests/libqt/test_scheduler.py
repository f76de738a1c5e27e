"""The C scheduler on its own. Each program in tests/c/threads lists its tests at its end."""

import re
import signal
import subprocess

import pytest

from tests.libqt.test_sanitizers import ASAN, TSAN, VALGRIND
from tests.toolchain import HOST, INCLUDES, PROGRAMS, WARNINGS, Toolchain, need

pytestmark = pytest.mark.once

LAYERS = ("arch", "stack", "threads")
OPTIMISED = Toolchain("clang", ("-O3", "-flto"))
PORTABLE = ("life", "blocking", "order", "pool")


def cases(*programs):
    for program in programs:
        source = (PROGRAMS / "threads" / f"{program}.c").read_text()
        for name in re.findall(r"TEST\((\w+),", source):
            yield pytest.param(program, name, id=name)


def check(toolchain, program, name, rounds=0):
    built = toolchain.build(f"threads/{program}.c", layers=LAYERS)
    done = toolchain.run(built, name, env={"ROUNDS": str(rounds)}, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("toolchain", [HOST, OPTIMISED], ids=str)
@pytest.mark.parametrize(("program", "name"), list(cases(*PORTABLE, "process")))
def test_behaviour(toolchain, program, name):
    check(toolchain, program, name)


@pytest.mark.parametrize(("program", "name"), list(cases("guest", "windows")))
def test_what_only_a_real_kernel_and_cpu_show(program, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check(HOST, program, name)


@pytest.mark.parametrize(("program", "name"), list(cases("stress")))
def test_a_million_races(program, name):
    check(HOST, program, name, rounds=1_000_000)


@pytest.mark.parametrize("toolchain", [TSAN[1], ASAN[0]], ids=str)
@pytest.mark.parametrize(("program", "name"), list(cases(*PORTABLE, "stress")))
@pytest.mark.slow
def test_sanitizers_are_silent(toolchain, program, name):
    check(toolchain, program, name, rounds=20_000)


@pytest.mark.slow
def test_a_million_races_under_thread_sanitizer():
    check(TSAN[1], "stress", "wakes_race_with_the_switch", rounds=1_000_000)


@pytest.mark.parametrize(
    ("program", "name"),
    [("life", "specific_data_is_per_thread"), ("stress", "no_message_is_lost_or_doubled")],
)
@pytest.mark.slow
def test_valgrind_is_silent(program, name):
    check(VALGRIND, program, name, rounds=500)


def check_overflow(toolchain, *args, guard="auto", death=signal.SIGSEGV):
    built = toolchain.build("threads/overflow.c", layers=LAYERS)
    done = toolchain.run(built, *args, env={"QUICKTHREADS_GUARD": guard})
    assert done.returncode == -death
    assert re.search("stack overflow in .*deep.*64 KiB", done.stderr)


@pytest.mark.parametrize("how", ["", "bound", "signals", "bound signals"])
def test_an_overflow_names_its_thread(how):
    check_overflow(HOST, *how.split())


def test_a_canary_does_too():
    check_overflow(HOST, guard="canary", death=signal.SIGABRT)


@pytest.mark.parametrize("is_shared", [True, False], ids=["libqt.so", "libqt.a"])
def test_a_plugin_can_bind_lazily_on_small_stacks_and_be_unloaded(is_shared):
    options = ("-shared", "-fPIC", "-Wl,-z,lazy")
    objects = tuple(path for layer in LAYERS for path in HOST.objects(layer))
    library = (HOST.build(*objects, layers=(), extra=options),) if is_shared else objects
    plugin = HOST.build("threads/plugin.c", layers=(), extra=(*options, *library))
    HOST.check(HOST.build("threads/unload.c", layers=(), extra=("-ldl",)), plugin)


def test_cxx_threads_can_switch_inside_catch_blocks(tmp_path):
    need("g++")
    objects = [path for layer in LAYERS for path in HOST.objects(layer)]
    source, program = PROGRAMS / "threads" / "catch.cpp", tmp_path / "catch"
    command = ["g++", "-O2", "-pthread", *WARNINGS, *INCLUDES, "-o", program, source, *objects]
    subprocess.run(command, check=True)
    HOST.check(program)
