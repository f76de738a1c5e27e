"""qt.greenlet against greenlet: directly, and under unmodified gevent and SQLAlchemy."""

import asyncio
import contextlib
import subprocess
import sys
from itertools import repeat
from pathlib import Path

import greenlet
import pytest

import qt.aio
import qt.greenlet

N = 20_000
MODULES = {"qt": qt.greenlet, "greenlet": greenlet}
both = pytest.mark.parametrize("who", MODULES)


@both
def test_switch(measure, who):
    def pong(caller):
        while True:
            caller.switch()

    def ping():
        for _ in repeat(None, N):
            other.switch()

    other = MODULES[who].greenlet(pong)
    other.switch(MODULES[who].getcurrent())
    measure("qt.greenlet: switch", who, ping, 2 * N, target=5)


@both
def test_create_run_finish(measure, who):
    def nothing():
        pass

    def run():
        new = MODULES[who].greenlet
        for _ in repeat(None, N // 10):
            new(nothing).switch()

    measure("qt.greenlet: create, run, finish", who, run, N // 10, target=15)


@pytest.mark.parametrize("who", ["qt", "SQLAlchemy's greenlet_spawn"])
def test_bridge_to_asyncio(measure, who):
    from sqlalchemy.util import concurrency

    run_sync, await_ = qt.aio.run_sync, qt.aio.await_
    if who != "qt":
        run_sync, await_ = concurrency.greenlet_spawn, concurrency.await_

    async def main():
        for _ in repeat(None, N // 20):
            await run_sync(lambda: await_(asyncio.sleep(0)))

    with asyncio.Runner() as runner:
        measure("qt.aio: run_sync with one await_", who, lambda: runner.run(main()), N // 20)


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
    """A process for each. They take turns, so that they meet the same noise."""
    command = [sys.executable, Path(__file__).with_name("on_greenlet.py"), workload]
    commands = {"qt": [sys.executable, "-m", "qt", "run", *command], "greenlet": command}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    best = dict.fromkeys(commands, 0.0)
    with contextlib.ExitStack() as stack:
        runs = {who: stack.enter_context(subprocess.Popen(commands[who], **pipes)) for who in best}
        for who, process in runs.items():
            assert process.stdout.readline().strip() == MODULES[who].__name__
        for who in [*runs] * 25:
            print(file=runs[who].stdin, flush=True)
            best[who] = max(best[who], float(runs[who].stdout.readline()))
    for who, rate in best.items():
        record(row, who, rate, "/s", target)
