"""The other calls of fibers, QT_*, qt.aio and qt.guard, beside what a user would write without."""

import asyncio
import contextlib
import gc
import io
import mmap
import os
import traceback
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import repeat

import pytest
from loops import by_hand, copied, greenlet_iterate, nothing, times

import qt
import qt.aio
import qt.greenlet
import qt.guard

greenlet = pytest.importorskip("greenlet")

N = 200
KINDS = {"qt": (qt.Fiber, qt.current), "greenlet": (greenlet.greenlet, greenlet.getcurrent)}
STAND_IN = KINDS | {"qt": (qt.greenlet.greenlet, qt.greenlet.getcurrent)}


def compare(bench, row, work, sides, operations=N):
    """`work` is called with each side's arguments."""
    functions = {who: partial(copied(work), *arguments) for who, arguments in sides.items()}
    bench.measure(row, functions, operations)


# Fibers.


@pytest.mark.parametrize(
    ("name", "kinds"), [("Fiber", KINDS), ("qt.greenlet", STAND_IN)], ids=["fiber", "stand_in"]
)
def test_throw(bench, name, kinds):
    def work(new, current):
        def catch(caller=current()):  # noqa: B008
            for _ in repeat(None, N):
                try:  # noqa: SIM105
                    caller.switch()
                except ValueError:
                    pass

        other = new(catch)
        other.switch()
        for _ in repeat(None, N):
            other.throw(ValueError)

    compare(bench, f"{name}.throw, caught, and the switch back", work, kinds)


def descend(levels, caller):
    return descend(levels - 1, caller) if levels else caller.switch()


@pytest.mark.parametrize("depth", [1, 100])
def test_close(bench, depth):
    def work(new, current, close):
        caller = current()
        for _ in repeat(None, N):
            other = new(descend)
            other.switch(depth - 1, caller)
            close(other)

    sides = {"qt": qt.Fiber.close, "greenlet": greenlet.greenlet.throw}
    sides = {who: (*KINDS[who], close) for who, close in sides.items()}
    compare(bench, f"Park at depth {depth}, and close", work, sides)


@pytest.mark.parametrize(
    ("name", "kinds"), [("a fiber", KINDS), ("a qt.greenlet", STAND_IN)], ids=["fiber", "stand_in"]
)
def test_drop(bench, name, kinds):
    def work(new, current):
        caller = current()
        for _ in repeat(None, N):
            new(descend).switch(0, caller)

    compare(bench, f"Park {name}, and drop it", work, kinds)


def test_current(bench):
    bench.measure("qt.current", {who: times(50 * N, f) for who, (_, f) in KINDS.items()}, 50 * N)


def test_on_thread_stack(bench):
    def theirs():
        """The main greenlet makes the calls that the other sends it."""

        def ask(switch):
            for _ in repeat(None, N):
                switch(nothing)

        other = greenlet.greenlet(ask)
        function = other.switch(greenlet.getcurrent().switch)
        while other:
            function = other.switch(function())

    ours = times(N, qt.on_thread_stack, nothing)
    functions = {"qt": lambda: qt.Fiber(ours).switch(), "greenlet": theirs}
    bench.measure("on_thread_stack", functions, N)


def all_greenlets():
    """greenlet keeps no list, so its users ask the collector."""
    return [each for each in gc.get_objects() if isinstance(each, greenlet.greenlet)]


def dump_greenlets(file):
    for each in all_greenlets():
        print(each, *traceback.format_stack(each.gr_frame) if each.gr_frame else (), file=file)


@pytest.mark.parametrize("count", [10, 2000])
@pytest.mark.parametrize("name", ["fibers", "dump"])
def test_listing(bench, name, count):
    def among_parked(who, function):
        new, current = KINDS[who]
        crowd = [new(descend) for _ in range(count)]
        for each in crowd:
            each.switch(2, current())
        return lambda crowd=crowd: function(*[io.StringIO()] * (name == "dump"))

    sides = {"qt": getattr(qt, name), "greenlet": dump_greenlets}
    if name == "fibers":
        sides["greenlet"] = all_greenlets
    makers = {who: partial(among_parked, who, function) for who, function in sides.items()}
    bench.measure(f"qt.{name}, with {count:,} parked", makers, 1, make=True)


