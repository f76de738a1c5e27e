"""Fibers and the QT_* operations against their peers. A switch is one way, loop included."""

import math
import mmap
import os
import subprocess
import sys
import time
from collections import defaultdict
from functools import partial
from itertools import repeat
from pathlib import Path

import pytest
from loops import creating, unshared
from needs import installed, need_memory, need_modules

import qt
from tests.support import FREE_THREADED

greenlet = pytest.importorskip("greenlet")

N = 500
KINDS = {"qt": (qt.Fiber, qt.current), "greenlet": (greenlet.greenlet, greenlet.getcurrent)}
PEERS = [*KINDS, "tealet"] if installed("tealet") else [*KINDS]


def load_tealet():
    """Only when it is needed: it uses a pthread key, so our switches look at those from then on."""
    import tealet

    tealet.frame_introspection(False)  # its best case: a parked one's frames cannot be read
    return tealet


def under_c_calls(levels, function, argument):
    if levels == 0:
        return function(argument)
    return next(map(under_c_calls, [levels - 1], [function], [argument]))


def under_frames(levels, function, argument):
    return under_frames(levels - 1, function, argument) if levels else function(argument)


def ping_pong(who, under=None, levels=0, caller_levels=0):
    """The caller has one frame, and so has the callee, apart from the levels that are asked for."""

    @unshared
    def pong(caller):
        while True:
            caller.switch()

    @unshared
    def ping(other):
        for _ in repeat(None, N):
            other.switch()

    body = partial(under, levels, pong) if under else pong
    if who == "tealet":
        tealet = load_tealet()
        other = tealet.tealet()
        other.run(lambda _, caller: body(caller), tealet.current())
    else:
        new, current = KINDS[who]
        other = new(body)
        other.switch(current())
    return partial(under, caller_levels, ping, other) if caller_levels else partial(ping, other)


def test_switch(bench):
    def forever():
        while True:
            yield

    def iterate():
        generator = forever()
        for _ in repeat(None, 2 * N):
            next(generator)

    makers = {who: partial(ping_pong, who) for who in KINDS}
    makers["a generator's next"] = lambda: iterate
    target = 8 if FREE_THREADED else 10 if sys.version_info >= (3, 12) else 7
    bench.measure("Fiber.switch", makers, 2 * N, target, make=True)


def test_switch_beside_tealet(bench):
    need_modules("tealet")
    load_tealet()
    makers = {who: partial(ping_pong, who) for who in ("qt", "tealet")}
    bench.measure("Fiber.switch, with tealet loaded", makers, 2 * N, make=True)


def test_switch_under_python_frames(bench):
    """About what a web framework or an ORM has under each side when it waits."""
    makers = {who: partial(ping_pong, who, under_frames, 18, 18) for who in PEERS}
    bench.measure("Fiber.switch with 20 Python frames on each side", makers, 2 * N, make=True)


def test_switch_under_c_calls(bench):
    """Only the callee is deep. That is greenlet's best case, with one stack to copy."""
    makers = {who: partial(ping_pong, who, under_c_calls, 50) for who in PEERS}
    bench.measure("Fiber.switch under 50 levels of C calls", makers, 2 * N, make=True)


