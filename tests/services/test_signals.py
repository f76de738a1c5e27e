"""Sections, and signal masks for Python threads. Signals go only to this process."""

import os
import signal
import threading
from signal import SIGUSR1, SIGUSR2

import pytest

from qt import services, threads
from tests.support import check_python
from tests.threads.support import asleep, in_run, until


@pytest.fixture(autouse=True)
def restore_handlers():
    before = {number: signal.signal(number, signal.SIG_IGN) for number in (SIGUSR1, SIGUSR2)}
    yield
    for number, handler in before.items():
        services.handle_signal(number, None)
        signal.signal(number, handler)


def test_a_storm_of_nested_signals_runs_each_job_once_and_outside_the_section():
    section, done, posted, inside = services.Section(), [], [], [False]
    depths, stop = [0], threading.Event()

    def job(token):
        assert not inside[0]
        done.append(token)

    def handler(number, frame):
        token = object()
        posted.append(token)
        if number == SIGUSR1:
            depths[0] += 1
            signal.raise_signal(SIGUSR2)
        section.relay(job, token)

    def storm():
        while not stop.wait(0.0001):
            os.kill(os.getpid(), SIGUSR1)

    signal.signal(SIGUSR1, handler)
    signal.signal(SIGUSR2, handler)
    sender = threading.Thread(target=storm)
    sender.start()
    try:
        for _ in range(2000):
            with section:
                inside[0], before = True, len(done)
                signal.raise_signal(SIGUSR1)
                assert len(done) == before
                assert not signal.pthread_sigmask(signal.SIG_BLOCK, [])
                inside[0] = False
    finally:
        stop.set()
        sender.join()
    signal.signal(SIGUSR1, signal.SIG_IGN)
    assert depths[0] >= 2000
    assert sorted(map(id, done)) == sorted(map(id, posted))


def test_jobs_run_in_order_even_if_some_fail():
    section, trail = services.Section(), []
    with pytest.raises(ExceptionGroup) as caught, section, section:
        section.relay(int, "x")
        section.relay(lambda: (section.relay(trail.append, 3), trail.append(1)))
        section.relay(trail.append, 2)
        section.relay(int, None)
    assert trail == [1, 2, 3]
    assert [type(error) for error in caught.value.exceptions] == [ValueError, TypeError]
    with pytest.raises(ValueError):
        section.relay(int, "x")
    with pytest.raises(RuntimeError, match="nobody is in"):
        section.admit()


def listen(gate, *signals):
    services.unmask_signals(*signals)
    return gate.acquire()


@pytest.mark.parametrize("bound", [False, True])
@in_run
def test_a_process_signal_reaches_the_sleeper_that_has_it_unmasked(bound):
    gate, handled, seen = threads.Semaphore(0), threads.Semaphore(0), []
    services.handle_signal(SIGUSR1, lambda *what: (seen.append(what), handled.release()))
    deaf = asleep(threads.spawn(listen, gate, SIGUSR2, bound=bound))
    hearing = asleep(threads.spawn(listen, gate, SIGUSR1, bound=bound))
    for _ in range(3):
        os.kill(os.getpid(), SIGUSR1)
        handled.acquire()
    assert seen == [(SIGUSR1, hearing)] * 3
    gate.release(2)
    assert deaf.join() and hearing.join()


@pytest.mark.leaks
@in_run
def test_a_masked_signal_stays_pending():
    seen = []
    services.handle_signal(SIGUSR1, lambda *what: seen.append(what))
    assert services.unmask_signals(SIGUSR1) == {SIGUSR1}
    assert services.mask_signals(SIGUSR1, SIGUSR2) == {SIGUSR1}
    signal.raise_signal(SIGUSR1)
    threads.sleep(0.001)
    assert services.pending_signals() == {SIGUSR1} and not seen
    services.unmask_signals(SIGUSR1)
    assert seen == [(SIGUSR1, threads.current())] and not services.pending_signals()


@in_run
def test_a_signal_sent_to_a_thread_waits_for_that_thread():
    seen = []
    services.handle_signal(SIGUSR1, lambda number, thread: seen.append(thread))
    services.unmask_signals(SIGUSR1)
    thread = threads.spawn(lambda: (services.pending_signals(), services.unmask_signals(SIGUSR1)))
    services.send_signal(thread, SIGUSR1)
    assert thread.join()[0] == {SIGUSR1}
    services.send_signal(threads.current(), SIGUSR1)
    assert seen == [thread, threads.current()]


@in_run
def test_a_running_thread_gives_way_to_its_handler_at_a_safepoint():
    seen = []
    services.handle_signal(SIGUSR1, lambda *what: seen.append(what))
    services.unmask_signals(SIGUSR1)
    signal.raise_signal(SIGUSR1)
    assert not seen
    services.safepoint()
    assert seen


@in_run
def test_a_handlers_exception_is_raised_in_its_thread():
    services.handle_signal(SIGUSR1, lambda *_: 1 / 0)
    thread = asleep(threads.spawn(listen, threads.Semaphore(0), SIGUSR1))
    services.send_signal(thread, SIGUSR1)
    with pytest.raises(ZeroDivisionError):
        thread.join()


@in_run
def test_masking_waits_for_a_handler_that_is_under_way():
    trail = []
    services.handle_signal(
        SIGUSR1, lambda *_: (trail.append("in"), threads.sleep(0.002), trail.append("out"))
    )
    services.unmask_signals(SIGUSR1)
    signal.raise_signal(SIGUSR1)
    threads.yield_now()
    services.mask_signals(SIGUSR1)
    assert trail == ["in", "out"]


