"""qt.greenlet against greenlet: directly, and under unmodified gevent and SQLAlchemy."""

import asyncio
import contextlib
import os
import subprocess
import sys
from functools import partial
from itertools import repeat
from pathlib import Path

import greenlet
import pytest
from loops import creating, unshared

import qt.aio
import qt.greenlet

N = 500
MODULES = {"qt": qt.greenlet, "greenlet": greenlet}


def test_switch(measure):
    def ping_pong(module):
        @unshared
        def pong(caller):
            while True:
                caller.switch()

        @unshared
        def ping():
            for _ in repeat(None, N):
                other.switch()

        other = module.greenlet(pong)
        other.switch(module.getcurrent())
        return ping

    functions = {who: partial(ping_pong, module) for who, module in MODULES.items()}
    measure("qt.greenlet: switch", functions, 2 * N, target=5, make=True)


def test_create_run_finish(measure):
    functions = {who: creating(module.greenlet, N // 5) for who, module in MODULES.items()}
    measure("qt.greenlet: create, run, finish", functions, N // 5, target=15)


def test_bridge_to_asyncio(measure):
    from sqlalchemy.util import concurrency

    def loop(run_sync, await_):
        async def main():
            for _ in repeat(None, N // 5):
                await run_sync(lambda: await_(asyncio.sleep(0)))

        return lambda: runner.run(main())

    functions = {
        "qt": loop(qt.aio.run_sync, qt.aio.await_),
        "SQLAlchemy's greenlet_spawn": loop(concurrency.greenlet_spawn, concurrency.await_),
    }
    with asyncio.Runner() as runner:
        measure("qt.aio: run_sync with one await_", functions, N // 5, rounds=100)


@pytest.mark.parametrize(
    ("workload", "row", "target"),
    [
        ("spawn_and_join", "gevent: spawn and join", 1.5),
        ("ping_pong", "gevent: queue ping-pong, round trips", 1.5),
        ("wsgi_keep_alive", "gevent: pywsgi requests, kept alive", 1),
        ("wsgi_connect", "gevent: pywsgi requests, a connection each", 1),
        ("queries", "SQLAlchemy: async queries on aiosqlite", 1),
    ],
)
def test_unmodified(record, workload, row, target):
    """A process for each. They take short turns on one CPU, so that they meet the same noise."""
    command = [sys.executable, Path(__file__).with_name("on_greenlet.py"), workload]
    commands = {"qt": [sys.executable, "-m", "qt", "run", *command], "greenlet": command}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    best = dict.fromkeys(commands, 0.0)
    with contextlib.ExitStack() as stack:
        runs = {who: stack.enter_context(subprocess.Popen(commands[who], **pipes)) for who in best}
        for who, process in runs.items():
            assert process.stdout.readline().strip() == MODULES[who].__name__
            for task in os.listdir(f"/proc/{process.pid}/task"):
                os.sched_setaffinity(int(task), {max(os.sched_getaffinity(0))})
        for who in [*runs] * 300:
            print(file=runs[who].stdin, flush=True)
            best[who] = max(best[who], float(runs[who].stdout.readline()))
    for who, rate in best.items():
        record(row, who, rate, "/s", target)
