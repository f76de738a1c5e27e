"""Safepoints, engines, stopping the world and message boxes."""

import ctypes
import signal
import threading
from collections import Counter

import pytest

import qt
from qt import services, threads
from qt.services import Engine, call_on_worker, safepoint, stop_world
from tests.support import on_thread, outcome
from tests.threads.support import asleep, check_script, in_run, until


@pytest.fixture(autouse=True)
def default_preemption():
    yield
    services.set_preemption()


# Preemption.


@pytest.mark.leaks
@in_run
def test_only_a_higher_thread_displaces_at_a_safepoint():
    trail = []
    for priority in -1, 0, 1:
        threads.spawn(trail.append, priority, priority=priority)
    services.set_preemption(by_priority=False)
    safepoint()
    assert trail == []
    services.set_preemption()
    safepoint()
    assert trail[0] == 1 and -1 not in trail


@in_run
def test_a_safepoint_keeps_the_turn_from_equals():
    other = threads.spawn(int)
    for _ in range(1000):
        safepoint()
    assert other.state == "runnable"


@in_run
def test_a_sleeper_displaces_a_hog_which_can_be_cancelled_at_a_safepoint():
    def hog():
        while True:
            safepoint()

    thread = threads.spawn(hog, priority=-1)
    threads.sleep(0.001)
    thread.cancel()
    assert outcome(thread.join) is threads.Cancelled


@in_run
def test_slices_rotate_equals():
    services.set_preemption(time_slice=0.0005)
    turns = [None]

    def hog(name):
        while len(turns) < 10:
            if turns[-1] != name:
                turns.append(name)
            safepoint()

    for thread in [threads.spawn(hog, name) for name in "abc"]:
        thread.join()
    assert turns[1:] == list("abcabcabc")


# Engines.


def compete(*tenants, step=safepoint, total=20_000):
    """Each tenant is an engine and its number of threads. Returns their shares of the steps."""
    steps, absent = Counter(), [sum(count for _, count in tenants)]

    def work(index):
        absent[0] -= 1
        while steps.total() < total:
            steps[index] += not absent[0]
            step()

    def move_in(index, count):
        for thread in [threads.spawn(work, index) for _ in range(count)]:
            thread.join()

    for thread in [engine.spawn(move_in, i, n) for i, (engine, n) in enumerate(tenants)]:
        thread.join()
    return pytest.approx([steps[i] / total for i in range(len(tenants))], abs=0.02)


@pytest.mark.leaks
@pytest.mark.parametrize("step", [safepoint, threads.yield_now])
@in_run
def test_one_thread_and_ten_each_get_half(step):
    assert compete((Engine(steps=50), 1), (Engine(steps=50), 10), step=step) == [0.5, 0.5]


@in_run
def test_inner_engines_divide_their_parents_share_by_budget():
    parent = Engine(steps=40)
    inner = [Engine(steps=steps, parent=parent) for steps in (30, 10)]
    assert compete((Engine(steps=40), 3), (inner[0], 1), (inner[1], 5)) == [0.5, 0.375, 0.125]
    assert parent.used == inner[0].used + inner[1].used > 10_000


@in_run
def test_time_budgets_end_turns_too():
    engines = Engine(0.0001), Engine(0.0001)
    compete((engines[0], 1), (engines[1], 10), total=100)  # which starts once all have had a turn
    assert all(engine.used > 0 for engine in engines)


@pytest.mark.leaks
@in_run
def test_an_engine_outlives_failures_cancellations_and_stops():
    engine = Engine(steps=3)

    def hog():
        while True:
            safepoint()

    stopped, failing, unstarted = engine.spawn(hog), engine.spawn(int, "x"), engine.spawn(hog)
    unstarted.cancel()
    assert (outcome(failing.join), outcome(unstarted.join)) == (ValueError, threads.Cancelled)
    stopped.stop()
    engine.enter()
    child = threads.spawn(hog)
    child.cancel()
    assert outcome(child.join) is threads.Cancelled
    assert threads.spawn(threads.sleep, 0.001).join() is None
    engine.leave()
    stopped.cancel()
    assert outcome(stopped.join) is threads.Cancelled


@pytest.mark.parametrize("woken_from_outside", [False, True])
@in_run
def test_an_engine_has_the_priority_of_its_highest_runnable_thread(woken_from_outside):
    engine, gate, steps = Engine(steps=10), threads.Event(), []

    def work(name):
        for _ in range(100):
            steps.append(name)
            safepoint()

    high = asleep(engine.spawn(lambda: (gate.wait(), work("high")), priority=10))
    low = engine.spawn(lambda: [work("low") for _ in range(10**9)], priority=-1, daemon=True)
    until(lambda: "low" in steps)
    steps.clear()
    on_thread(gate.set) if woken_from_outside else gate.set()
    safepoint()
    assert high.state == "zombie" and low.state == "runnable"
    assert steps.count("high") == 100 and 90 <= steps.count("low") <= 120


