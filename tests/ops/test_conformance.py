"""The QT_* operations, which must behave alike on the host and on the simulated PA-RISC."""

import contextvars
import sys

import pytest

import qt
from qt.hppa import Machine

HOST = [pytest.param("host", marks=pytest.mark.leaks)] * (sys.implementation.name == "cpython")
each_switch = pytest.mark.parametrize("switch", ["QT_BLOCK", "QT_BLOCKI"])


@pytest.fixture(params=[*HOST, "linux", "hpux"])
def api(request):
    if request.param == "host":
        yield qt
    else:
        with Machine(request.param) as machine:
            yield machine


def hand_over(old, a0, a1):
    return old


def keep(old, box, result):
    box.append(old)
    return result


def thread(api, only, u=None, storage=None):
    return api.QT_ARGS(api.QT_SP(api.Stack() if storage is None else storage), u, None, None, only)


def parked_thread(api, storage=None):
    """One that blocks back for ever."""

    def echo(box, t, userf):
        sp = box.pop()
        while True:
            sp = api.QT_BLOCK(hand_over, None, None, sp)

    box = []
    return api.QT_BLOCK(keep, box, None, thread(api, echo, box, storage))


def assert_usable(api, sp):
    assert type(api.QT_BLOCK(hand_over, None, None, sp)) is type(sp)


@each_switch
@pytest.mark.parametrize("value", [None, 0, -3, 2**32 - 1, 2**70, 0x2000012, True, 1.5, "text", []])
def test_any_value_arrives_as_itself(api, switch, value):
    def only(u, t, userf):
        received = getattr(api, switch)(keep, box, [u, t, userf], box.pop())
        api.QT_ABORT(lambda *args: [*args, received], value, value, box.pop())

    box = []
    sp = api.QT_ARGS(api.QT_SP(api.Stack()), value, value, value, only)
    seen = getattr(api, switch)(keep, box, None, sp)
    old, *rest = getattr(api, switch)(keep, box, value, box.pop())
    assert old is None
    assert [(type(each), each) for each in seen + rest] == [(type(value), value)] * 6


def test_threads_of_both_switches_share_a_queue(api):
    def only(name, switch, userf):
        for turn in range(3):
            log.append(f"{name}{turn}")
            switch(keep, queue, None, queue.pop(0))
        api.QT_ABORT(hand_over, None, None, queue.pop(0))

    log, switches = [], {"a": api.QT_BLOCK, "b": api.QT_BLOCKI, "c": api.QT_BLOCKI}
    queue = [api.QT_ARGS(api.QT_SP(api.Stack()), *pair, None, only) for pair in switches.items()]
    while queue:
        api.QT_BLOCK(keep, queue, None, queue.pop(0))
    assert log == ["a0", "b0", "c0", "a1", "b1", "c1", "a2", "b2", "c2"]


def test_sp_is_aligned_and_inside_its_stack(api):
    with api.Stack() as stack:
        assert stack.base % api.QT_STKALIGN == stack.size % api.QT_STKALIGN == 0
        assert stack.base <= int(api.QT_SP(stack)) <= stack.base + stack.size
        sp = parked_thread(api, stack)
        assert stack.base < int(sp) < stack.base + stack.size
        assert int(sp) % api.QT_STKALIGN == 0
    assert stack.closed


def test_helper_belongs_to_the_resumed_thread_which_has_a_copy_of_its_makers_context(api):
    def only(u, t, userf):
        seen.append(name.get())
        name.set("thread")
        api.QT_BLOCK(keep, box, None, box.pop())
        api.QT_ABORT(look, None, None, box.pop())

    def look(old, a0, a1):
        seen.append(name.get())
        box.append(old)

    name, box, seen = contextvars.ContextVar("name"), [], []
    token = name.set("maker")
    sp = thread(api, only)
    name.set("main")
    api.QT_BLOCK(keep, box, None, sp)
    api.QT_BLOCK(look, None, None, box.pop())
    name.reset(token)
    assert seen == ["maker", "thread", "main"]


def test_stack_serves_one_thread_after_another(api):
    def only(u, t, userf):
        api.QT_ABORT(lambda *_: u * u, None, None, box.pop())

    box, stack = [], api.Stack()
    squares = [api.QT_BLOCK(keep, box, None, thread(api, only, n, stack)) for n in range(4)]
    assert squares == [0, 1, 4, 9]


def test_closing_a_stack_by_force_unwinds_its_thread(api):
    def only(u, t, userf):
        try:
            api.QT_BLOCK(keep, box, None, box.pop())
        except qt.FiberExit:
            log.append("unwound")
            raise

    box, log, stack = [], [], api.Stack()
    api.QT_BLOCK(keep, box, None, thread(api, only, storage=stack))
    for misuse in (stack.close, lambda: api.QT_SP(stack)):
        with pytest.raises(qt.SwitchError, match="already in use"):
            misuse()
    assert log == []
    stack.close(force=True)
    assert log == ["unwound"]


@pytest.mark.parametrize("switch", ["QT_BLOCK", "QT_BLOCKI", "QT_ABORT"])
def test_helper_cannot_start_another_switch(api, switch):
    def helper(old, a0, a1):
        getattr(api, switch)(hand_over, None, None, old)

    with pytest.raises(qt.SwitchError, match="inside a helper"):
        api.QT_BLOCK(helper, None, None, parked_thread(api))


