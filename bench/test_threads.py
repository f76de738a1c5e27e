"""qt.threads against runloom, gevent, uvloop and asyncio, and the C scheduler against Go.

runloom is there on CPython 3.13 and 3.14. It is called through its C module, its fastest way.
"""

import asyncio
import contextlib
import os
import subprocess
import sys
from collections import defaultdict
from functools import partial
from itertools import repeat
from pathlib import Path

import pytest
from loops import BATCH, N, in_turn, ping_pong, spawning
from needs import installed

from qt import threads
from tests.support import FREE_THREADED
from tests.toolchain import HOST, need

HERE = Path(__file__).parent
TARGET = 1.5 if FREE_THREADED else 2
LAYERS = ("arch", "stack", "threads")


class Ours:
    spawn, pause, channel = threads.spawn, threads.yield_now, threads.Channel
    run = staticmethod(threads.run)


def load_gevent():
    import gevent.queue

    class Gevent:
        spawn, pause = gevent.spawn, gevent.sleep

        class channel(gevent.queue.Channel):
            send, recv = gevent.queue.Channel.put, gevent.queue.Channel.get

        def run(main):
            gevent.spawn(main)
            gevent.wait()

    return Gevent


def load_runloom():
    import runloom_c

    class Runloom:
        spawn, pause, channel = runloom_c.fiber, runloom_c.sched_yield, runloom_c.Chan

        def run(main):
            runloom_c.fiber(main)
            runloom_c.run()

    return Runloom


def packages():
    peers = {"runloom": load_runloom, "gevent": load_gevent}
    return {"qt": Ours} | {who: load() for who, load in peers.items() if installed(who)}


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
def test_python(bench, row):
    plain, asynchronous = ROWS[row]
    functions = {who: partial(api.run, partial(plain, api)) for who, api in packages().items()}
    if installed("uvloop"):
        import uvloop

        functions["uvloop"] = lambda: uvloop.run(asynchronous())
    functions["asyncio"] = lambda: asyncio.run(asynchronous())
    bench.measure(row, functions, N, target={"runloom": TARGET})


def test_echo(bench):
    """The servers have one CPU, and the client, which is C, has another if there is one."""

    def busy(server):
        return int(Path(f"/proc/{server.pid}/schedstat").read_text().split()[0])

    client, cpus = HOST.build(HERE / "c" / "echo_client.c", layers=()), os.sched_getaffinity(0)
    servers, waits, costs = {}, defaultdict(list), defaultdict(list)
    with contextlib.ExitStack() as stack:
        for who in filter(installed, ["qt", "uvloop", "asyncio", "gevent"]):
            command = [sys.executable, HERE / "echo_servers.py", who]
            server = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(server.kill)
            os.sched_setaffinity(server.pid, {min(cpus)})
            servers[who] = server, int(server.stdout.readline())
        stack.callback(os.sched_setaffinity, 0, cpus)
        os.sched_setaffinity(0, {max(cpus)})
        for _ in bench.rounds(10):
            for who, (server, port) in servers.items():
                before = busy(server)
                *intervals, requests = map(float, HOST.check(client, port).split())
                waits[who] += intervals
                costs[who].append((busy(server) - before) / requests)
    bench.times("Python echo, the server's CPU time for a request", costs, {"uvloop": 1.2})
    bench.times("Python echo, the time between replies", waits)


def test_c_against_go(bench, tmp_path):
    need("go")
    go, ours = tmp_path / "go", HOST.build(HERE / "c" / "threads.c", layers=LAYERS)
    subprocess.run(["go", "build", "-o", go, HERE / "go" / "threads.go"], check=True)
    outputs = (HOST.check(program) for _ in bench.rounds(3) for program in (ours, go))
    bench.lines("".join(outputs), lambda row: 1.5)


def test_two_workers(bench):
    bench.c("parallel.c", lambda row: {"one worker": 1.8}, layers=LAYERS)


def test_migration(bench):
    bench.c("migration.c")