ITERATORS = {"qt": (qt.iterate,), "greenlet": (greenlet_iterate(greenlet),)}


def test_iterate_to_the_end(bench):
    def work(iterate):
        for _ in repeat(None, N):
            for _ in iterate(lambda emit: emit(1)):
                pass

    compare(bench, "iterate: create, and exhaust one item", work, ITERATORS)


def test_iterate_and_close(bench):
    def work(iterate):
        for _ in repeat(None, N):
            items = iterate(lambda emit: emit(1))
            next(items)
            items.close()

    compare(bench, "iterate: create, take an item and close", work, ITERATORS)


# Stacks and QT_*.


@pytest.mark.parametrize("kib", [64, 8192])
def test_stack(bench, kib):
    """The peer has no guard page."""

    def work(new):
        for _ in repeat(None, N):
            new(kib << 10).close()

    sides = {"qt": (qt.Stack,), "mmap": (partial(mmap.mmap, -1, flags=mmap.MAP_PRIVATE),)}
    compare(bench, f"Stack of {kib:,} KiB: create and close", work, sides)


@pytest.mark.parametrize("count", [None, 2, 100], ids=["args", "vargs-2", "vargs-100"])
def test_start_and_abort(bench, count):
    caller, arguments = [], [0] * (count or 0)

    def keep(old, a0, a1):
        caller.append(old)

    def ignore(*_):
        pass

    def end(*_):
        qt.QT_ABORT(ignore, None, None, caller.pop())

    if count is None:
        name, prepare, rest = "QT_ARGS", qt.QT_ARGS, (None, None, None, end)
    else:
        name, prepare = f"QT_VARGS of {count}", qt.QT_VARGS
        rest = arguments, None, None, ignore, end

    def ours():
        with qt.Stack() as stack:
            for _ in repeat(None, N):
                qt.QT_BLOCK(keep, None, None, prepare(qt.QT_SP(stack), *rest))

    def theirs():
        for _ in repeat(None, N):
            greenlet.greenlet(ignore).switch(*arguments)

    bench.measure(f"{name}, start and QT_ABORT", {"qt": ours, "greenlet": theirs}, N)


# qt.aio. The coroutines are driven with no event loop, except where a peer needs one.


def sqlalchemy_bridge():
    concurrency = pytest.importorskip("sqlalchemy.util.concurrency")
    return concurrency.greenlet_spawn, concurrency.await_


def test_run_sync(bench):
    def loop(run_sync):
        async def main():
            for _ in repeat(None, N):
                await run_sync(nothing)

        return lambda: runner.run(main())

    with asyncio.Runner() as runner, ThreadPoolExecutor() as pool:
        sides = {"qt": qt.aio.run_sync, "SQLAlchemy": sqlalchemy_bridge()[0]}
        sides["an executor"] = partial(runner.get_loop().run_in_executor, pool)
        bench.measure("run_sync with no await_", {who: loop(f) for who, f in sides.items()}, N)


def compare_bridges(bench, row, ours, theirs, native):
    greenlet_spawn, await_ = sqlalchemy_bridge()
    functions = {
        "qt": lambda: by_hand(qt.aio.run_sync(ours)),
        "SQLAlchemy": lambda: by_hand(greenlet_spawn(theirs, await_)),
        "native": lambda: by_hand(native()),
    }
    bench.measure(row, functions, 5 * N)


def test_await_without_suspending(bench):
    async def ready():
        pass

    def bridged(await_):
        for _ in repeat(None, 5 * N):
            await_(ready())

    async def native():
        for _ in repeat(None, 5 * N):
            await ready()

    ours = partial(copied(bridged), qt.aio.await_)
    compare_bridges(bench, "await_ that does not suspend", ours, bridged, native)


def test_async_iter(bench):
    async def numbers():
        for number in range(5 * N):
            await asyncio.sleep(0)
            yield number

    def ours():
        for _ in qt.aio.async_iter(numbers()):
            pass

    def theirs(await_):
        items = numbers()
        with contextlib.suppress(StopAsyncIteration):
            while True:
                await_(anext(items))

    async def native():
        async for _ in numbers():
            pass

    compare_bridges(bench, "async_iter, an item that suspends once", ours, theirs, native)


