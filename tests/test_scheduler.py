"""The C scheduler on its own. Each program in tests/c/threads lists its tests at its end."""

import re

import pytest

from tests.toolchain import HOST, PROGRAMS, Toolchain

pytestmark = pytest.mark.once

LAYERS = ("arch", "stack", "threads")
OPTIMISED = Toolchain("clang", ("-O3", "-flto"))


def cases(*programs):
    for program in programs:
        source = (PROGRAMS / "threads" / f"{program}.c").read_text()
        for name in re.findall(r"TEST\((\w+),", source):
            yield pytest.param(program, name, id=name)


def check(toolchain, program, name, rounds=0):
    built = toolchain.build(f"threads/{program}.c", layers=LAYERS)
    toolchain.check(built, name, env={"ROUNDS": str(rounds)}, timeout=300)


@pytest.mark.parametrize("toolchain", [HOST, OPTIMISED], ids=str)
@pytest.mark.parametrize(("program", "name"), list(cases("life", "blocking", "pool", "process")))
def test_behaviour(toolchain, program, name):
    check(toolchain, program, name)


@pytest.mark.parametrize(("program", "name"), list(cases("stress")))
def test_a_million_races(program, name):
    check(HOST, program, name, rounds=1_000_000)
