"""qt.iterate."""

import asyncio
import gc
import re
import threading
from xml.parsers import expat

import pytest

import qt
from qt import aio, threads
from qt.greenlet import getcurrent, greenlet
from tests.support import logging_exit, on_thread, pause, started

pytestmark = pytest.mark.leaks


def counting(log):
    def count(emit):
        for number in range(100):
            emit(number)

    return qt.iterate(lambda emit: logging_exit(log, lambda: count(emit)))


def test_callbacks_from_c_become_items():
    matches = qt.iterate(lambda emit: re.sub(r"\d+", emit, "1 fish, 22 fish"))
    assert [match[0] for match in matches] == ["1", "22"]
    assert list(matches) == []


def test_several_arguments_make_a_tuple():
    def parse(emit):
        parser = expat.ParserCreate()
        parser.StartElementHandler = emit
        parser.Parse("<a x='1'/>", True)
        emit()
        emit(None)

    assert list(qt.iterate(parse)) == [("a", {"x": "1"}), (), None]


def test_nothing_runs_before_the_first_item_is_asked_for():
    log = []
    qt.iterate(log.append)
    with qt.iterate(log.append) as closed:
        pass
    assert (log, list(closed)) == ([], [])


@pytest.mark.parametrize("end", ["drop", "close", "cycle", "drop on another thread"])
def test_its_fiber_is_closed(end):
    log = []
    holder = [counting(log)]
    assert next(holder[0]) == 0
    if end == "close":
        holder[0].close()
        assert list(holder[0]) == []
    elif end == "drop":
        holder.clear()
    elif end == "cycle":
        holder.append(holder)
        del holder
        gc.collect()
    else:
        on_thread(holder.clear)
        qt.current()
    assert log == [threading.get_ident()]


def test_other_fibers_can_go_on_and_get_the_end_or_the_exception():
    def fail(emit):
        emit(1)
        emit(2)
        raise KeyError

    def rest(items):
        with pytest.raises(KeyError):
            list(items)
        return "caught"

    items = qt.iterate(fail)
    first = started(lambda: pause(next(items)))
    assert qt.Fiber(next).switch(items) == 2
    assert qt.Fiber(rest).switch(items) == "caught"
    assert (first.state, list(items)) == ("parked", [])


def test_threads_of_a_run_can_take_turns_and_the_function_can_block():
    def slow(emit):
        for number in range(6):
            threads.sleep(0.001)
            emit(number)

    def take():
        with lock:
            return next(items), next(items, None)

    def main():
        return [thread.join() for thread in [threads.spawn(take) for _ in range(3)]]

    items, lock = qt.iterate(slow), threads.Lock()
    assert threads.run(main) == [(0, 1), (2, 3), (4, 5)]
    assert list(items) == []


def test_function_can_await_and_emit_from_a_fiber_of_its_own():
    def produce(emit):
        qt.Fiber(lambda: emit(aio.await_(asyncio.sleep(0, "slept")))).switch()
        emit("done")

    assert asyncio.run(aio.run_sync(list, qt.iterate(produce))) == ["slept", "done"]


def test_misuse_is_an_error_that_loses_no_item():
    def produce(emit):
        with pytest.raises(ValueError, match="already running"):
            next(items)
        emit(emit)
        emit("next")

    items = qt.iterate(produce)
    emit = next(items)
    with pytest.raises(qt.SwitchError, match="nobody is waiting"):
        emit("stray")
    with pytest.raises(qt.SwitchError, match="different threads"):
        on_thread(next, items)
    assert list(items) == ["next"]
    with pytest.raises(TypeError, match="callable"):
        qt.iterate([1])


def test_stop_iteration_in_the_function_is_not_taken_for_the_end():
    with pytest.raises(RuntimeError, match="StopIteration"):
        list(qt.iterate(lambda emit: next(iter([]))))


@pytest.mark.parametrize("kind", [qt.Fiber, greenlet, qt.iterate])
def test_it_does_not_keep_its_consumer_alive(kind):
    def consume(emit):
        list(map(emit, counting(log)))

    log = []
    if kind is qt.iterate:
        next(qt.iterate(consume))
    else:
        kind(consume).switch(qt.current().switch)
    assert len(log) == 1


def test_first_item_can_be_asked_for_again_after_a_refusal():
    items = qt.iterate(lambda emit: emit(1))
    with pytest.raises(qt.SwitchError):
        qt.on_thread_stack(next, items)
    assert list(items) == [1]


def test_close_runs_the_cleanup_on_behalf_of_its_caller():
    def produce(emit):
        try:
            emit(1)
        finally:
            log.append(aio.await_(asyncio.sleep(0, "cleaned")))

    log, items = [], qt.iterate(produce)
    next(items)
    asyncio.run(aio.run_sync(items.close))
    assert log == ["cleaned"]


def test_items_are_not_silently_lost_with_their_os_thread():
    items = counting([])
    on_thread(next, items)
    with pytest.raises(qt.SwitchError, match="has exited"):
        next(items)


def test_function_that_has_used_greenlets_is_still_closed_at_once():
    log = []
    next(qt.iterate(lambda emit: logging_exit(log, lambda: emit(getcurrent()))))
    assert len(log) == 1


def test_consumer_that_is_closed_while_it_waits_ends_the_function():
    log, hub = [], qt.current()
    items = qt.iterate(lambda emit: logging_exit(log, hub.switch))
    started(next, items).close()
    assert (len(log), list(items)) == (1, [])