def test_async_context(bench):
    lock = asyncio.Lock()

    def ours():
        for _ in repeat(None, 5 * N):
            with qt.aio.async_context(lock):
                pass

    def theirs(await_):
        for _ in repeat(None, 5 * N):
            await_(lock.__aenter__())
            await_(lock.__aexit__(None, None, None))

    async def native():
        for _ in repeat(None, 5 * N):
            async with lock:
                pass

    compare_bridges(bench, "async_context of a free asyncio.Lock", ours, theirs, native)


# qt.guard.


def checksums():
    """zlib's is another polynomial, which would serve as well for a table."""
    return {who: getattr(pytest.importorskip(who), name) for who, name in CHECKSUMS.items()}


CHECKSUMS = {"crc32c": "crc32c", "zlib": "crc32"}


@pytest.mark.parametrize("kind", [bytes, bytearray])
@pytest.mark.parametrize(("label", "size"), [("64 bytes", 64), ("1 MiB", 1 << 20)])
def test_crc32c(bench, label, size, kind):
    data, count = kind(os.urandom(size)), N if size < 1000 else 2
    sides = {"qt": qt.guard.crc32c} | checksums()
    functions = {who: times(count, checksum, data) for who, checksum in sides.items()}
    bench.measure(f"guard.crc32c of {label} of {kind.__name__}", functions, count)


class Table:
    """A dict of checksums. It checks no argument and takes no lock."""

    def __init__(self, checksum):
        self.checksum, self.entries = checksum, {}

    def create(self, thread, stack, sp, base):
        view = memoryview(stack)
        live = view[sp - base :]
        self.entries[thread] = [view, base, live, self.checksum(live)]

    def update(self, thread, sp):
        entry = self.entries[thread]
        live = entry[2] = entry[0][sp - entry[1] :]
        entry[3] = self.checksum(live)

    def check(self):
        checksum = self.checksum
        for thread, (_, _, live, crc) in self.entries.items():
            if checksum(live) != crc:
                raise RuntimeError(thread)

    def abort(self, thread):
        del self.entries[thread]


def tables(count, live):
    """Each has `count` threads with that many live bytes, and room for one more."""
    sides = {"qt": qt.guard.StackGuard(count + 1)}
    sides |= {f"a dict and {who}": Table(checksum) for who, checksum in checksums().items()}
    for thread in range(count):
        stack = bytearray(os.urandom(live))
        for table in sides.values():
            table.create(thread, stack, 0, base=0)
    return sides


TABLES = pytest.mark.parametrize(("count", "live"), [(1, 256), (10_000, 256), (10, 65_536)])


@TABLES
@pytest.mark.parametrize("what", ["create and abort", "update", "check"])
def test_guard(bench, what, count, live):
    stack = bytearray(live)

    def create_and_abort(table):
        for _ in repeat(None, N):
            table.create("new", stack, 0, base=0)
            table.abort("new")

    def update(table):
        for _ in repeat(None, N):
            table.update(0, 0)

    def check(table):
        for _ in repeat(None, checks):
            table.check()

    checks = max(N // count, 1)
    work, operations = {"update": (update, N), "check": (check, checks)}.get(
        what, (create_and_abort, N)
    )
    sides = {who: (table,) for who, table in tables(count, live).items()}
    compare(bench, f"StackGuard, {count:,} of {live:,} bytes: {what}", work, sides, operations)


@pytest.mark.parametrize("count", [10, 2000])
def test_checking(bench, count):
    """The peer is told where the stacks are, and only takes their checksums."""
    checksum = checksums()["crc32c"]

    def ours():
        crowd = [qt.Fiber(descend) for _ in range(count)]
        for each in crowd:
            each.switch(0, qt.current())
        stacks[:] = [memoryview(bytes(f.stack.base + f.stack.size - f.sp)) for f in crowd]
        return partial(qt.guard.checking()(lambda crowd: None), crowd)

    stacks = []
    makers = {"qt": ours, "crc32c": lambda: lambda: list(map(checksum, stacks))}
    bench.measure(f"guard.checking, on and off, with {count:,} parked", makers, 1, make=True)
