"""Starting, scheduling and ending Python threads."""

import contextvars
import gc
import itertools
import threading
import weakref

import pytest

import qt
from qt import threads
from tests.support import on_thread, outcome, unraisable
from tests.threads.support import asleep, check_script, in_run, until

leaks = pytest.mark.leaks
either_kind = pytest.mark.parametrize("bound", [False, True], ids=["hosted", "bound"])


def take_turns(trace, letter):
    for _ in range(3):
        trace.append(letter)
        threads.yield_now()


@leaks
def test_run_returns_the_result_or_raises_the_exception_of_main():
    assert threads.run(divmod, 7, 2) == (3, 1)
    with pytest.raises(ZeroDivisionError):
        threads.run(divmod, 7, 0)


@leaks
@either_kind
@in_run
def test_every_join_gives_the_result_or_the_exception(bound):
    good, bad = threads.spawn(divmod, 7, 2, bound=bound), threads.spawn(divmod, 7, 0, bound=bound)
    for _ in range(2):
        assert (good.join(), outcome(bad.join)) == ((3, 1), ZeroDivisionError)


@leaks
def test_run_waits_for_threads_and_cancels_daemons():
    trace = []

    def daemon():
        try:
            threads.Event().wait()
        finally:
            threads.spawn(threads.sleep, 1000)
            trace.append(threads.spawn(str, "daemon").join())

    def main():
        threads.spawn(daemon, daemon=True)
        threads.spawn(lambda: (threads.sleep(0.001), trace.append("thread")))

    threads.run(main)
    assert trace == ["thread", "daemon"]


@in_run
def test_priorities_go_first_and_equals_take_turns():
    trace = []
    priorities = {"z": -32, "a": 1, "b": 1, "H": 31}
    spawned = [threads.spawn(take_turns, trace, k, priority=v) for k, v in priorities.items()]
    threads.yield_now()
    assert "".join(trace) == "HHHababab"
    threads.current().priority = -32
    threads.yield_now()
    assert "".join(trace) == "HHHabababz"
    assert [thread.priority for thread in spawned] == list(priorities.values())


@leaks
@in_run
def test_a_thread_passes_through_five_states():
    event = threads.Event()
    thread = threads.spawn(event.wait, name="waiter")
    states = [threads.current().state, thread.state]
    for step in (lambda: None, thread.stop, event.set, thread.resume):
        step()
        threads.yield_now()
        states.append(thread.state)
    assert states == ["active", "runnable", "sleeping", "stopped", "stopped", "zombie"]
    assert (thread.name, repr(thread)) == ("waiter", "<Thread 'waiter'>")


@either_kind
@in_run
def test_a_thread_can_stop_itself_and_cancel_resumes_it(bound):
    trace = []

    def body():
        for step in range(3):
            trace.append(step)
            threads.current().stop()

    thread = threads.spawn(body, bound=bound)
    for expected, action in (([0], thread.resume), ([0, 1], thread.cancel)):
        until(lambda: thread.state == "stopped" and len(trace) == len(expected))  # noqa: B023
        assert outcome(thread.join, 0.001) is TimeoutError
        assert trace == expected
        action()
    assert outcome(thread.join) is threads.Cancelled


def test_a_handle_outlives_its_run():
    thread = threads.run(threads.spawn, str, 5)
    for method in (thread.cancel, thread.stop, thread.resume):
        method()
    assert (thread.state, thread.join()) == ("zombie", "5")


@in_run
def test_only_a_bound_thread_leaves_the_os_thread_of_run():
    def bound():
        return threading.get_ident(), threads.spawn(threading.get_ident).join()

    own, childs = threads.spawn(bound, bound=True, stack_size=1 << 20).join()
    assert own != childs == threading.get_ident()


def test_several_os_threads_can_each_call_run():
    there, back = threads.Channel(), threads.Channel()

    def echo():
        for value in there:
            back.send(value)

    def ask():
        answers = [there.send(i) or back.recv() for i in range(200)]
        there.close()
        return answers

    other = threading.Thread(target=threads.run, args=(echo,))
    other.start()
    assert on_thread(threads.run, ask) == list(range(200))
    other.join()


