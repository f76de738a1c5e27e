"""parked.py qt|greenlet COUNT STACK_SIZE: parks that many, in a process of its own.

Prints what each costs: bytes of memory and page tables, ns to create and park, and ns a switch.
Creation is timed by the best 10,000 of the last 100,000.
"""

import gc
import os
import sys
import time
from functools import partial
from pathlib import Path

import greenlet

import qt

TURN = 10_000


def memory() -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(("VmRSS", "VmPTE"))) * 1024


def main(who: str, count: int, stack_size: int) -> None:
    if who == "qt":
        new, caller = partial(qt.Fiber, stack_size=stack_size or None), qt.current()
    else:
        new, caller = greenlet.greenlet, greenlet.getcurrent()

    def body() -> None:
        while True:
            caller.switch()

    gc.disable()
    parked = [None] * count
    before, turns = memory(), []
    for first in range(0, count, TURN):
        start = time.perf_counter_ns()
        for i in range(first, first + TURN):
            parked[i] = one = new(body)
            one.switch()
        turns.append(time.perf_counter_ns() - start)
    created = time.perf_counter_ns()
    for one in parked:
        one.switch()
    switched = time.perf_counter_ns()
    each = (memory() - before) / count, min(turns[-10:]) / TURN, (switched - created) / 2 / count
    print(*each, flush=True)
    os._exit(0)


main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
