"""qt.threads against runloom, gevent, uvloop and asyncio, and the C scheduler against Go.

runloom is there on CPython 3.13 and 3.14. It is called through its C module, its fastest way.
"""

import asyncio
import contextlib
import importlib.util
import math
import os
import subprocess
import sys
from functools import partial
from itertools import repeat
from pathlib import Path

import gevent
import gevent.queue
import pytest
import uvloop
from loops import BATCH, N, in_turn, ping_pong, spawning

from qt import threads
from tests.support import FREE_THREADED
from tests.toolchain import HOST, need

HERE = Path(__file__).parent
TARGET = 1.5 if FREE_THREADED else 2
LAYERS = ("arch", "stack", "threads")


class Ours:
    spawn, pause, channel = threads.spawn, threads.yield_now, threads.Channel
    run = staticmethod(threads.run)


class Gevent:
    spawn, pause = gevent.spawn, gevent.sleep

    class channel(gevent.queue.Channel):
        send, recv = gevent.queue.Channel.put, gevent.queue.Channel.get

    def run(main):
        gevent.spawn(main)
        gevent.wait()


def packages():
    """runloom is loaded late, since every switch of ours then looks at its thread-local words."""
    if not importlib.util.find_spec("runloom_c"):
        return {"qt": Ours, "gevent": Gevent}
    import runloom_c

    class Runloom:
        spawn, pause, channel = runloom_c.fiber, runloom_c.sched_yield, runloom_c.Chan

        def run(main):
            runloom_c.fiber(main)
            runloom_c.run()

    return {"runloom": Runloom, "qt": Ours, "gevent": Gevent}


async def in_turn_async():
    async def pause_often():
        for _ in repeat(None, N // 2):
            await asyncio.sleep(0)

    await asyncio.gather(pause_often(), pause_often())


async def nothing_async():
    pass


async def spawning_async():
    spawn = asyncio.get_running_loop().create_task
    for _ in repeat(None, N // BATCH):
        for _ in repeat(None, BATCH - 1):
            spawn(nothing_async())
        await spawn(nothing_async())


async def ping_pong_async():
    there, back = asyncio.Queue(), asyncio.Queue()

    async def pong():
        for _ in repeat(None, N):
            back.put_nowait(await there.get())

    task = asyncio.create_task(pong())
    for _ in repeat(None, N):
        there.put_nowait(1)
        await back.get()
    await task


ROWS = {
    "Python yield": (in_turn, in_turn_async),
    "Python spawn and finish": (spawning, spawning_async),
    "Python channel round trip": (ping_pong, ping_pong_async),
}


@pytest.mark.parametrize("row", ROWS)
def test_python(measure, row):
    plain, asynchronous = ROWS[row]
    functions = {who: partial(api.run, partial(plain, api)) for who, api in packages().items()}
    functions["uvloop"] = lambda: uvloop.run(asynchronous())
    functions["asyncio"] = lambda: asyncio.run(asynchronous())
    measure(row, functions, N, target=TARGET if "runloom" in functions else None, rounds=60)


def test_echo(record):
    """The servers have one CPU, and the client, which is C, has another if there is one."""

    def busy(server):
        return int(Path(f"/proc/{server.pid}/schedstat").read_text().split()[0])

    client, cpus = HOST.build(HERE / "c" / "echo_client.c", layers=()), os.sched_getaffinity(0)
    servers, turns = {}, {who: [] for who in ["qt", "uvloop", "asyncio", "gevent"]}
    with contextlib.ExitStack() as stack:
        for who in turns:
            command = [sys.executable, HERE / "echo_servers.py", who]
            server = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(server.kill)
            os.sched_setaffinity(server.pid, {min(cpus)})
            servers[who] = server, int(server.stdout.readline())
        stack.callback(os.sched_setaffinity, 0, cpus)
        os.sched_setaffinity(0, {max(cpus)})
        for who, (server, port) in [*servers.items()] * 30:
            before = busy(server)
            rate, requests = map(float, HOST.check(client, port).split())
            turns[who].append((rate, (busy(server) - before) / requests))
    for who, figures in turns.items():
        rates, costs = zip(*figures, strict=True)
        record("Python echo, the server's CPU time for a request", who, min(costs), target=1.2)
        record("Python echo, the client's rate", who, max(rates), "req/s")


def test_c_against_go(record, tmp_path):
    need("go")
    go, ours = tmp_path / "go", HOST.build(HERE / "c" / "threads.c", layers=LAYERS)
    subprocess.run(["go", "build", "-o", go, HERE / "go" / "threads.go"], check=True)
    best = {}
    for program in [ours, go] * 3:
        for line in HOST.check(program).splitlines():
            row, who, text = line.split("\t")
            best[row, who] = min(float(text), best.get((row, who), math.inf))
    for (row, who), value in best.items():
        record(row, who, value, target=1.5)


def test_two_workers(record_c):
    rows = ["Mandelbrot in 256 tiles, two workers", "Matrix product in 8 parts, two workers"]
    record_c("parallel.c", dict.fromkeys(rows, 1.8), layers=LAYERS)


def test_migration(record_c):
    record_c("migration.c")
