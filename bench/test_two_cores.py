"""Work on two cores, which needs a free-threaded CPython. runloom calls its cores hubs.

The machine's two CPUs are not always worth two, so each speed-up stands beside that of plain OS
threads in the same rounds.
"""

import multiprocessing
import platform
import random
import runpy
import sys
import threading
import time
from functools import partial
from itertools import repeat
from pathlib import Path

import pytest
from loops import N, in_turn, ping_pong, spawning
from needs import installed, need_modules
from test_patching import WORKERS, load

import qt
from qt import threads
from tests.toolchain import HOST

HERE = Path(__file__).parent
HAS_GIL = getattr(sys, "_is_gil_enabled", lambda: True)()
pytestmark = [
    pytest.mark.skipif(HAS_GIL, reason="it needs a free-threaded CPython"),
    pytest.mark.filterwarnings("ignore:.*use of fork"),
]


def timed(bench, functions, rounds, operations=1):
    """The functions start threads of their own, so the runner's frames are under none of them."""

    def once(function):
        start = time.perf_counter_ns()
        function()
        return (time.perf_counter_ns() - start) / operations

    return bench.take_turns({key: partial(once, each) for key, each in functions.items()}, rounds)


def on_os_threads(count, function):
    workers = [threading.Thread(target=function) for _ in range(count)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()


def park_twice(caller):
    caller.switch()
    caller.switch()


def use_fibers():
    caller = qt.current()
    for _ in repeat(None, 200_000):
        fiber = qt.Fiber(park_twice)
        fiber.switch(caller)
        fiber.switch()
        fiber.switch()


def in_processes(count, function):
    """They share nothing, so they show what the two CPUs are worth for this work."""
    children = [multiprocessing.get_context("fork").Process(target=function) for _ in range(count)]
    for child in children:
        child.start()
    for child in children:
        child.join()


def test_fibers_on_two_os_threads(bench):
    ways = {"qt": on_os_threads, "processes": in_processes}
    functions = {(who, n): partial(ways[who], n, use_fibers) for who in ways for n in (1, 2)}
    times = timed(bench, functions, 20)
    for who in ways:
        speed_up = 2 * min(times[who, 1]) / min(times[who, 2])
        bench.figure(
            "Two OS threads that create and switch fibers, against one", who, speed_up, "times"
        )


# Jobs.


def mandelbrot(tile, side=12, tiles=16):
    """Lange's: 256 tiles, of which those inside the set take far longer."""
    top, left = divmod(tile, tiles)
    total, step = 0, 3 / (side * tiles)
    for row in range(top * side, (top + 1) * side):
        for column in range(left * side, (left + 1) * side):
            c, z, turns = complex(column * step - 2, row * step - 1.5), 0j, 0
            while turns < 60 and z.real * z.real + z.imag * z.imag < 4:
                z, turns = z * z + c, turns + 1
            total += turns
    return total


def matrix_rows(part, order=96, parts=8):
    """Frese's: a product in 8 parts. Each makes its own numbers, whose counts are then its own."""
    columns = [[float(i ^ j) for i in range(order)] for j in range(order)]
    rows = columns[part * order // parts : (part + 1) * order // parts]
    return [[sum([a * b for a, b in zip(r, c, strict=True)]) for c in columns] for r in rows]


def count_up(steps):
    total = 0
    for step in range(steps):
        total += step
    return total


def uneven():
    """From 100 steps to 200,000, so that sharing them out by number would not do."""
    choose = random.Random(1)
    return [
        partial(count_up, min(int(100 * choose.paretovariate(0.5)), 200_000)) for _ in range(200)
    ]


JOBS = {
    "Mandelbrot in 256 tiles": [partial(mandelbrot, tile) for tile in range(256)],
    "Matrix product in 8 parts": [partial(matrix_rows, part) for part in range(8)],
    "200 jobs of very uneven length": uneven(),
}


def with_qt(jobs, cores):
    def main():
        for job in jobs:
            threads.spawn(job)

    threads.run(main, cores=cores)


def with_runloom(jobs, cores):
    import runloom_c

    def main():
        for job in jobs:
            runloom_c.mn_fiber(job)

    on_hubs(cores, main)


def on_hubs(count, main):
    import runloom_c

    runloom_c.mn_init(count)
    try:
        runloom_c.mn_fiber(main)
        runloom_c.mn_run()
    finally:
        runloom_c.mn_fini()


def with_os_threads(jobs, cores):
    """Their best case: each takes the next job from one list."""
    left = jobs[::-1]

    def work():
        try:
            while True:
                left.pop()()
        except IndexError:
            pass

    on_os_threads(cores, work)


@pytest.mark.parametrize("row", JOBS)
def test_jobs(bench, row):
    ways = {"qt": with_qt, "OS threads": with_os_threads}
    ways |= {"runloom": with_runloom} if installed("runloom") else {}
    functions = {(who, n): partial(ways[who], JOBS[row], n) for who in ways for n in (1, 2)}
    times = timed(bench, functions, 20)
    bench.times(f"{row}, on two cores", {who: times[who, 2] for who in ways})
    for who in ways:
        speed_up = min(times[who, 1]) / min(times[who, 2])
        bench.figure(f"{row}, two cores against one", who, speed_up, "times", 0.95)


def test_example(bench):
    main = runpy.run_path(HERE.parent / "examples" / "word_pipeline.py")["main"]
    cores = {"qt": 2, "one core": 1}
    functions = {who: partial(threads.run, main, n, 200, cores=n) for who, n in cores.items()}
    bench.times("examples/word_pipeline.py, on two cores", timed(bench, functions, 20))


# The scheduler's own operations.


def both_yield(api):
    """Four threads, so that each core has two to switch between."""
    for _ in range(2):
        api.spawn(partial(in_turn, api))


ROWS = {
    "Python yield, on two cores": (both_yield, 2 * N),
    "Python spawn and finish, on two cores": (spawning, N),
    "Python channel round trip, on two cores": (ping_pong, N),
}


@pytest.mark.parametrize("row", ROWS)
def test_operations(bench, row):
    """A long run, since starting the cores is part of it."""
    need_modules("runloom")
    import runloom_c

    class Ours:
        spawn, pause, channel = threads.spawn, threads.yield_now, threads.Channel

    class Runloom:
        spawn, pause, channel = runloom_c.mn_fiber, runloom_c.sched_yield, runloom_c.Chan

    function, operations = ROWS[row]

    def main(api):
        for _ in range(10):
            function(api)

    ways = {
        "qt": partial(threads.run, main, Ours, cores=2),
        "runloom": partial(on_hubs, 2, partial(main, Runloom)),
    }
    bench.times(row, timed(bench, ways, 15, 10 * operations), target=1.5)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it decodes x86-64")
def test_atomic_instructions(bench):
    counter = HOST.build(HERE / "c" / "atomics.c", layers=())
    lines = HOST.check(counter, sys.executable, HERE / "atomics.py").splitlines()
    for row, count in zip(lines[::2], lines[1::2], strict=True):
        bench.figure(f"Atomic instructions in {row}", "qt", int(count) / 100, "each")


def test_flask_on_two_cores(bench, tmp_path):
    setups = {"qt": ("-k qt", 2), "one core": ("-k qt", 1), "gthread": (WORKERS["gthread"], 1)}
    sides = {who: partial(load, tmp_path, "/compute", *setup) for who, setup in setups.items()}
    times = {who: [each for each, _ in runs] for who, runs in bench.take_turns(sides, 2).items()}
    bench.times("Flask that computes, 1,000 connections, two cores, a request", times, target=1.6)
