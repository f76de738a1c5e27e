"""qt.iterate."""

import asyncio
import contextlib
import contextvars
import ctypes
import gc
import re
import sqlite3
import sys
import threading
import weakref
from xml.parsers import expat

import pytest

import qt
from qt import aio, threads
from qt.greenlet import getcurrent, greenlet
from tests.support import logging_exit, on_thread, pause, started, unraisable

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


@pytest.mark.parametrize("end", [lambda held: held[0].close(), list.clear], ids=["close", "drop"])
def test_cleanup_runs_on_behalf_of_whoever_ends_it(end):
    def produce(emit):
        try:
            emit(1)
        finally:
            log.append(aio.await_(asyncio.sleep(0, "cleaned")))

    log, held = [], [qt.iterate(produce)]
    next(held[0])
    asyncio.run(aio.run_sync(end, held))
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


def select(emit):
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        connection.create_function("emit", 1, emit)
        connection.execute("select emit(1) union all select emit(2)").fetchall()


def select_and_wrap(emit):
    try:
        select(emit)
    except sqlite3.Error as error:
        raise LookupError("as an ORM would") from error


def sort_through_ctypes(emit):
    compare = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: emit(1) or 0)
    ctypes.CDLL(None).qsort((ctypes.c_int * 9)(), 9, ctypes.sizeof(ctypes.c_int), compare)


def emit_on_the_way_out(emit):
    try:
        emit(1)
    finally:
        emit("footer")


@pytest.mark.parametrize("end", [qt.iterate.close, id])
@pytest.mark.parametrize(
    "produce", [select, select_and_wrap, sort_through_ctypes, emit_on_the_way_out]
)
def test_leaving_early_is_quiet_whatever_the_exit_is_turned_into(produce, end):
    def logged(emit):
        try:
            produce(emit)
        finally:
            log.append("unwound")

    log, items, hook = [], qt.iterate(logged), sys.unraisablehook
    assert next(items) == 1
    end(items)
    del items  # an error here would be unraisable, which pytest reports
    assert (log, sys.unraisablehook) == (["unwound"], hook)


def test_other_unraisable_errors_are_still_reported_on_the_way_out():
    def produce(emit):
        try:
            emit(1)
        finally:
            ctypes.CFUNCTYPE(None)(lambda: 1 / 0)()

    with unraisable() as reports:
        next(qt.iterate(produce))
    assert reports == ["division by zero"]


def test_closing_is_quiet_where_a_fiber_of_the_function_is_in_the_library():
    with qt.iterate(lambda emit: qt.Fiber(select).switch(emit)) as items:
        assert next(items) == 1
    assert list(items) == []


@pytest.mark.parametrize("produce", [select, lambda emit: emit(1)])
def test_error_in_the_cleanup_still_comes_out_of_close(produce):
    def fail_at_last(emit):
        try:
            produce(emit)
        finally:
            int("raised by C code")

    items = qt.iterate(fail_at_last)
    next(items)
    with pytest.raises(ValueError, match="raised by C code"):
        items.close()
    assert list(items) == []


def test_library_s_error_comes_out_of_next_if_nobody_has_left():
    items = qt.iterate(lambda emit: select(lambda n: emit(1 // (2 - n))))
    assert next(items) == 1
    with pytest.raises(sqlite3.OperationalError):
        next(items)


def test_close_can_be_tried_again_after_a_refusal():
    log = []
    items = counting(log)
    next(items)
    with pytest.raises(qt.SwitchError):
        qt.on_thread_stack(items.close)
    assert (next(items), log) == (1, [])
    items.close()
    assert len(log) == 1


def test_emit_that_is_refused_can_be_tried_again():
    def produce(emit):
        with pytest.raises(qt.SwitchError):
            qt.on_thread_stack(emit, "lost")
        with pytest.raises(TypeError, match="keyword"):
            emit(item=1)
        with pytest.raises(qt.SwitchError, match="nobody is waiting"):
            on_thread(emit, "foreign")
        emit("kept")

    assert list(qt.iterate(produce)) == ["kept"]


def test_switching_straight_to_the_consumer_is_an_error():
    with pytest.raises(qt.SwitchError, match="use emit"):
        next(qt.iterate(lambda emit: pause()))


def test_stack_size_can_be_given():
    def size(emit):
        emit(qt.current().stack.size)

    assert next(qt.iterate(size, stack_size="16M")) == 16 << 20
    with pytest.raises(ValueError, match="too small"):
        qt.iterate(size, stack_size=1)


def test_it_is_generic_and_can_be_weakly_referenced():
    items = qt.iterate[int](lambda emit: emit(1))
    assert (qt.iterate[int].__args__, weakref.ref(items)(), list(items)) == ((int,), items, [1])


def test_function_starts_with_a_copy_of_the_first_consumer_s_contextvars():
    def produce(emit):
        emit(variable.get())
        variable.set("producer")

    def consume():
        variable.set("consumer")
        return list(items), variable.get()

    variable, items = contextvars.ContextVar("variable"), qt.iterate(produce)
    assert contextvars.Context().run(consume) == (["consumer"], "consumer")


def test_long_pipeline_can_be_dropped_whether_or_not_it_has_started():
    def pipeline(length):
        items = counting(log)
        for _ in range(length):
            items = qt.iterate(lambda emit, source=items: list(map(emit, source)))
        return items

    log = []
    pipeline(50_000)
    assert next(pipeline(1000)) == 0
    assert len(log) == 1


def test_error_in_the_cleanup_is_not_taken_for_the_call_on_the_same_line():
    scope = {}
    exec("def produce(emit):\n with open('/dev/full', 'w') as f: f.write('x'); emit(1)", scope)
    items = qt.iterate(scope["produce"])
    next(items)
    with pytest.raises(OSError, match="No space"):
        items.close()


def test_parent_that_is_dropped_after_an_item_finds_the_iterator_still_running():
    def parent(back):
        try:
            back.switch()
        finally:
            with pytest.raises(ValueError, match="already running"):
                items.close()
            log.append("refused")

    def produce(emit):
        own = qt.current()
        own.parent = qt.Fiber(parent, parent=own.parent)
        own.parent.switch(own)
        emit(1)

    log, items = [], qt.iterate(produce)
    assert (list(items), log) == ([1], ["refused"])