def test_a_listener_that_has_ended_hides_no_deadlock():
    check_python("""
        import signal
        from qt import services, threads
        def main():
            threads.spawn(services.unmask_signals, signal.SIGUSR1).join()
            threads.Event().wait()
        try:
            threads.run(main)
        except threads.Deadlock:
            pass
        else:
            raise AssertionError("the wait ended")
    """)


@pytest.mark.parametrize("bound", [False, True])
@in_run
def test_a_handler_can_take_the_lock_that_its_thread_is_waiting_for(bound):
    lock, trail = threads.Lock(), []

    def handler(number, thread):
        trail.append(threads.current() is thread)
        with lock:
            trail.append("handler")

    def user():
        services.unmask_signals(SIGUSR1)
        with lock:
            trail.append("thread")

    services.handle_signal(SIGUSR1, handler)
    with lock:
        thread = threads.spawn(user, bound=bound)
        asleep(thread)
        signal.raise_signal(SIGUSR1)
        until(lambda: trail)
    thread.join()
    assert trail == [True, "handler", "thread"]


@in_run
def test_a_notice_that_comes_during_a_handler_is_not_lost():
    condition, finish = threads.Condition(), threads.Event()
    services.handle_signal(SIGUSR1, lambda *_: finish.wait())

    def waiter():
        services.unmask_signals(SIGUSR1)
        with condition:
            return condition.wait()

    thread = asleep(threads.spawn(waiter))
    services.send_signal(thread, SIGUSR1)
    asleep(thread)
    with condition:
        condition.notify()
    finish.set()
    assert thread.join()


@pytest.mark.parametrize("same_engine", [False, True])
@pytest.mark.parametrize("is_asleep", [False, True])
@in_run
def test_a_signal_does_not_wait_for_an_engines_turn(same_engine, is_asleep):
    engines, seen = [services.Engine(steps=2**40) for _ in range(2)], []
    gate = threads.Semaphore(0)
    services.handle_signal(SIGUSR1, lambda *what: seen.append(what))

    def listener():
        listen(gate, SIGUSR1)
        services.safepoint()

    def hog():
        if not is_asleep:
            gate.release()
        signal.raise_signal(SIGUSR1)
        services.safepoint()
        return list(seen)

    thread = asleep(engines[1].spawn(listener))
    assert engines[same_engine].spawn(hog).join() == [(SIGUSR1, thread)]
    gate.release()


@in_run
def test_a_signal_is_not_stranded_on_a_thread_that_is_in_the_kernel():
    seen, ready, done = [], threads.Event(), threading.Event()
    services.handle_signal(SIGUSR1, lambda number, thread: seen.append(thread))
    threads.spawn(lambda: (services.unmask_signals(SIGUSR1), ready.set(), done.wait()), bound=True)
    ready.wait()
    services.unmask_signals(SIGUSR1)
    signal.raise_signal(SIGUSR1)
    while not seen:
        services.safepoint()
    done.set()
    assert seen == [threads.current()]


def test_the_child_of_a_fork_keeps_its_mask_and_has_nothing_pending():
    check_python("""
        import os, signal
        from qt import services, threads
        def main():
            gate = threads.Semaphore(0)
            for number in signal.SIGALRM, signal.SIGUSR1:
                services.handle_signal(number, lambda *_: gate.release())
            services.unmask_signals(signal.SIGALRM)
            services.send_signal(threads.current(), signal.SIGUSR1)
            signal.raise_signal(signal.SIGUSR1)
            if not (child := os.fork()):
                signal.setitimer(signal.ITIMER_REAL, 0.05)
                os._exit(7 + len(services.pending_signals()) if gate.acquire(timeout=60) else 0)
            assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
        threads.run(main)
    """)


def test_waiting_for_a_signal_is_no_deadlock():
    check_python("""
        import signal
        from qt import services, threads
        def main():
            gate = threads.Semaphore(0)
            services.handle_signal(signal.SIGALRM, lambda *_: gate.release())
            services.unmask_signals(signal.SIGALRM)
            signal.setitimer(signal.ITIMER_REAL, 0.1)
            gate.acquire()
        threads.run(main)
    """)


@in_run
def test_pythons_own_handlers_work_beside_those_of_c_threads(c):
    posts, seen = threads.Semaphore(0), []
    for number in SIGUSR1, SIGUSR2:
        signal.signal(number, lambda number, frame: seen.append(number))
    thread = threads.spawn_native(c.listen_for_usr1, posts)
    posts.acquire()
    os.kill(os.getpid(), SIGUSR1)
    posts.acquire()
    services.send_signal(thread, SIGUSR1)
    posts.acquire()
    signal.raise_signal(SIGUSR2)
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
    thread.cancel()
    thread.join()
    signal.raise_signal(SIGUSR1)
    assert seen == [SIGUSR2, SIGUSR1]


def test_none_gives_the_signal_back():
    seen = []
    signal.signal(SIGUSR1, lambda *_: seen.append(1))
    for handler in print, print, None:
        services.handle_signal(SIGUSR1, handler)
    signal.raise_signal(SIGUSR1)
    assert seen == [1]


def test_misuse_is_an_exception():
    for number in 0, 65, signal.SIGKILL, signal.SIGSEGV:
        with pytest.raises(ValueError):
            services.handle_signal(number, print)
    with pytest.raises(TypeError):
        services.handle_signal(SIGUSR1, 3)
    with pytest.raises(RuntimeError, match=r"threads\.run"):
        services.unmask_signals(SIGUSR1)
    with pytest.raises(ValueError, match="no handler"):
        services.send_signal(threads.current(), SIGUSR1)
    with pytest.raises(TypeError):
        services.send_signal(None, SIGUSR1)
    with pytest.raises(ProcessLookupError):
        services.send_signal(threads.run(threads.current), SIGUSR1)
