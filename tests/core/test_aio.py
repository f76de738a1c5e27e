"""qt.aio."""

import asyncio
import contextlib
import contextvars
import gc
import json
import sys
import traceback
import types
import warnings
import weakref

import pytest

import qt
from qt.aio import async_context, async_iter, await_, run_sync
from qt.greenlet import greenlet
from tests.support import on_thread, pause

pytestmark = pytest.mark.leaks
variable = contextvars.ContextVar("variable", default=None)


def run(function, *args, **kwargs):
    return asyncio.run(run_sync(function, *args, **kwargs))


def later(value=None):
    return await_(asyncio.sleep(0, value))


def forever(log):
    try:
        await_(asyncio.Event().wait())
    except BaseException as error:
        log.append(type(error))
        raise


@types.coroutine
def suspend(value=None):
    return (yield value)


def test_arguments_and_result():
    assert run(lambda *args, **kwargs: (args, kwargs), 1, fn=2) == ((1,), {"fn": 2})


def test_awaits_through_c_frames_at_depth():
    def descend(levels):
        return next(map(descend, [levels - 1])) if levels else later(7)

    assert run(descend, 50) == 7
    assert run(sorted, [1, 3, 2], key=lambda n: later(-n)) == [3, 2, 1]
    assert run(json.dumps, [{1}], default=lambda _: later("set")) == '["set"]'


def test_takes_any_awaitable_and_nothing_else():
    def body():
        loop = asyncio.get_running_loop()
        future = loop.create_future()
        loop.call_soon(future.set_result, 1)
        with pytest.raises(TypeError, match="int"):
            await_(3)
        return await_(future), await_(loop.create_task(asyncio.sleep(0, 2))), await_(suspend())

    assert run(body) == (1, 2, None)


def test_tasks_interleave():
    def worker(name):
        for _ in range(2):
            log.append(later(name))

    async def main():
        await asyncio.gather(run_sync(worker, "a"), run_sync(worker, "b"))

    log = []
    asyncio.run(main())
    assert log == ["a", "b", "a", "b"]


def test_nests_and_works_from_inner_fibers_and_greenlets():
    assert run(lambda: await_(run_sync(later, 1))) == 1
    assert run(lambda: qt.Fiber(later).switch(2)) == 2
    assert run(lambda: greenlet(later).switch(3)) == 3


def test_cancellation_is_raised_at_the_await_and_cleanup_can_await():
    def body():
        try:
            forever(log)
        finally:
            log.append(later("cleaned"))

    async def main():
        task = asyncio.create_task(run_sync(body))
        await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task])
        return task.cancelled()

    log = []
    assert asyncio.run(main())
    assert log == [asyncio.CancelledError, "cleaned"]


def test_timeouts_outside_and_inside():
    async def outside():
        async with asyncio.timeout(0):
            await run_sync(forever, log)

    log = []
    with pytest.raises(TimeoutError):
        asyncio.run(outside())
    with pytest.raises(TimeoutError):
        run(lambda: await_(asyncio.wait_for(run_sync(forever, log), 0.001)))
    assert log == [asyncio.CancelledError] * 2


def test_contextvars_and_the_task_are_shared_in_both_directions():
    async def inner():
        seen.append((variable.get(), asyncio.current_task()))
        variable.set("inner")

    def body():
        seen.append((variable.get(), asyncio.current_task()))
        variable.set("body")
        later()
        await_(inner())

    async def main():
        variable.set("main")
        await run_sync(body)
        assert seen == [(name, asyncio.current_task()) for name in ("main", "body")]
        return variable.get()

    seen = []
    assert asyncio.run(main()) == "inner"
    assert variable.get() is None


@pytest.mark.parametrize("cancelled", [False, True])
def test_traceback_runs_from_the_task_to_the_awaited_code(cancelled):
    async def awaited():
        if cancelled:
            asyncio.current_task().cancel()
        await suspend()
        raise KeyError

    def blocking():
        await_(awaited())

    async def main():
        try:
            await run_sync(blocking)
        except BaseException as error:
            assert error.__context__ is None
            return traceback.extract_tb(error.__traceback__)

    frames = asyncio.run(main())
    names = [frame.name for frame in frames if frame.filename == __file__]
    assert names == ["main", "blocking", "awaited", *["suspend"] * cancelled]
    assert frames[-1].filename == __file__


