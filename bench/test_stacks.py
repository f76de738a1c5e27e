"""Checksums, the cost of checking, stack use and shared stacks."""

import os
from functools import partial
from itertools import repeat
from pathlib import Path

import pytest
import stack_use
from needs import need_memory

import qt
import qt.guard
from tests.toolchain import HOST

N = 1000


def build(name):
    return HOST.build(Path(__file__).parent / "c" / name, layers=("arch", "stack"))


@pytest.mark.parametrize("kind", [bytes, bytearray])
def test_crc(bench, kind):
    crc32c = pytest.importorskip("crc32c")
    data = kind(os.urandom(64 << 10))
    assert qt.guard.crc32c(data) == crc32c.crc32c(data)

    def run(function):
        for _ in repeat(None, 100):
            function(data)

    functions = {"qt": partial(run, qt.guard.crc32c), "crc32c": partial(run, crc32c.crc32c)}
    bench.measure(f"CRC-32C of 64 KiB of {kind.__name__}", functions, 100, target=1)


def test_switch_with_checking(bench):
    """Both ends are fibers, since an OS thread's own stack is not sealed."""

    def pong(caller):
        while True:
            caller.switch()

    def ping():
        other = qt.Fiber(pong)
        other.switch(qt.current())
        for _ in repeat(None, N):
            other.switch()

    def run():
        qt.Fiber(ping).switch()

    functions = {"qt": qt.guard.checking()(run), "unchecked": run}
    bench.measure("Fiber.switch with checking on", functions, 2 * N)


@pytest.mark.parametrize(
    "name", ["nothing", "malloc", "printf", "printf of a double", "fprintf to stderr"]
)
def test_stack_use_of_c(bench, name):
    first, later = HOST.check(build("stack_use.c"), name).split()[-2:]
    bench.figure(f"Stack use in C: {name}", "qt", int(later), "bytes")
    bench.figure(f"Stack use in C: {name}, first call", "qt", int(first), "bytes")


@pytest.mark.parametrize("name", stack_use.WORK)
def test_stack_use_of_python(bench, name):
    bench.figure(f"Stack use in Python: {name}", "qt", stack_use.measure(name), "bytes")


def test_shared_stack_switch(bench):
    bench.c("shared.c", layers=("arch", "stack"))


def test_ten_million_parked(bench):
    need_memory(3.5)
    resident, live, switch = map(float, HOST.check(build("shared.c"), 10_000_000).split())
    row = "10,000,000 parked on a shared stack"
    bench.figure(f"{row}: peak memory", "qt", resident / 1e6, "MB", target=1)
    bench.figure(f"{row}: peak memory", "3 GB", 3000, "MB")
    bench.figure(f"{row}: live bytes each", "qt", live, "bytes")
    bench.times(f"{row}: switch", {"qt": [switch]})