def test_create_run_finish(bench):
    def back(_, caller):
        return caller

    def tealets(tealet):
        new, caller = tealet.tealet, tealet.current()
        for _ in repeat(None, N // 5):
            new().run(back, caller)

    functions = {who: creating(new, N // 5) for who, (new, _) in KINDS.items()}
    if "tealet" in PEERS:
        functions["tealet"] = partial(tealets, load_tealet())
    bench.measure("Create, run, finish", functions, N // 5, 25 if FREE_THREADED else 20)


def test_block_with_python_helper(bench):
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

    makers = {"qt": lambda: run, "greenlet": partial(ping_pong, "greenlet")}
    bench.measure("QT_BLOCK with a Python helper", makers, 2 * N, target=2.5, make=True)


def test_import(bench):
    """By -X importtime, with compiled modules, as after pip install."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}

    def once(name):
        command = [sys.executable, "-X", "importtime", "-c", f"import {name}"]
        report = subprocess.run(command, env=environment, capture_output=True, text=True).stderr
        return 1000 * int(report.splitlines()[-1].split("|")[1])

    bench.times("Import", bench.take_turns({name: partial(once, name) for name in KINDS}, 20))


def test_plain_calls_at_every_depth(bench):
    """The two stacks take turns at each depth, so that they meet the same noise."""

    def leaf():
        pass

    def time_calls(depth):
        if depth > 1:
            return time_calls(depth - 1)
        start = time.perf_counter_ns()
        for _ in repeat(None, 200):
            leaf()
        return (time.perf_counter_ns() - start) / 200

    def ratio(depth):
        return best[depth, "qt"] / best[depth, "main stack"]

    sides = {"qt": lambda depth: qt.Fiber(time_calls).switch(depth), "main stack": time_calls}
    ranked, times, best = list(range(1, 201)), defaultdict(list), defaultdict(lambda: math.inf)
    for turn in bench.rounds(2000):  # the worst get more turns, in case they were only unlucky
        for depth in ranked if turn % 20 == 0 else ranked[-10:]:
            for who, side in sides.items():
                times[depth, who].append(each := side(depth))
                best[depth, who] = min(best[depth, who], each)
        ranked.sort(key=ratio)
    for label, depth in [("best", ranked[0]), ("median", ranked[100]), ("worst", ranked[-1])]:
        row = f"Plain call, at our {label} depth of 1 to 200"
        bench.times(row, {who: times[depth, who] for who in sides})


def park(bench, cases, rounds):
    """The memory, the times to create and park, and those of a switch, for each case.

    In a virtual machine, the first round also pays for the host's own page faults.
    """

    def once(*case):
        command = [sys.executable, Path(__file__).with_name("parked.py"), *map(str, case)]
        return [float(word) for word in subprocess.check_output(command).split()]

    found = bench.take_turns({who: partial(once, *case) for who, case in cases.items()}, rounds)
    return [{who: [each[i] for each in found[who]] for who in cases} for i in range(3)]


@pytest.mark.parametrize(
    ("label", "size", "most_memory"), [("8 MiB", 0, 1.5), ("256 KiB", 256 << 10, 0.9)]
)
def test_parked(bench, label, size, most_memory):
    need_memory(1.5)
    memory, starts, switches = park(bench, {who: (who, 100_000, size) for who in KINDS}, 3)
    bench.times(f"Create and park, on a cold {label} stack", starts, target=2)
    if not size:
        bench.times("Switch among 100,000 parked", switches)
    for who in KINDS:
        row = f"Parked on {label}, memory and page tables"
        bench.figure(row, who, min(memory[who]), "bytes", 1 / most_memory)


def touch_pages(count):
    """What the machine charges for the two fresh pages of each fiber."""
    with mmap.mmap(-1, 2 * count * mmap.PAGESIZE, flags=mmap.MAP_PRIVATE) as memory:
        memory.madvise(mmap.MADV_NOHUGEPAGE)
        start = time.perf_counter_ns()
        memory[:: mmap.PAGESIZE] = b"x" * (2 * count)
        return (time.perf_counter_ns() - start) / count


def test_a_million_parked(bench):
    need_memory(10)
    counts = {"qt": 1_000_000, "at 100,000": 100_000}
    memory, starts, switches = park(bench, {who: ("qt", n, 0) for who, n in counts.items()}, 1)
    for who in counts:
        bench.figure("1,000,000 parked: memory each", who, min(memory[who]), "bytes")
    bench.times("1,000,000 parked: create and park", starts)
    bench.times("1,000,000 parked: switch", switches)
    faults = {who: [touch_pages(count)] for who, count in counts.items()}
    bench.times("1,000,000 times two bare page faults", faults)
