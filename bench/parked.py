"""parked.py qt|greenlet COUNT STACK_SIZE: parks that many, in a process of its own.

Prints what each costs: bytes of memory and page tables, ns to create and park, and ns a switch.
"""

import gc
import os
import sys
import time
from functools import partial
from pathlib import Path

import greenlet

import qt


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
    before, start = memory(), time.perf_counter_ns()
    for i in range(count):
        parked[i] = one = new(body)
        one.switch()
    created = time.perf_counter_ns()
    for one in parked:
        one.switch()
    switched = time.perf_counter_ns()
    figures = memory() - before, created - start, (switched - created) / 2
    print(*(figure / count for figure in figures), flush=True)
    os._exit(0)


main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