@pytest.mark.parametrize("count", [0, 1, 7, 20])
def test_varargs_thread_runs_startup_userf_and_cleanup(api, count):
    def cleanup(t, result):
        api.QT_ABORT(lambda *_: (t, result), None, None, box.pop())

    box = []
    sp = api.QT_SP(api.Stack())
    sp = api.QT_VARGS(sp, range(count), [], lambda t: t.append("started"), lambda *a: a, cleanup)
    assert api.QT_BLOCK(keep, box, None, sp) == (["started"], tuple(range(count)))


def test_abort_unwinds_first_and_its_helper_may_close_the_stack(api):
    def only(u, t, userf):
        try:
            api.QT_ABORT(lambda *_: log.append(stack.close() or "helper"), None, None, box.pop())
        except Exception:
            log.append("caught")
        finally:
            log.append("finally")

    box, log, stack = [], [], api.Stack()
    api.QT_BLOCK(keep, box, None, thread(api, only, storage=stack))
    assert (log, stack.closed) == (["finally", "helper"], True)


def test_abort_holds_even_if_it_is_caught(api):
    def only(u, t, userf):
        with pytest.raises(qt.FiberExit):
            api.QT_ABORT(lambda *_: "aborted", None, None, box.pop())

    box = []
    assert api.QT_BLOCK(keep, box, None, thread(api, only)) == "aborted"


def test_abort_outside_a_thread_is_refused(api):
    sp = parked_thread(api)
    with pytest.raises(qt.SwitchError, match=r"cannot abort .*main"):
        api.QT_ABORT(hand_over, None, None, sp)
    assert_usable(api, sp)


def test_reused_sp_is_refused(api):
    first = parked_thread(api)
    second = api.QT_BLOCK(hand_over, None, None, first)
    with pytest.raises(qt.SwitchError, match="already been used"):
        api.QT_BLOCK(hand_over, None, None, first)
    assert_usable(api, second)


def test_each_stage_takes_its_own_kind_of_sp(api):
    empty = api.QT_SP(api.Stack())
    with pytest.raises(qt.SwitchError, match="no thread yet"):
        api.QT_BLOCK(hand_over, None, None, empty)
    prepared = api.QT_ARGS(empty, None, None, None, pytest.fail)
    with pytest.raises(qt.SwitchError, match="already been used"):
        api.QT_ARGS(empty, None, None, None, pytest.fail)
    with pytest.raises(qt.SwitchError, match="already in use"):
        api.QT_ARGS(prepared, None, None, None, pytest.fail)


@pytest.mark.parametrize("size", [-1, 0, 100, 1 << 50, 10**30])
def test_absurd_stack_size_is_refused(api, size):
    with pytest.raises(ValueError, match="stack size"):
        api.Stack(size)


def test_closing_a_stack_voids_its_sps(api):
    with api.Stack() as stack:
        empty = api.QT_SP(stack)
        parked = parked_thread(api, stack)
    stack = api.Stack()
    prepared = thread(api, pytest.fail, storage=stack)
    stack.close()
    stack.close()
    with pytest.raises(ValueError, match="closed"):
        api.QT_ARGS(empty, None, None, None, pytest.fail)
    for sp in (parked, prepared):
        with pytest.raises(qt.SwitchError, match="closed"):
            api.QT_BLOCK(hand_over, None, None, sp)


def test_helper_that_raises_does_so_in_the_resumed_thread(api):
    def only(u, t, userf):
        with pytest.raises(ZeroDivisionError):
            api.QT_BLOCK(keep, box, None, box.pop())
        api.QT_ABORT(lambda *_: "survived", None, None, box.pop())

    box = []
    api.QT_BLOCK(keep, box, None, thread(api, only))
    assert api.QT_BLOCK(lambda old, *_: box.append(old) or 1 / 0, 0, 0, box.pop()) == "survived"


def test_helper_that_raises_ends_a_new_thread_and_leaves_the_others(api):
    other = parked_thread(api)
    with pytest.raises(ZeroDivisionError):
        api.QT_BLOCK(lambda *_: 1 / 0, None, None, thread(api, pytest.fail))
    assert_usable(api, other)


def test_helper_must_be_callable(api):
    sp = parked_thread(api)
    with pytest.raises(TypeError, match="helper must be callable"):
        api.QT_BLOCK(None, None, None, sp)
    assert_usable(api, sp)


def test_only_or_cleanup_that_returns_is_an_error(api):
    other = parked_thread(api)
    with pytest.raises(qt.SwitchError, match=r"`only` .* returned; it must end in QT_ABORT"):
        api.QT_BLOCK(hand_over, None, None, thread(api, lambda *_: None))
    sp = api.QT_VARGS(api.QT_SP(api.Stack()), (), None, None, int, lambda *_: None)
    with pytest.raises(qt.SwitchError, match=r"`cleanup` .* returned"):
        api.QT_BLOCK(hand_over, None, None, sp)
    assert_usable(api, other)


def test_error_in_a_thread_passes_over_the_thread_that_made_it(api):
    def maker(u, t, userf):
        api.QT_BLOCK(keep, box, None, thread(api, lambda *_: 1 / 0))
        api.QT_ABORT(lambda *_: "still here", None, None, box.pop())

    box = []
    with pytest.raises(ZeroDivisionError):
        api.QT_BLOCK(hand_over, None, None, thread(api, maker))
    assert api.QT_BLOCK(keep, box, None, box.pop()) == "still here"
