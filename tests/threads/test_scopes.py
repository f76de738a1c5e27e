"""No scope loses an interruption that is not its own."""

import contextlib
import itertools
import signal

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from qt import threads
from tests.support import outcome
from tests.threads.support import asleep, check_script, in_run
from tests.toolchain import ROOT

pytestmark = pytest.mark.leaks


def wait_in_finally():
    try:
        threads.sleep(60)
    finally:
        threads.sleep(60)


def timeout_around_finally():
    with contextlib.suppress(TimeoutError), threads.timeout(0.03):
        wait_in_finally()


def timeout_inside_finally():
    with contextlib.suppress(TimeoutError):
        try:
            threads.sleep(60)
        finally:
            with threads.timeout(0.001):
                threads.sleep(60)


def group_cancelled_in_finally():
    with threads.Group() as group:
        try:
            threads.sleep(60)
        finally:
            group.cancel()
            threads.sleep(60)


def child_fails_during_finally():
    with contextlib.suppress(ExceptionGroup), threads.Group() as group:
        try:
            threads.sleep(60)
        finally:
            group.spawn(int, "not a number")
            threads.sleep(60)


WAYS = [
    timeout_around_finally,
    timeout_inside_finally,
    group_cancelled_in_finally,
    child_fails_during_finally,
]


def retry(attempt):
    for _ in range(2):
        attempt()
        threads.yield_now()
    return "lost"


@pytest.mark.parametrize("attempt", WAYS)
@in_run
def test_cancellation_outlives_an_inner_scope(attempt):
    thread = threads.spawn(retry, attempt)
    threads.yield_now()
    thread.cancel()
    assert outcome(thread.join, 10) is threads.Cancelled


@pytest.mark.parametrize("attempt", WAYS)
@in_run
def test_outer_timeout_outlives_an_inner_scope(attempt):
    with pytest.raises(TimeoutError, match="after 0 s"), threads.timeout(0):
        retry(attempt)


@pytest.mark.parametrize("attempt", WAYS)
def test_ctrl_c_outlives_an_inner_scope(attempt):
    def main():
        threads.spawn(signal.raise_signal, signal.SIGINT)
        return retry(attempt)

    assert outcome(threads.run, main) is KeyboardInterrupt


@in_run
def test_cancellation_that_was_caught_stays_caught_after_a_timeout_in_its_handler():
    def worker():
        try:
            threads.sleep(60)
        except threads.Cancelled:
            with contextlib.suppress(TimeoutError), threads.timeout(0):
                threads.sleep(60)
        threads.sleep(0.001)
        return "went on"

    thread = asleep(threads.spawn(worker))
    thread.cancel()
    assert thread.join() == "went on"


@in_run
def test_shield_holds_a_cancellation_for_the_first_wait_after_it():
    def worker():
        with threads.shield():
            log.append(event.wait())
            with pytest.raises(TimeoutError), threads.timeout(0.001):
                threads.sleep(60)
        log.append("left")
        threads.yield_now()

    log, event = [], threads.Event()
    thread = asleep(threads.spawn(worker))
    thread.cancel()
    thread.cancel()
    threads.sleep(0.002)
    event.set()
    assert (outcome(thread.join), log) == (threads.Cancelled, [True, "left"])


def test_shield_does_not_hold_ctrl_c():
    def main():
        with threads.shield():
            threads.spawn(signal.raise_signal, signal.SIGINT)
            threads.sleep(60)

    assert outcome(threads.run, main) is KeyboardInterrupt


@pytest.mark.parametrize("lengths", [*itertools.permutations([0, 60, 600])], ids=str)
@pytest.mark.parametrize("left", range(3))
@in_run
def test_timeouts_can_end_in_any_order(lengths, left):
    scopes = [threads.timeout(seconds).__enter__() for seconds in lengths]
    scopes[left].__exit__(None, None, None)
    assert outcome(threads.yield_now) is (threads.Cancelled if lengths[left] else None)
    due = [lengths[left] != 0 and seconds == 0 for seconds in lengths]
    assert [scope.expired for scope in scopes] == due
    for scope in scopes:
        scope.__exit__(None, None, None)
    assert not threads.current()._scopes


def test_join_names_the_thread_that_was_cancelled():
    def main():
        worker = asleep(threads.spawn(threads.sleep, 60, name="worker"))
        worker.cancel()
        threads.spawn(worker.join, name="middle").join()

    with pytest.raises(threads.Cancelled, match=r"^<Thread 'worker'> was cancelled$"):
        threads.run(main)


