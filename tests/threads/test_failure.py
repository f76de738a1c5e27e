"""Cancellation, time limits and groups."""

import pytest

from qt import threads
from tests.support import outcome
from tests.threads.support import asleep, in_run

leaks = pytest.mark.leaks
either_kind = pytest.mark.parametrize("bound", [False, True], ids=["hosted", "bound"])
HOUR = 3600


def held(lock, method="acquire"):
    getattr(lock, method)()
    return lock


def wait_on_condition():
    with (condition := threads.Condition()):
        condition.wait()


def receive_from_socket():
    first, second = threads.Socket.pair()
    with first, second:
        first.recv(1)


def yield_for_ever():
    while True:
        threads.yield_now()


def wait_in_group():
    with threads.Group() as group:
        group.spawn(threads.sleep, HOUR)


WAITS = {
    "sleep": lambda: threads.sleep(HOUR),
    "yield": yield_for_ever,
    "join": lambda: threads.spawn(threads.sleep, HOUR, daemon=True).join(),
    "lock": lambda: held(threads.Lock()).acquire(),
    "rwlock": lambda: held(threads.RWLock(), "acquire_read").acquire_write(),
    "condition": wait_on_condition,
    "semaphore": lambda: threads.Semaphore(0).acquire(timeout=HOUR),
    "event": lambda: threads.Event().wait(),
    "send": lambda: threads.Channel().send([]),
    "recv": lambda: threads.Channel().recv(),
    "select": lambda: threads.select(threads.Channel(), (threads.Channel(), [])),
    "socket": receive_from_socket,
    "group": wait_in_group,
}
each_wait = pytest.mark.parametrize("wait", WAITS.values(), ids=WAITS)


def sleeper(trace):
    try:
        threads.sleep(HOUR)
    finally:
        threads.sleep(0.0001)
        trace.append("cleaned up")


def fail(exception):
    threads.yield_now()
    raise exception


@leaks
@either_kind
@each_wait
@in_run
def test_cancellation_ends_any_wait_and_runs_finally(wait, bound):
    started, trace = threads.Event(), []

    def body():
        try:
            started.set()
            wait()
        finally:
            threads.sleep(0.0001)
            trace.append("finally")

    thread = threads.spawn(body, bound=bound)
    started.wait()
    thread.cancel()
    assert outcome(thread.join) is threads.Cancelled and trace == ["finally"]


@leaks
@either_kind
@each_wait
@in_run
def test_a_timeout_ends_any_wait(wait, bound):
    def body():
        with threads.timeout(0.001):
            wait()

    assert outcome(threads.spawn(body, bound=bound).join) is TimeoutError


@leaks
@in_run
def test_a_thread_cancelled_before_its_start_never_runs():
    trace = []
    thread = threads.spawn(trace.append, 1)
    thread.cancel()
    assert outcome(thread.join) is threads.Cancelled and not trace


@in_run
def test_two_cancellations_before_delivery_are_one():
    trace = []
    thread = asleep(threads.spawn(sleeper, trace))
    thread.cancel()
    thread.cancel()
    assert outcome(thread.join) is threads.Cancelled and trace == ["cleaned up"]


@leaks
def test_when_main_fails_the_rest_are_cancelled():
    trace = []

    def main():
        asleep(threads.spawn(sleeper, trace))
        asleep(threads.spawn(sleeper, trace, bound=True)).stop()
        raise KeyError

    assert outcome(threads.run, main) is KeyError and trace == ["cleaned up"] * 2


@leaks
@in_run
def test_only_the_timeout_that_expired_raises():
    with threads.timeout(HOUR) as outer, threads.timeout(None):
        with pytest.raises(TimeoutError), threads.timeout(0) as inner:
            threads.sleep(HOUR)
        threads.sleep(0.0001)
    assert inner.expired and not outer.expired

    with pytest.raises(TimeoutError), threads.timeout(0.001) as outer, threads.timeout(HOUR):
        while True:
            try:  # noqa: SIM105
                threads.Channel().recv(timeout=0.0001)
            except TimeoutError:
                pass
    assert outer.expired and outcome(outer.__enter__) is RuntimeError


