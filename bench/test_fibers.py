"""Fibers and the QT_* operations against their peers. A switch is one way, loop included."""

import mmap
import os
import subprocess
import sys
import time
from functools import partial
from itertools import repeat
from pathlib import Path

import greenlet
from loops import creating, unshared

import qt
from tests.support import FREE_THREADED

N = 500
KINDS = {"qt": (qt.Fiber, qt.current), "greenlet": (greenlet.greenlet, greenlet.getcurrent)}
PEERS = [*KINDS, "tealet"]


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


def test_switch(measure):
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
    measure("Fiber.switch", makers, 2 * N, target, make=True)


def test_switch_beside_tealet(measure):
    load_tealet()
    makers = {who: partial(ping_pong, who) for who in ("qt", "tealet")}
    measure("Fiber.switch, with tealet loaded", makers, 2 * N, make=True)


def test_switch_under_python_frames(measure):
    """About what a web framework or an ORM has under each side when it waits."""
    makers = {who: partial(ping_pong, who, under_frames, 18, 18) for who in PEERS}
    measure("Fiber.switch with 20 Python frames on each side", makers, 2 * N, make=True)


def test_switch_under_c_calls(measure):
    """Only the callee is deep. That is greenlet's best case, with one stack to copy."""
    makers = {who: partial(ping_pong, who, under_c_calls, 50) for who in PEERS}
    measure("Fiber.switch under 50 levels of C calls", makers, 2 * N, make=True)


def test_create_run_finish(measure):
    tealet = load_tealet()

    def back(_, caller):
        return caller

    def tealets(new=tealet.tealet):
        caller = tealet.current()
        for _ in repeat(None, N // 5):
            new().run(back, caller)

    functions = {who: creating(new, N // 5) for who, (new, _) in KINDS.items()}
    measure(
        "Create, run, finish", functions | {"tealet": tealets}, N // 5, 25 if FREE_THREADED else 20
    )


def test_block_with_python_helper(measure):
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
    measure("QT_BLOCK with a Python helper", makers, 2 * N, target=2, make=True)


def test_import(record):
    """By -X importtime, with compiled modules, as after pip install."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}

    def once(name):
        command = [sys.executable, "-X", "importtime", "-c", f"import {name}"]
        report = subprocess.run(command, env=environment, capture_output=True, text=True).stderr
        return 1000 * int(report.splitlines()[-1].split("|")[1])

    turns = [[once(name) for name in KINDS] for _ in range(30)]
    for name, *times in zip(KINDS, *turns, strict=True):
        record("Import", name, min(times))


def test_plain_calls_at_every_depth(record):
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

    depths = range(1, 201)
    on_main, on_fiber = dict.fromkeys(depths, 1e9), dict.fromkeys(depths, 1e9)
    ranked = list(depths)
    for turn in range(3000):  # the worst get more turns, in case they were only unlucky
        for depth in ranked if turn % 20 == 0 else ranked[-10:]:
            on_main[depth] = min(on_main[depth], time_calls(depth))
            on_fiber[depth] = min(on_fiber[depth], qt.Fiber(time_calls).switch(depth))
        ranked.sort(key=lambda depth: on_fiber[depth] / on_main[depth])
    for label, depth in [("best", ranked[0]), ("median", ranked[100]), ("worst", ranked[-1])]:
        record(f"Plain call, at our {label} depth of 1 to 200", "qt", on_fiber[depth])
        record(f"Plain call, at our {label} depth of 1 to 200", "main stack", on_main[depth])


def park(*cases):
    """Each case's best memory, start and switch, from two turns.

    In a virtual machine, the first also pays for the host's own page faults.
    """

    def once(case):
        command = [sys.executable, Path(__file__).with_name("parked.py"), *map(str, case)]
        return [float(word) for word in subprocess.check_output(command).split()]

    turns = [[once(case) for case in cases] for _ in range(2)]
    return [list(map(min, *figures)) for figures in zip(*turns, strict=True)]


def test_parked_memory(record):
    sizes = {"8 MiB": (0, 1.5), "256 KiB": (256 << 10, 0.9)}
    theirs, *ours = park(("greenlet", 100_000, 0), *(("qt", 100_000, s) for s, _ in sizes.values()))
    for (label, (_, limit)), figures in zip(sizes.items(), ours, strict=True):
        for who, (memory, start, _) in {"qt": figures, "greenlet": theirs}.items():
            record(f"Parked on {label}, memory and page tables", who, memory, "bytes", 1 / limit)
            record(f"Create and park, on a cold {label} stack", who, start)
    record("Switch among 100,000 parked", "qt", ours[0][2])
    record("Switch among 100,000 parked", "greenlet", theirs[2])


def touch_pages(count):
    """What the machine charges for the two fresh pages of each fiber."""
    with mmap.mmap(-1, 2 * count * mmap.PAGESIZE, flags=mmap.MAP_PRIVATE) as memory:
        memory.madvise(mmap.MADV_NOHUGEPAGE)
        start = time.perf_counter_ns()
        memory[:: mmap.PAGESIZE] = b"x" * (2 * count)
        return (time.perf_counter_ns() - start) / count


def test_a_million_parked(record):
    """Needs 9 GB of memory."""
    figures = park(("qt", 1_000_000, 0), ("qt", 100_000, 0))
    for who, (memory, start, switch) in zip(["qt", "at 100,000"], figures, strict=True):
        record("1,000,000 parked: memory each", who, memory, "bytes")
        record("1,000,000 parked: create and park", who, start)
        record("1,000,000 parked: switch", who, switch)
    for who, count in [("qt", 1_000_000), ("at 100,000", 100_000)]:
        record("1,000,000 times two bare page faults", who, touch_pages(count))
