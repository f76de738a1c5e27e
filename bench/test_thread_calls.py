"""The calls of qt.threads, beside gevent's, asyncio's on uvloop, and the standard library's.

Each side's loop, hub or pool lasts for all its rounds. Ours pays for a `run` in each.
"""

import asyncio
import contextlib
import contextvars
import os
import queue
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from inspect import iscoroutinefunction
from itertools import repeat

import pytest
from loops import copied, nothing, times

from qt import threads

gevent = pytest.importorskip("gevent")
uvloop = pytest.importorskip("uvloop")
for name in "event", "local", "lock", "pool", "queue", "socket":
    pytest.importorskip(f"gevent.{name}")

N = 2000


@pytest.fixture
def compare(bench):
    """Runs the side named qt in a run, gevent's in a greenlet, and a coroutine on the loop."""

    def driven(who, function):
        if iscoroutinefunction(function):
            return lambda: loop.run_until_complete(function())
        if who == "gevent":
            return lambda: gevent.spawn(function).get()
        return partial(threads.run, function) if who == "qt" else function

    def run(row, operations=N, **sides):
        bench.measure(row, {who: driven(who, f) for who, f in sides.items()}, operations)

    with contextlib.closing(uvloop.new_event_loop()) as loop:
        yield run


async def nothing_async():
    pass


def test_run(bench):
    def run_uvloop():
        uvloop.run(nothing_async())

    functions = {"qt": times(20, threads.run, nothing), "uvloop": times(20, run_uvloop)}
    functions["gevent, on its one hub"] = times(20, lambda: gevent.spawn(nothing).get())
    bench.measure("threads.run", functions, 20)


def test_current(compare):
    async def on_loop(current=asyncio.current_task):
        for _ in repeat(None, 10 * N):
            current()

    ours, theirs = times(10 * N, threads.current), times(10 * N, gevent.getcurrent)
    compare("threads.current", 10 * N, qt=ours, gevent=theirs, uvloop=on_loop)


def test_sleep(compare):
    async def on_loop():
        for _ in repeat(None, N):
            await asyncio.sleep(0)

    ours, theirs = times(N, threads.sleep, 0), times(N, gevent.sleep, 0)
    compare("sleep(0)", qt=ours, gevent=theirs, uvloop=on_loop)