@leaks
@either_kind
@in_run
def test_context_is_copied_and_locals_are_separate(bound):
    class Value:
        pass

    variable, local = contextvars.ContextVar("variable"), threads.local()

    def child():
        assert variable.get() == "parent" and not hasattr(local, "value")
        variable.set("child")
        local.value = Value()
        return weakref.ref(local.value)

    variable.set("parent")
    local.value = 1
    thread = threads.spawn(child, bound=bound)
    variable.set("later")
    assert (thread.join()(), variable.get(), local.value) == (None, "later", 1)
    del local.value
    assert outcome(delattr, local, "value") is AttributeError


@leaks
@in_run
def test_dropping_a_local_drops_its_values_in_every_thread():
    def keep():
        held[0].value = value = set()
        values.append(weakref.ref(value))
        del value
        done.wait()

    held, other, values, done = [threads.local()], threads.local(), [], threads.Event()
    other.value = 1
    for _ in range(2):
        asleep(threads.spawn(keep))
    assert [value() for value in values] == [set(), set()]
    held.clear()
    done.set()
    assert [value() for value in values] == [None, None] and other.value == 1
    with pytest.raises(AttributeError, match="this thread has not set 'value'"):
        threads.local().value  # noqa: B018


def shuffled(seed):
    def main():
        for letter in "abcde":
            threads.spawn(take_turns, trace, letter)

    trace = []
    threads.run(main, seed=seed)
    return "".join(trace)


def test_a_seed_gives_one_order(monkeypatch):
    orders = [shuffled(seed) for seed in range(10)]
    assert orders == [shuffled(seed) for seed in range(10)]
    assert len({*orders, shuffled(None)}) == 11
    assert shuffled(None) == "abcde" * 3
    monkeypatch.setenv("QUICKTHREADS_SEED", "3")
    assert shuffled(None) == orders[3]


@in_run
def test_a_burst_of_threads_shares_a_few_stacks():
    before = qt.lib.qt_stack_stats().in_use
    spawned = [threads.spawn(lambda: qt.lib.qt_stack_stats().in_use) for _ in range(2000)]
    assert max(thread.join() for thread in spawned) <= before + 2


@pytest.mark.once
@in_run
def test_short_threads_in_a_row_share_a_fiber():
    spawned = [threads.spawn(lambda: id(qt.current())) for _ in range(100)]
    fibers = [thread.join() for thread in spawned]
    assert any(one == other for one, other in itertools.pairwise(fibers))


@leaks
def test_misuse_is_an_error():
    def main():
        for error, options in [
            (ValueError, {"priority": 32}),
            (ValueError, {"priority": -(10**30)}),
            (TypeError, {"priority": 1.5}),
            (TypeError, {"name": 5}),
            (ValueError, {"stack_size": 1}),
            (TypeError, {"colour": 1}),
        ]:
            with pytest.raises(error):
                threads.spawn(print, **options)
        assert outcome(threads.spawn, 5) is outcome(threads.spawn) is TypeError
        assert outcome(threads.run, print) is outcome(threads.current().join) is RuntimeError
        assert outcome(threads.sleep, -1) is outcome(threads.sleep, float("nan")) is ValueError
        assert outcome(threads.sleep, None) is outcome(threads.Thread) is TypeError

    threads.run(main)
    assert outcome(threads.spawn, print) is outcome(threads.current().stop) is RuntimeError
    assert outcome(threads.run, 5) is TypeError
    with pytest.raises(ValueError, match="workers"):
        threads.run(print, workers=0)


@in_run
def test_a_long_chain_of_results_is_freed():
    link = None
    for _ in range(30_000):
        link = threads.spawn(lambda inner: inner, link)
    link.join()
    del link


def test_no_memory_for_a_stack_fails_only_that_thread():
    check_script("""
        import resource
        with open("/proc/self/statm") as statm:
            limit = int(statm.read().split()[0]) * resource.getpagesize() + (8 << 30)
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        def main():
            try:
                threads.spawn(print, stack_size=32 << 30).join()
            except MemoryError:
                return threads.spawn(int, "1").join()
        assert threads.run(main) == 1
    """)


# Fibers.


