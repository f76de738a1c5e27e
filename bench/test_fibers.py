"""Fibers and the QT_* operations against greenlet. A switch is one way, loop included."""

import subprocess
import sys
import time
from functools import partial
from itertools import repeat
from pathlib import Path

import greenlet
import pytest

import qt

N = 20_000
KINDS = {"qt": (qt.Fiber, qt.current), "greenlet": (greenlet.greenlet, greenlet.getcurrent)}
both = pytest.mark.parametrize("who", KINDS)


def unshared(function):
    """Gives a function its own bytecode, or calls specialised for one side would slow the other."""
    function.__code__ = function.__code__.replace()
    return function


def under_c_calls(levels, function, argument):
    if levels == 0:
        return function(argument)
    return next(map(under_c_calls, [levels - 1], [function], [argument]))


def ping_pong(who, levels):
    new, current = KINDS[who]

    @unshared
    def pong(caller):
        while True:
            caller.switch()

    @unshared
    def ping(other):
        for _ in repeat(None, N):
            other.switch()

    other = new(under_c_calls)
    other.switch(levels, pong, current())
    return partial(ping, other)


@both
def test_switch(measure, who):
    measure("Fiber.switch", who, ping_pong(who, 0), 2 * N, target=6)


def test_generator(measure):
    def forever():
        while True:
            yield

    def run():
        generator = forever()
        for _ in repeat(None, N):
            next(generator)

    measure("Fiber.switch", "a generator's next", run, N)


@both
def test_switch_under_c_calls(measure, who):
    """Only the callee is deep. That is greenlet's best case, with one stack to copy."""
    measure("Fiber.switch under 50 levels of C calls", who, ping_pong(who, 50), 2 * N, target=25)


@both
def test_create_run_finish(measure, who):
    def nothing():
        pass

    @unshared
    def run():
        new = KINDS[who][0]
        for _ in repeat(None, N // 10):
            new(nothing).switch()

    measure("Create, run, finish", who, run, N // 10, target=20)


@both
def test_block_with_python_helper(measure, who):
    def helper(old, a0, a1):
        return old

    def bounce(u, t, userf):
        sp = u.pop()
        while True:
            sp = qt.QT_BLOCK(helper, None, None, sp)

    def run():
        first = []
        sp = qt.QT_ARGS(qt.QT_SP(qt.Stack()), first, None, None, bounce)
        sp = qt.QT_BLOCK(lambda old, *_: first.append(old), None, None, sp)
        for _ in repeat(None, N):
            sp = qt.QT_BLOCK(helper, None, None, sp)

    function = run if who == "qt" else ping_pong(who, 0)
    measure("QT_BLOCK with a Python helper", who, function, 2 * N, target=2)


def test_plain_calls_at_every_depth(record):
    """The two stacks take turns at each depth, so that they meet the same noise."""

    def leaf():
        pass

    def time_calls(depth):
        if depth > 1:
            return time_calls(depth - 1)
        start = time.perf_counter_ns()
        for _ in repeat(None, 500):
            leaf()
        return (time.perf_counter_ns() - start) / 500

    depths = range(1, 201)
    on_main, on_fiber = dict.fromkeys(depths, 1e9), dict.fromkeys(depths, 1e9)
    for depth in [*depths] * 25:
        on_main[depth] = min(on_main[depth], time_calls(depth))
        on_fiber[depth] = min(on_fiber[depth], qt.Fiber(time_calls).switch(depth))
    ranked = sorted(depths, key=lambda depth: on_fiber[depth] / on_main[depth])
    for label, depth in [("best", ranked[0]), ("median", ranked[100]), ("worst", ranked[-1])]:
        record(f"Plain call, at our {label} depth of 1 to 200", "qt", on_fiber[depth])
        record(f"Plain call, at our {label} depth of 1 to 200", "main stack", on_main[depth])


def park(who, count, stack_size=0):
    script = Path(__file__).with_name("parked.py")
    output = subprocess.check_output([sys.executable, script, who, str(count), str(stack_size)])
    return map(float, output.split())


def test_parked_memory(record):
    theirs, their_start, _ = park("greenlet", 100_000)
    for label, size, limit in [("8 MiB", 0, 1.5), ("256 KiB", 256 << 10, 0.9)]:
        ours, our_start, _ = park("qt", 100_000, size)
        record(f"Parked on {label}, memory and page tables", "qt", ours, "bytes", 1 / limit)
        record(f"Parked on {label}, memory and page tables", "greenlet", theirs, "bytes")
        record(f"Create and park, on a cold {label} stack", "qt", our_start)
        record(f"Create and park, on a cold {label} stack", "greenlet", their_start)


def test_a_million_parked(record):
    """Needs 9 GB of memory."""
    for who, count in [("qt", 1_000_000), ("at 100,000", 100_000)]:
        memory, start, switch = park("qt", count)
        record("1,000,000 parked: memory each", who, memory, "bytes")
        record("1,000,000 parked: create and park", who, start)
        record("1,000,000 parked: switch", who, switch)