def test_many_sleep(compare):
    def work(spawn, sleep):
        for each in [spawn(sleep, 0.001) for _ in repeat(None, N // 2)]:
            each.join()

    async def on_loop():
        for each in [asyncio.create_task(asyncio.sleep(0.001)) for _ in repeat(None, N // 2)]:
            await each

    ours, theirs = partial(work, threads.spawn, threads.sleep), copied(work)
    theirs = partial(theirs, gevent.spawn, gevent.sleep)
    compare("1,000 that sleep for 1 ms, each", N // 2, qt=ours, gevent=theirs, uvloop=on_loop)


# Scopes.


def entering(make, *arguments):
    def work():
        for _ in repeat(None, N):
            with make(*arguments):
                pass

    return copied(work)


def entering_async(make, *arguments):
    async def work():
        for _ in repeat(None, N):
            async with make(*arguments):
                pass

    return work


@pytest.mark.parametrize("outer", [0, 100])
def test_timeout(compare, outer):
    def inside_others(timeout):
        def work(inner=entering(timeout, 60)):  # noqa: B008
            with contextlib.ExitStack() as stack:
                for _ in range(outer):
                    stack.enter_context(timeout(600))
                inner()

        return work

    async def on_loop():
        async with contextlib.AsyncExitStack() as stack:
            for _ in range(outer):
                await stack.enter_async_context(asyncio.timeout(600))
            await entering_async(asyncio.timeout, 60)()

    ours, theirs = inside_others(threads.timeout), inside_others(gevent.Timeout)
    row = f"timeout that does not expire, inside {outer} others"
    compare(row, N + outer, qt=ours, gevent=theirs, uvloop=on_loop)


def test_timeout_that_expires(compare):
    def work(timeout, sleep):
        for _ in repeat(None, N // 10):
            with contextlib.suppress(TimeoutError, gevent.Timeout), timeout(0):
                sleep(60)

    async def on_loop():
        for _ in repeat(None, N // 10):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0):
                    await asyncio.sleep(60)

    ours, theirs = partial(work, threads.timeout, threads.sleep), copied(work)
    theirs = partial(theirs, lambda _: gevent.Timeout(1e-9), gevent.sleep)  # its 0 never expires
    compare("timeout that expires", N // 10, qt=ours, gevent=theirs, uvloop=on_loop)


def test_shield(compare):
    async def on_loop():
        for _ in repeat(None, N):
            await asyncio.shield(nothing_async())

    compare("shield", qt=entering(threads.shield), uvloop=on_loop)


@pytest.mark.parametrize("count", [1, 1000])
def test_cancel(compare, count):
    def ours():
        for _ in range(1000 // count):
            crowd = [threads.spawn(threads.sleep, 60) for _ in range(count)]
            threads.yield_now()
            for each in crowd:
                each.cancel()
            for each in crowd:
                try:  # noqa: SIM105
                    each.join()
                except threads.Cancelled:
                    pass

    def theirs():
        for _ in range(1000 // count):
            crowd = [gevent.spawn(gevent.sleep, 60) for _ in range(count)]
            gevent.sleep()
            gevent.killall(crowd)

    async def on_loop():
        for _ in range(1000 // count):
            crowd = [asyncio.create_task(asyncio.sleep(60)) for _ in range(count)]
            await asyncio.sleep(0)
            for each in crowd:
                each.cancel()
            for each in crowd:
                try:  # noqa: SIM105
                    await each
                except asyncio.CancelledError:
                    pass

    row = f"Spawn, cancel and join, {count:,} at a time"
    compare(row, 1000, qt=ours, gevent=theirs, uvloop=on_loop)


@pytest.mark.parametrize("count", [1, 10, 10_000])
def test_group(compare, count):
    groups = max(500 // count, 1)

    def ours():
        for _ in range(groups):
            with threads.Group() as group:
                for _ in repeat(None, count):
                    group.spawn(nothing)

    def theirs():
        for _ in range(groups):
            gevent.joinall([gevent.spawn(nothing) for _ in repeat(None, count)], raise_error=True)

    async def on_loop():
        for _ in range(groups):
            async with asyncio.TaskGroup() as group:
                for _ in repeat(None, count):
                    group.create_task(nothing_async())

    row = f"Group of {count:,}, for each thread"
    compare(row, groups * count, qt=ours, gevent=theirs, uvloop=on_loop)


@pytest.mark.parametrize("count", [10, 1000])
def test_group_that_fails(compare, count):
    def fail():
        raise ValueError

    async def fail_async():
        raise ValueError

    def ours():
        for _ in range(1000 // count):
            with contextlib.suppress(ExceptionGroup), threads.Group() as group:
                for _ in range(count - 1):
                    group.spawn(threads.sleep, 60)
                group.spawn(fail)

    async def on_loop():
        for _ in range(1000 // count):
            with contextlib.suppress(ExceptionGroup):
                async with asyncio.TaskGroup() as group:
                    for _ in range(count - 1):
                        group.create_task(asyncio.sleep(60))
                    group.create_task(fail_async())

    compare(f"Group of {count:,} in which one fails, for each", 1000, qt=ours, uvloop=on_loop)


@pytest.mark.parametrize("count", [1, 50])
@pytest.mark.parametrize("name", ["nothing", "os.stat"])
def test_blocking(compare, name, count):
    """A call that does nothing keeps the GIL, so one OS thread can make a batch of them."""
    job = nothing if name == "nothing" else partial(os.stat, "/")
    calls = range(N // count)

    def work(spawn, call):
        def caller():
            for _ in calls:
                call(job)

        for each in [spawn(caller) for _ in range(count)]:
            each.join()

    def with_gevent():
        work(gevent.spawn, gevent.get_hub().threadpool.apply)

    async def on_loop():
        async def caller(call=asyncio.get_running_loop().run_in_executor):  # noqa: B008
            for _ in calls:
                await call(pool, job)

        await asyncio.gather(*(caller() for _ in range(count)))

    def futures():
        for _ in calls:
            for each in [pool.submit(job) for _ in range(count)]:
                each.result()

    with ThreadPoolExecutor() as pool:
        ours = partial(copied(work), threads.spawn, threads.blocking)
        peers = {"gevent": with_gevent, "uvloop": on_loop, "concurrent.futures": futures}
        compare(f"blocking of {name}, {count} at a time", qt=ours, **peers)


@pytest.mark.parametrize("what", ["read", "write"])
def test_local(compare, what):
    def read(new):
        values = new()
        values.x = 1
        for _ in repeat(None, 10 * N):
            values.x  # noqa: B018

    def write(new):
        values = new()
        for _ in repeat(None, 10 * N):
            values.x = 1

    async def on_loop():
        variable.set(1)
        times(10 * N, *([variable.get] if what == "read" else [variable.set, 1]))()

    variable, work = contextvars.ContextVar("x"), read if what == "read" else write
    kinds = {"qt": threads.local, "gevent": gevent.local.local, "threading": threading.local}
    sides = {who: partial(copied(work), new) for who, new in kinds.items()}
    compare(f"local, {what}", 10 * N, **sides, ContextVar=on_loop)


# Synchronisation.

# Ours, gevent's, asyncio's and threading's.
LOCKS = {
    "Lock": (threads.Lock, gevent.lock.BoundedSemaphore, asyncio.Lock, threading.Lock),
    "RLock": (threads.RLock, gevent.lock.RLock, asyncio.Lock, threading.RLock),
    "Semaphore": (threads.Semaphore, gevent.lock.Semaphore, asyncio.Semaphore, threading.Semaphore),
}


@pytest.mark.parametrize("name", LOCKS)
def test_free_lock(compare, name):
    def work(lock):
        for _ in repeat(None, 5 * N):
            with lock:
                pass

    async def on_loop():
        for _ in repeat(None, 5 * N):
            async with locks["uvloop"]:
                pass

    kinds = zip(["qt", "gevent", "uvloop", "threading"], LOCKS[name], strict=True)
    locks = {who: new() for who, new in kinds}
    sides = {who: partial(copied(work), lock) for who, lock in locks.items()}
    compare(f"with a free {name}", 5 * N, **sides | {"uvloop": on_loop})


def test_free_rwlock(compare):
    """No peer has one, so they take a plain lock."""
    lock, plain = threads.RWLock(), gevent.lock.RLock()
    compare("with a free RWLock.read()", qt=entering(lock.read), gevent=entering(lambda: plain))


@pytest.mark.parametrize("count", [2, 500])
def test_contended_lock(compare, count):
    turns = range(N // count)

    def work(spawn, pause, lock):
        def hold():
            for _ in turns:
                with lock:
                    pause()

        for each in [spawn(hold) for _ in range(count)]:
            each.join()

    async def on_loop():
        async def hold():
            for _ in turns:
                async with lock:
                    await asyncio.sleep(0)

        lock = asyncio.Lock()
        await asyncio.gather(*(hold() for _ in range(count)))

    ours = partial(work, threads.spawn, threads.yield_now, threads.Lock())
    theirs = partial(copied(work), gevent.spawn, gevent.sleep, gevent.lock.BoundedSemaphore())
    compare(f"Lock held across a yield, among {count}", qt=ours, gevent=theirs, uvloop=on_loop)


def test_event(compare):
    def work(spawn, new):
        def answer():
            for _ in repeat(None, N):
                there.wait(), there.clear(), back.set()

        there, back = new(), new()
        spawn(answer)
        for _ in repeat(None, N):
            there.set(), back.wait(), back.clear()

    async def on_loop():
        async def answer():
            for _ in repeat(None, N):
                await there.wait(), there.clear(), back.set()

        there, back = asyncio.Event(), asyncio.Event()
        task = asyncio.create_task(answer())
        for _ in repeat(None, N):
            there.set(), await back.wait(), back.clear()
        await task

    ours = partial(work, threads.spawn, threads.Event)
    theirs = partial(copied(work), gevent.spawn, gevent.event.Event)
    compare("Event, round trip", qt=ours, gevent=theirs, uvloop=on_loop)


@pytest.mark.parametrize("count", [2, 200])
def test_condition(compare, count):
    """A barrier, at which the last to arrive wakes the rest."""
    turns = range(N // count)

    def ours():
        def meet():
            for turn in turns:
                with condition:
                    arrived.append(None)
                    if len(arrived) % count == 0:
                        condition.notify_all()
                    condition.wait_for(lambda turn=turn: len(arrived) // count > turn)

        condition, arrived = threads.Condition(), []
        for _ in range(count):
            threads.spawn(meet)

    async def on_loop():
        async def meet():
            for turn in turns:
                async with condition:
                    arrived.append(None)
                    if len(arrived) % count == 0:
                        condition.notify_all()
                    await condition.wait_for(lambda turn=turn: len(arrived) // count > turn)

        condition, arrived = asyncio.Condition(), []
        await asyncio.gather(*(meet() for _ in range(count)))

    compare(f"Condition.wait_for and notify_all, among {count}", qt=ours, uvloop=on_loop)


@pytest.mark.parametrize("count", [1, 10_000])
def test_buffered_channel(compare, count):
    def work(put, get):
        for _ in repeat(None, 10_000 // count):
            for _ in repeat(None, count):
                put(1)
            for _ in repeat(None, count):
                get()

    channel = threads.Channel(count)
    queues = {"gevent": gevent.queue.Queue(count), "asyncio": asyncio.Queue(count)}
    queues["SimpleQueue"] = queue.SimpleQueue()
    peers = {who: partial(copied(work), q.put_nowait, q.get_nowait) for who, q in queues.items()}
    ours = partial(work, channel.send, channel.recv)
    compare(f"Channel of {count:,}, send and receive", 10_000, qt=ours, **peers)


@pytest.mark.parametrize("count", [2, 100, 1000])
def test_select(compare, count):
    """The receiver waits for all, and the last gets a message. The peers wait for events."""
    turns = range(N // count)

    def ours():
        def send():
            for _ in turns:
                threads.yield_now()
                channels[-1].send(1)

        channels = [threads.Channel() for _ in range(count)]
        threads.spawn(send)
        for _ in turns:
            threads.select(*channels)

    def theirs():
        events, soon = [gevent.event.Event() for _ in range(count)], gevent.get_hub().loop
        for _ in turns:
            soon.run_callback(events[-1].set)
            gevent.wait(events, count=1)
            events[-1].clear()

    async def on_loop():
        loop = asyncio.get_running_loop()
        futures = [loop.create_future() for _ in range(count)]
        for _ in turns:
            futures[-1] = loop.create_future()
            loop.call_soon(futures[-1].set_result, 1)
            await asyncio.wait(futures, return_when=asyncio.FIRST_COMPLETED)

    compare(f"select among {count:,}", len(turns), qt=ours, gevent=theirs, uvloop=on_loop)


# Sockets.


@pytest.mark.parametrize(("label", "size"), [("64 bytes", 64), ("1 MiB", 1 << 20)])
def test_socket(compare, label, size):
    """The receiver answers each message with a byte."""
    data, turns = bytes(size), range(200 if size < 1000 else 4)

    def work(spawn, pair):
        def receive(buffer=bytearray(size)):  # noqa: B008
            for _ in turns:
                left = size
                while left:
                    left -= far.recv_into(buffer)
                far.sendall(b".")

        near, far = pair()
        with near, far:
            spawn(receive)
            for _ in turns:
                near.sendall(data), near.recv(1)

    async def on_loop():
        async def receive(buffer=bytearray(size)):  # noqa: B008
            for _ in turns:
                left = size
                while left:
                    left -= await loop.sock_recv_into(far, buffer)
                await loop.sock_sendall(far, b".")

        loop = asyncio.get_running_loop()
        near, far = socket.socketpair(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        with near, far:
            near.setblocking(False), far.setblocking(False)
            task = loop.create_task(receive())
            for _ in turns:
                await loop.sock_sendall(near, data), await loop.sock_recv(near, 1)
            await task

    ours = partial(work, threads.spawn, threads.Socket.pair)
    theirs = partial(copied(work), gevent.spawn, gevent.socket.socketpair)
    compare(f"Socket, {label} and a reply", len(turns), qt=ours, gevent=theirs, uvloop=on_loop)


def test_connect(compare):
    def work(new):
        with new() as listener:
            listener.bind(("127.0.0.1", 0)), listener.listen()
            address = listener.getsockname()
            for _ in range(20):
                with new() as client:
                    client.connect(address)
                    listener.accept()[0].close()

    ours, theirs = partial(work, threads.Socket), partial(copied(work), gevent.socket.socket)
    compare("Socket: connect, accept and close", 20, qt=ours, gevent=theirs)