def test_an_engine_can_have_threads_of_two_runs_and_of_c(c):
    engine, trail = Engine(steps=2), []

    def work(name):
        engine.enter()
        for _ in range(100):
            trail.append(name)
            threading.Event().wait(0.00001)  # lets go of the GIL, but not of the engine
            trail.append(name)
            safepoint()

    def main():
        native = threads.spawn_native(c.take_100_steps_in, engine.pointer)
        work("a")
        native.join()

    other = threading.Thread(target=threads.run, args=(work, "b"))
    other.start()
    threads.run(main)
    other.join()
    assert trail[::2] == trail[1::2] and engine.used >= 300


def test_an_engine_works_in_the_child_of_a_fork():
    check_script("""
        from qt.services import Engine, safepoint
        def hog():
            while True:
                safepoint()
        def main():
            Engine(steps=5).enter()
            hogs = [threads.spawn(hog, daemon=True) for _ in range(3)]
            threads.yield_now()
            if not (child := os.fork()):
                threads.spawn(hog, daemon=True)
                for _ in range(100):
                    safepoint()
                os._exit(threads.spawn(int, "7").join())
            assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
        threads.run(main)
    """)


def test_misuse_of_an_engine_is_an_exception():
    assert outcome(Engine) is outcome(lambda: Engine(1, steps=1)) is TypeError
    assert outcome(lambda: Engine(1, parent=3)) is outcome(Engine(1).spawn, 3) is TypeError
    for budget in 0, -1, float("nan"), float("inf"):
        assert outcome(Engine, budget) is ValueError
    assert outcome(lambda: Engine(steps=0)) is ValueError
    assert outcome(lambda: Engine(steps=1, parent=Engine(1))) is ValueError
    assert outcome(Engine(1).enter) is RuntimeError
    assert outcome(lambda: services.set_preemption(time_slice=0)) is ValueError


# Stopping the world.


@in_run
def test_c_threads_freeze_and_their_stacks_are_listed(c):
    counter = ctypes.c_int64()
    thread = threads.spawn_native(c.count_at_safepoints, ctypes.addressof(counter))
    until(lambda: counter.value)
    with stop_world() as world:
        before = counter.value
        with stop_world(timeout=0):
            pass
        threads.sleep(0.002)
        (stack,) = (stack for stack in world.stacks() if stack.thread is thread)
        live = (ctypes.c_ubyte * (stack.high - stack.low)).from_address(stack.low)
        assert b"rekram" in bytes(list(live))  # memcpy would trip on a sanitizer's red zones
        assert ctypes.addressof(counter) in stack.words
        assert on_thread(outcome, stop_world(0.001).__enter__) is TimeoutError
        assert on_thread(outcome, world.__exit__) is RuntimeError
        assert outcome(world.__enter__) is RuntimeError
        assert outcome(call_on_worker, 0, c.tell_worker) is RuntimeError
        assert counter.value == before
    until(lambda: counter.value > before)
    assert outcome(world.stacks) is outcome(world.__exit__) is RuntimeError
    thread.cancel()
    thread.join()


@in_run
def test_a_stop_that_cannot_finish_times_out_or_is_interrupted(c):
    counter = ctypes.c_int64()
    thread = threads.spawn_native(c.count_without_safepoints, ctypes.addressof(counter))
    until(lambda: counter.value)
    assert outcome(stop_world(0.001).__enter__) is TimeoutError
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.01)
            stop_world().__enter__()
    finally:
        signal.signal(signal.SIGALRM, before)
    thread.cancel()
    thread.join()


@pytest.mark.leaks
@in_run
def test_the_stops_of_python_threads_take_turns():
    trail = []

    def collect(name):
        with stop_world(), stop_world():
            trail.append(name)
            threads.sleep(0.001)
            trail.append(name)

    for thread in [threads.spawn(collect, name, bound=name == 2) for name in range(4)]:
        thread.join()
    assert trail[::2] == trail[1::2] and len(trail) == 8
    with stop_world():
        assert threads.spawn(outcome, stop_world(0.001).__enter__).join() is TimeoutError
        rival = asleep(threads.spawn(collect, 4))
        rival.cancel()
        assert outcome(rival.join) is threads.Cancelled
    collect(5)


@pytest.mark.leaks
def test_a_stop_that_is_dropped_resumes():
    stop_world().__enter__().stacks()
    assert qt.lib.qt_world_resume() != 0


# Message boxes.


def test_a_call_runs_on_the_worker_that_was_named(c):
    def main():
        assert [call_on_worker(worker, c.tell_worker, 10) for worker in (2, 0, 1)] == [12, 10, 11]

    threads.run(main, workers=3)
    assert call_on_worker(0, c.tell_worker) == 0
    for worker in -1, 4000, 2**70:
        assert outcome(call_on_worker, worker, c.tell_worker) is ValueError
    assert outcome(call_on_worker, 0, print) is TypeError


@in_run
def test_other_threads_run_during_a_call(c):
    event = threads.Event()
    caller = asleep(threads.spawn(call_on_worker, 0, c.await_event, event))
    event.set()
    assert caller.join() == 0