def test_a_timeout_works_on_an_ordinary_os_thread():
    with pytest.raises(TimeoutError), threads.timeout(0.001):
        threads.Event().wait()
    assert outcome(threads.timeout, float("nan")) is ValueError


@leaks
@in_run
def test_a_group_waits_for_its_children_and_theirs():
    trace = []
    with threads.Group() as group:
        group.spawn(lambda: (threads.sleep(0.001), group.spawn(trace.append, 1)), bound=True)
        group.spawn(threads.sleep, HOUR).cancel()
    assert trace == [1] and outcome(group.spawn, print) is RuntimeError


@leaks
@either_kind
@in_run
def test_a_failure_cancels_the_other_children_and_the_block(bound):
    trace = []

    def fail_in_cleanup():
        try:
            threads.sleep(HOUR)
        finally:
            raise IndexError

    with pytest.raises(ExceptionGroup) as caught, threads.Group() as group:
        asleep(group.spawn(sleeper, trace, bound=bound))
        asleep(group.spawn(fail_in_cleanup))
        group.spawn(fail, KeyError(), bound=bound)
        sleeper(trace)
    assert [type(error) for error in caught.value.exceptions] == [KeyError, IndexError]
    assert trace == ["cleaned up"] * 2
    threads.sleep(0.0001)


@leaks
@in_run
def test_a_failure_of_the_block_is_part_of_the_group():
    trace = []
    with pytest.raises(ExceptionGroup) as caught, threads.Group() as group:
        asleep(group.spawn(sleeper, trace))
        raise KeyError
    assert len(caught.value.exceptions) == 1 and trace == ["cleaned up"]

    with pytest.raises(ExceptionGroup) as caught, threads.Group() as group:
        group.spawn(fail, KeyError()).join()
    assert len(caught.value.exceptions) == 1


@leaks
@in_run
def test_cancelling_a_group_raises_nothing_outside_it():
    trace = []
    with threads.Group() as group:
        asleep(group.spawn(sleeper, trace))
        group.spawn(group.cancel)
        threads.sleep(HOUR)
    with threads.Group() as group:
        group.cancel()
        group.spawn(trace.append, "never")
    threads.sleep(0.0001)
    assert trace == ["cleaned up"]


@leaks
@in_run
def test_a_cancellation_survives_a_group_that_fails():
    def fail_in_cleanup():
        try:
            threads.sleep(HOUR)
        finally:
            raise KeyError

    def body():
        with pytest.raises(ExceptionGroup), threads.Group() as group:
            group.spawn(fail_in_cleanup)
        threads.sleep(HOUR)

    thread = asleep(threads.spawn(body))
    thread.cancel()
    assert outcome(thread.join) is threads.Cancelled

    with pytest.raises(ExceptionGroup), threads.timeout(0.001), threads.Group() as group:
        group.spawn(fail_in_cleanup)
        threads.yield_now()
    threads.sleep(0.0001)


@leaks
@in_run
def test_a_failure_in_an_outer_group_unwinds_an_inner_one():
    trace = []
    with pytest.raises(ExceptionGroup) as caught, threads.Group() as outer:
        with threads.Group() as inner:
            asleep(inner.spawn(sleeper, trace))
            outer.spawn(fail, KeyError())
        trace.append("went on")
    assert type(caught.value.exceptions[0]) is KeyError and trace == ["cleaned up"]


@leaks
@either_kind
@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit])
def test_an_exit_in_any_thread_is_raised_in_main(kind, bound):
    trace = []

    def main():
        with threads.Group() as group:
            asleep(group.spawn(sleeper, trace))
            group.spawn(fail, kind(), bound=bound)

    assert outcome(threads.run, main) is kind and trace == ["cleaned up"]
    assert outcome(threads.run, lambda: threads.spawn(fail, kind(), bound=bound)) is kind
    assert threads.run(lambda: outcome(threads.spawn(fail, kind()).join)) is kind
