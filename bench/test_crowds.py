"""Crowds in which all start, park and then end. Each side has a process, and they take turns."""

import contextlib
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

COUNTS = [500, 5000, 30_000]
SCHEDULERS = [who for who in ("uvloop", "runloom", "asyncio") if importlib.util.find_spec(who)]


def best_turns(sides, count, turns, line=""):
    def start(who):
        command = [sys.executable, Path(__file__).with_name("waves.py"), who, str(count)]
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def turn(process):
        print(line, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with contextlib.ExitStack() as stack:
        processes = [stack.enter_context(start(who)) for who in sides]
        figures = [[turn(process) for process in processes] for _ in range(turns)]
    return [min(column) for column in zip(*figures, strict=True)]


@pytest.mark.parametrize("count", COUNTS)
def test_waves(record, count):
    *ours, theirs = best_turns(["fibers", "stand_in", "greenlet"], count, 200_000 // count + 4)
    for kind, figure in zip(["fibers", "qt.greenlet"], ours, strict=True):
        record(f"Waves of {count:,}: {kind}", "qt", figure, target=5)
        record(f"Waves of {count:,}: {kind}", "greenlet", theirs)


@pytest.mark.parametrize("count", COUNTS)
def test_waves_of_threads(record, count):
    sides = ["runs_of_threads", "threads", *SCHEDULERS]
    apart, *figures = best_turns(sides, count, 200_000 // count + 4)
    for who, figure in zip(["qt", *SCHEDULERS], figures, strict=True):
        record(f"Waves of {count:,}: qt.threads", who, figure, target=2.5)
    for who, figure in [("qt", apart), (SCHEDULERS[0], figures[1])]:
        record(f"Waves of {count:,}: qt.threads, a run for each", who, figure)


@pytest.mark.parametrize("count", COUNTS)
def test_first_wave(record, count):
    turns = [best_turns(["fibers", "greenlet"], count, 1) for _ in range(5)]
    for who, *figures in zip(["qt", "greenlet"], *turns, strict=True):
        record(f"The first wave of {count:,}", who, min(figures), target=1)


def test_fork(record):
    figures = best_turns(["fibers", "greenlet"], 10_000, 5, "fork")
    for who, figure in zip(["qt", "greenlet"], figures, strict=True):
        record("fork with 10,000 parked", who, figure)


def test_page_tables_after_a_spike(record):
    source = """if True:
        import sys, time
        from importlib import import_module

        module = import_module(sys.argv[1])
        members = [module.greenlet(module.getcurrent().switch) for _ in range(10_000)]
        for member in members:
            member.switch()
        members = members[::100]
        for _ in range(1500):
            module.greenlet(time.sleep).switch(0.01)
        status = dict(line.split(":", 1) for line in open("/proc/self/status"))
        print(*(status[name].split()[0] for name in ("VmPTE", "VmRSS")))
    """
    processes = {
        who: subprocess.Popen([sys.executable, "-c", source, module], stdout=subprocess.PIPE)
        for who, module in [("qt", "qt.greenlet"), ("greenlet", "greenlet")]
    }
    for who, process in processes.items():
        tables, memory = map(int, process.communicate()[0].split())
        record("15 s after a spike of 10,000, with 100 left: page tables", who, tables, "KiB")
        record("15 s after a spike of 10,000, with 100 left: memory", who, memory, "KiB")
