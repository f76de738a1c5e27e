"""An item from qt.iterate and an await_, against what a user would write without them."""

import asyncio
import re
from functools import partial
from itertools import repeat

import pytest
from loops import by_hand, copied, greenlet_iterate, unshared
from needs import installed

import qt
import qt.aio

N = 1000
TEXT = "1 fish, " * N


def from_python(emit):
    for number in range(N):
        emit(number)


def from_c(emit):
    re.sub(r"\d+", emit, TEXT)


@pytest.mark.parametrize(
    ("source", "producer"),
    [("a Python loop", from_python), ("re.sub", from_c)],
    ids=["python", "c"],
)
def test_iterate(bench, source, producer):
    on_greenlet = greenlet_iterate(pytest.importorskip("greenlet"))

    def consuming(iterate):
        function = copied(producer)
        assert len(list(iterate(function))) == N

        @unshared
        def consume():
            for _ in iterate(function):
                pass

        return consume

    makers = {"qt": partial(consuming, qt.iterate), "greenlet": partial(consuming, on_greenlet)}
    bench.measure(f"An item from qt.iterate, emitted by {source}", makers, N, target=8, make=True)


def bridges():
    """The `run_sync` and `await_` of each side."""
    found = {"qt": (qt.aio.run_sync, qt.aio.await_)}
    if installed("sqlalchemy") and installed("greenlet"):
        from sqlalchemy.util import concurrency

        found["SQLAlchemy's greenlet_spawn"] = concurrency.greenlet_spawn, concurrency.await_
    return found


@pytest.fixture
def runner():
    with asyncio.Runner() as runner:
        yield runner


@pytest.mark.parametrize("driver", ["with no event loop", "under asyncio"], ids=["bare", "asyncio"])
def test_await(bench, runner, driver):
    """`asyncio.sleep(0)` suspends once, and needs no event loop."""

    async def native(sleep=asyncio.sleep):
        for _ in repeat(None, N):
            await sleep(0)

    def bridged(run_sync, await_):
        @unshared
        def body(sleep=asyncio.sleep):
            for _ in repeat(None, N):
                await_(sleep(0))

        return partial(run_sync, body)

    def driving(make):
        drive = runner.run if "asyncio" in driver else by_hand
        return lambda: drive(make())

    makers = {"await": native} | {who: bridged(*pair) for who, pair in bridges().items()}
    functions = {who: driving(make) for who, make in makers.items()}
    bench.measure(f"await_ that suspends once, {driver}", functions, N, target=1 / 1.5)


def test_run_sync(bench, runner):
    def loop(run_sync, await_):
        async def main():
            for _ in repeat(None, N // 10):
                await run_sync(lambda: await_(asyncio.sleep(0)))

        return lambda: runner.run(main())

    functions = {who: loop(*pair) for who, pair in bridges().items()}
    bench.measure("run_sync with one await_, under asyncio", functions, N // 10)