def test_outside_run_sync_is_an_error_that_leaves_no_coroutine():
    async def in_a_task():
        later()

    def escapee():
        return qt.Fiber(later)

    for attempt in (
        later,
        lambda: asyncio.run(in_a_task()),
        lambda: run(lambda: await_(asyncio.create_task(in_a_task()))),
        lambda: run(escapee).switch(),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with pytest.raises(qt.SwitchError, match="outside run_sync"):
                attempt()
            gc.collect()
        assert not caught


def test_switching_to_the_caller_directly_is_an_error():
    with pytest.raises(qt.SwitchError, match="use await_"):
        run(pause)


def test_stop_iteration_is_an_error_as_in_any_coroutine():
    with pytest.raises(RuntimeError, match="StopIteration"):
        run(next, iter(()))


def suspended(log):
    def body():
        try:
            return await_(suspend("out"))
        finally:
            log.append("unwound")

    coroutine = run_sync(body)
    assert coroutine.send(None) == "out"
    return coroutine


def test_may_be_resumed_from_another_fiber():
    with pytest.raises(StopIteration, match="in"):
        qt.Fiber(suspended([]).send).switch("in")


def test_closing_dropping_or_collecting_the_coroutine_unwinds_it():
    log = []
    suspended(log).close()
    suspended(log)
    cycle = [suspended(log)]
    cycle.append(cycle)
    del cycle
    gc.collect()
    on_thread(suspended, log).close()
    on_thread(suspended(log).close)
    qt.current()
    assert log == ["unwound"] * 5


def test_cannot_be_resumed_on_another_thread():
    with pytest.raises(qt.SwitchError, match="another OS thread"):
        on_thread(suspended([]).send, None)


def test_exception_makes_no_reference_cycle():
    class Error(Exception):
        pass

    coroutine = suspended([])
    gc.disable()
    try:
        coroutine.throw(Error)
    except Error as error:
        reference = weakref.ref(error)
    finally:
        gc.enable()
    assert reference() is None


@pytest.mark.skipif(sys.version_info < (3, 12), reason="there are no eager tasks")
@pytest.mark.parametrize("from_coroutine", [False, True])
def test_eager_task_cannot_await_through_its_creator_s_run_sync(from_coroutine):
    async def child():
        with pytest.raises(qt.SwitchError, match="another task"):
            await_(asyncio.sleep(0))
        return await run_sync(await_, asyncio.sleep(0, "its own"))

    async def parent():
        return await asyncio.create_task(child())

    def body():
        return await_(parent() if from_coroutine else asyncio.create_task(child()))

    async def main():
        asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
        return await run_sync(body)

    assert asyncio.run(main()) == "its own"


def test_async_context_enters_exits_and_can_suppress():
    @contextlib.asynccontextmanager
    async def manager():
        try:
            yield await asyncio.sleep(0, "entered")
        except KeyError:
            log.append(await asyncio.sleep(0, "suppressed"))

    def body():
        with async_context(manager()) as value:
            log.append(value)
            raise KeyError
        with pytest.raises(IndexError), async_context(manager()):
            raise IndexError
        with pytest.raises(TypeError, match="__aenter__"):
            async_context(contextlib.ExitStack())

    log = []
    asyncio.run(run_sync(body))
    assert log == ["entered", "suppressed"]


def test_async_context_sees_a_timeout_as_async_with_does():
    def body():
        with async_context(asyncio.timeout(0.001)):
            await_(asyncio.Event().wait())

    with pytest.raises(TimeoutError):
        asyncio.run(run_sync(body))


def test_async_iter_gives_each_item_and_then_the_exception():
    async def numbers(fail):
        for number in range(3):
            yield await asyncio.sleep(0, number)
        if fail:
            raise KeyError

    assert asyncio.run(run_sync(list, async_iter(numbers(False)))) == [0, 1, 2]
    with pytest.raises(KeyError):
        asyncio.run(run_sync(list, async_iter(numbers(True))))
    with pytest.raises(TypeError):
        async_iter([])


def test_task_that_is_collected_can_still_leave_its_async_with():
    def body():
        with async_context(lock):
            await_(loop.create_future())

    lock, loop = asyncio.Lock(), asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)  # which is told that a pending task was destroyed
    loop.create_task(run_sync(body))
    loop.run_until_complete(asyncio.sleep(0))
    assert lock.locked()
    gc.collect()
    assert not lock.locked()
    loop.close()


def test_stack_size_can_be_given():
    assert run(lambda: qt.current().stack.size, stack_size="16M") == 16 << 20
    with pytest.raises(ValueError, match="too small"):
        run(int, stack_size=1)


@pytest.mark.parametrize("result", [(1, 2), (), KeyError("a value"), StopIteration(3)])
def test_any_object_can_be_a_result(result):
    async def catch():
        with contextlib.suppress(KeyError):
            await suspend()
        return result

    assert run(later, result) is result
    coroutine = run_sync(await_, catch())
    coroutine.send(None)
    with pytest.raises(StopIteration) as stop:
        coroutine.throw(KeyError)
    assert stop.value.value is result


class Awaiting:
    def __init__(self, iterator):
        self.iterator = iterator

    def __await__(self):
        return self.iterator


@pytest.mark.parametrize("end", ["send", "throw", "close"])
@pytest.mark.parametrize("kind", ["no iterator", "plain iterator", "generator", "in use", "used"])
def test_odd_awaitables_behave_as_they_do_under_await(kind, end):
    async def native(awaitable):
        return await awaitable

    def make():
        if kind == "generator":
            return (n for n in [1])
        if "iterator" in kind:
            return Awaiting(iter([1]) if kind == "plain iterator" else 5)
        coroutine = native(suspend())
        coroutine.send(None)
        if kind == "used":
            coroutine.close()
        return coroutine

    def outcome(coroutine):
        try:
            first = coroutine.send(None)
            return first, getattr(coroutine, end)(
                *{"send": [None], "throw": [KeyError]}.get(end, [])
            )
        except Exception as error:
            return repr(error)

    assert outcome(run_sync(await_, make())) == outcome(native(make()))


def test_function_may_await_in_a_context_of_its_own():
    assert run(contextvars.Context().run, later, 1) == 1
