"""Crowds in which all start, park and then end. Each side has a process, and they take turns."""

import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
from needs import installed, need_memory
from turns import processes

pytestmark = pytest.mark.skipif(not installed("greenlet"), reason="not installed: greenlet")

HERE = Path(__file__).parent
COUNTS = [500, 5000, 30_000]
SCHEDULERS = [who for who in ("uvloop", "runloom", "asyncio") if installed(who)]


def waves(sides, count):
    need_memory(count * 50e-6)
    return processes({who: [sys.executable, HERE / "waves.py", who, count] for who in sides})


def many_waves(bench, sides, count):
    with waves(sides, count) as started:
        return bench.take_turns(started, 100_000 // count + 5)


@pytest.mark.parametrize("count", COUNTS)
def test_waves(bench, count):
    times = many_waves(bench, ["fibers", "stand_in", "greenlet"], count)
    for kind, side in [("fibers", "fibers"), ("qt.greenlet", "stand_in")]:
        sides = {"qt": times[side], "greenlet": times["greenlet"]}
        bench.times(f"Waves of {count:,}: {kind}", sides, target=6 if count == 30_000 else 5)


@pytest.mark.parametrize("count", COUNTS)
def test_waves_of_threads(bench, count):
    times = many_waves(bench, ["runs_of_threads", "threads", *SCHEDULERS], count)
    row, peers = f"Waves of {count:,}: qt.threads", {who: times[who] for who in SCHEDULERS}
    bench.times(row, {"qt": times["threads"]} | peers, target={"uvloop": 2.5})
    first = SCHEDULERS[0]
    bench.times(f"{row}, a run for each", {"qt": times["runs_of_threads"], first: times[first]})


@pytest.mark.parametrize("count", COUNTS)
def test_first_wave(bench, count):
    def first(side):
        with waves([side], count) as started:
            return started[side]()

    sides = {"qt": partial(first, "fibers"), "greenlet": partial(first, "greenlet")}
    bench.times(f"The first wave of {count:,}", bench.take_turns(sides, 5), target=1)


def test_simulation(bench):
    """The time is that of the whole process, from its start to its exit, for each fiber."""
    need_memory(2.5)
    count, results = 200_000, set()

    def simulate(who):
        start = time.perf_counter_ns()
        command = [sys.executable, HERE / "simulation.py", who, str(count)]
        results.add(subprocess.check_output(command))
        return (time.perf_counter_ns() - start) / count

    times = bench.take_turns({who: partial(simulate, who) for who in ("qt", "greenlet")}, 2)
    assert len(results) == 1
    bench.times("A simulation of 200,000 fibers that each wait five times", times, target=2)


def test_fork(bench):
    with waves(["fibers", "greenlet"], 10_000) as started:
        sides = {"qt": started["fibers"], "greenlet": started["greenlet"]}
        times = bench.take_turns({who: partial(ask, "fork") for who, ask in sides.items()}, 5)
    bench.times("fork with 10,000 parked", times)


def test_page_tables_after_a_spike(bench):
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
    children = {
        who: subprocess.Popen([sys.executable, "-c", source, module], stdout=subprocess.PIPE)
        for who, module in [("qt", "qt.greenlet"), ("greenlet", "greenlet")]
    }
    for who, process in children.items():
        tables, memory = map(int, process.communicate()[0].split())
        bench.figure("15 s after a spike of 10,000, with 100 left: page tables", who, tables, "KiB")
        bench.figure("15 s after a spike of 10,000, with 100 left: memory", who, memory, "KiB")