@leaks
@in_run
def test_a_thread_can_block_inside_a_fiber():
    channel = threads.Channel()
    thread = threads.spawn(
        lambda: qt.Fiber(channel.recv).switch() + qt.Fiber(channel.recv).switch()
    )
    channel.send(1)
    qt.Fiber(channel.send).switch(2)
    assert thread.join() == 3


@leaks
@in_run
def test_threads_that_run_in_a_row_share_nothing():
    variable, seen = contextvars.ContextVar("variable"), []

    def body(number, keep):
        assert variable.get(None) is None and qt.current().name == f"t{number}"
        variable.set(number)
        seen.append(keep(qt.current()))

    keepers = [id, lambda fiber: fiber, id, weakref.ref, lambda fiber: fiber, id]
    for thread in [threads.spawn(body, i, keep, name=f"t{i}") for i, keep in enumerate(keepers)]:
        thread.join()
    assert seen[1].dead and seen[4].dead and seen[1] is not seen[4] and seen[3]() is None


@leaks
def test_run_works_inside_a_fiber():
    assert qt.Fiber(threads.run).switch(lambda: threads.spawn(int, "4").join()) == 4


@leaks
@in_run
def test_a_waiting_thread_refuses_other_wake_ups():
    channel, fibers = threads.Channel(), []
    thread = asleep(threads.spawn(lambda: fibers.append(qt.current()) or channel.recv()))
    for fiber in (fibers[0], qt.current().parent):
        assert outcome(fiber.switch) is outcome(fiber.throw, KeyError) is qt.SwitchError
    assert outcome(fibers[0].close) is qt.SwitchError
    channel.send("intact")
    assert thread.join() == "intact"


@leaks
@in_run
def test_a_thread_whose_function_is_finished_by_another_ends_at_its_own_turn():
    event, fibers = threads.Event(), []

    def body():
        fibers.append(qt.current())
        return qt.Fiber(event.wait).switch(), outcome(threads.sleep, 1000)

    thread = asleep(threads.spawn(body))
    assert outcome(fibers[0].switch, "early") is qt.SwitchError
    assert thread.state == "sleeping"
    event.set()
    assert thread.join() == ("early", RuntimeError)


@leaks
@in_run
def test_code_between_turns_can_wake_but_not_block():
    event, outcomes = threads.Event(), []

    class Result:
        def __del__(self):
            outcomes.append(outcome(threads.sleep, 1000))
            event.set()

    threads.spawn(Result)
    event.wait()
    assert outcomes == [RuntimeError]


def test_waits_leave_sealed_stacks_alone():
    source = """
        def main():
            a, b = threads.Channel(), threads.Channel()
            receivers = [threads.spawn(a.recv, 100), threads.spawn(threads.select, a, b)]
            threads.yield_now()
            a.send(1)
            b.send(2)
            return [thread.join() for thread in receivers]
        assert qt.Fiber(threads.run).switch(main) == [1, (1, 2)]
    """
    check_script(source, env={"QUICKTHREADS_CHECK": "1"})


def test_a_thread_with_a_damaged_stack_fails_and_the_rest_go_on():
    source = """
        def main():
            event, fibers = threads.Event(), []
            thread = threads.spawn(lambda: fibers.append(qt.current()) or event.wait(100))
            threads.yield_now()
            ctypes.c_ubyte.from_address(fibers[0].sp + 64).value ^= 1
            event.set()
            try:
                thread.join()
            except RuntimeError as error:
                return error.victim is fibers[0]
        assert threads.run(main)
    """
    check_script(source, env={"QUICKTHREADS_CHECK": "1"})


# Exceptions that nobody joins.


@leaks
@either_kind
def test_an_exception_that_nobody_joins_is_reported_once(bound):
    def main():
        threads.spawn(int, "dropped", bound=bound)
        outcome(threads.spawn(int, "joined", bound=bound).join)
        threads.spawn(threads.sleep, 1000, bound=bound).cancel()
        return threads.spawn(int, "kept", bound=bound)

    with unraisable() as messages:
        kept = threads.run(main)
        reported = sorted(message.split()[-1] for message in messages)
        del kept
        gc.collect()
    assert reported == ["'dropped'", "'kept'"] and len(messages) == 2