def test_group_says_that_it_has_not_been_entered():
    with pytest.raises(RuntimeError, match="only once it has been entered"):
        threads.Group().spawn(int)


# Random nestings. A program is a list of statements. ("wait", n) first interrupts the n-th of the
# thread and the scopes that it is in, if there are that many.

statements = st.recursive(
    st.lists(st.tuples(st.just("wait"), st.integers(0, 5)), max_size=2),
    lambda block: st.lists(
        st.tuples(st.just("wait"), st.integers(0, 5))
        | st.tuples(st.sampled_from(["timeout", "group", "shield"]), block)
        | st.tuples(st.just("finally"), block, block),
        max_size=3,
    ),
    max_leaves=14,
)


class Interrupted(Exception):
    """Its arguments are the scopes whose interruptions are under way, the latest first."""


class Scope:
    def __init__(self, kind, shields):
        self.kind, self.shields, self.fired = kind, shields, False


class Model:
    def __init__(self):
        self.trace, self.due, self.scopes, self.shields = [], [], [Scope("thread", 0)], 0

    def wait(self, number):
        for scope in self.scopes[number : number + 1]:
            if not scope.fired:
                scope.fired = True
                self.due.append(scope)
        exposed = [scope for scope in self.due if scope.shields >= self.shields]
        if exposed:
            first = min(exposed, key=lambda scope: scope.kind == "timeout")
            self.due.remove(first)
            raise Interrupted(first)

    def in_scope(self, kind, block, path):
        self.scopes.append(scope := Scope(kind, self.shields))
        try:
            self.run(block, path)
        except Interrupted as interrupted:
            if others := [one for one in interrupted.args if one is not scope]:
                raise Interrupted(*others) from None
        finally:
            self.scopes.pop()
            self.due = [one for one in self.due if one is not scope]

    def run(self, program, path=()):
        for index, (kind, *parts) in enumerate(program):
            here = (*path, index)
            if kind == "wait":
                self.wait(*parts)
            elif kind == "shield":
                self.shields += 1
                try:
                    self.run(*parts, here)
                finally:
                    self.shields -= 1
            elif kind == "finally":
                under_way = ()
                for part, block in enumerate(parts):
                    try:
                        self.run(block, (*here, part))
                    except Interrupted as interrupted:
                        under_way = interrupted.args + under_way
                if under_way:
                    raise Interrupted(*under_way)
            else:
                self.in_scope(kind, *parts, here)
            self.trace.append(here)


class Real:
    def __init__(self):
        self.trace, self.triggers, self.fired = [], [threads.current().cancel], []

    def expire(self, scope):
        scope._deadline = len(self.fired)  # long ago, and in order
        threads.current()._scopes.sort(key=lambda each: each._deadline)
        with threads.timeout(1000):  # whose end finds the earliest deadline anew
            pass

    def inside(self, trigger, block, path):
        self.triggers.append(trigger)
        try:
            self.run(block, path)
        finally:
            self.triggers.pop()

    def run(self, program, path=()):
        for index, (kind, *parts) in enumerate(program):
            here = (*path, index)
            if kind == "wait":
                for trigger in self.triggers[parts[0] : parts[0] + 1]:
                    if not any(trigger is earlier for earlier in self.fired):
                        self.fired.append(trigger)
                        trigger()
                threads.yield_now()
            elif kind == "shield":
                with threads.shield():
                    self.run(*parts, here)
            elif kind == "finally":
                try:
                    self.run(parts[0], (*here, 0))
                finally:
                    self.run(parts[1], (*here, 1))
            elif kind == "group":
                with threads.Group() as group:
                    self.inside(group.cancel, *parts, here)
            else:
                with contextlib.suppress(TimeoutError), threads.timeout(1000) as scope:
                    self.inside(lambda scope=scope: self.expire(scope), *parts, here)
            self.trace.append(here)


@settings(max_examples=max(500, settings().max_examples))
@given(statements)
@example(
    [
        (
            "timeout",
            [("group", [("finally", [("wait", 0)], [("finally", [("wait", 1)], [("wait", 2)])])])],
        )
    ]
)
def check_nesting(program):
    def main():
        real = Real()
        return outcome(real.run, program) is threads.Cancelled, real.trace

    model = Model()
    assert threads.run(main) == (outcome(model.run, program) is Interrupted, model.trace)


def test_random_nestings_do_what_a_model_does():
    check_script(
        "from tests.threads.test_scopes import check_nesting; check_nesting()",
        env={"PYTHONPATH": str(ROOT)},
    )
