"""Deadlock, signals, fork and exit. Each needs a process that has no other threads."""

import re
import signal

import pytest

from tests.support import run_python
from tests.threads.support import check_script

EXPECT = """
        def expect(kind, function, *args):
            try:
                function(*args)
            except kind as error:
                return error
            raise AssertionError(f"no {kind}")
"""


def check(source, **options):
    return check_script(EXPECT + source, **options)


def test_deadlock_says_who_waits_on_what_and_unwinds():
    report = check("""
        def cross(first, second):
            try:
                with first:
                    threads.yield_now()
                    second.acquire()
            finally:
                print("unwound")
        def main():
            a, b = threads.Lock(), threads.Lock()
            threads.blocking(int)
            threads.spawn(cross, a, b, name="ab")
            threads.spawn(threads.Channel().recv, name="bound", bound=True)
            threads.spawn_native(c.await_event, threads.Event(), name="native")
            threads.spawn(print, name="stopped").stop()
            threads.spawn(cross, b, a, name="ba").join()
        print(expect(threads.Deadlock, threads.run, main))
    """)
    assert re.sub(r"0x\w+", "X", re.sub(r":\d+", "", report)).splitlines() == [
        "unwound",
        "unwound",
        "no thread can ever wake:",
        "  <Thread 'main'> waits to join <Thread 'ba'>, at <string>",
        "  <Thread 'ab'> waits to acquire lock <qt.threads.Lock object at X>,"
        " held by <Thread 'ba'>, at <string>",
        "  <Thread 'bound'> waits to receive from channel <qt.threads.Channel object at X>",
        "  <Thread 'native'> waits to see event X",
        "  <Thread 'stopped'> is stopped",
        "  <Thread 'ba'> waits to acquire lock <qt.threads.Lock object at X>,"
        " held by <Thread 'ab'>, at <string>",
    ]


def test_whatever_can_still_wake_a_thread_is_no_deadlock():
    check("""
        import subprocess
        def woken_by(arrange):
            event = threads.Event()
            threads.run(lambda: (arrange(event), event.wait()))
        def later(event):
            threads.sleep(0.04)
            event.set()
        def after_output(event):
            with subprocess.Popen(["sleep", "0.04"], stdout=subprocess.PIPE) as child:
                threads.wait_readable(child.stdout)
            event.set()
        def by_signal(event):
            signal.signal(signal.SIGALRM, lambda *_: event.set())
            signal.setitimer(signal.ITIMER_REAL, 0.04)
        woken_by(lambda event: threads.spawn(later, event))
        woken_by(lambda event: threads.spawn(later, event, bound=True))
        woken_by(lambda event: threads.spawn(after_output, event))
        woken_by(lambda event: threads.spawn(after_output, event, bound=True))
        woken_by(lambda event: threading.Timer(0.04, event.set).start())
        woken_by(lambda event: threading.Thread(target=threads.run, args=(later, event)).start())
        woken_by(lambda event: c.set_later_from_a_pthread(ctypes.c_void_p(event.address)))
        woken_by(by_signal)

        threading.Timer(0.04, int).start()
        expect(threads.Deadlock, woken_by, id)
    """)


def test_an_alarm_that_fires_during_the_check_is_no_deadlock():
    check("""
        def fire(which):
            signal.raise_signal(signal.SIGALRM)
            return 0.0, 0.0
        event = threads.Event()
        signal.signal(signal.SIGALRM, lambda *_: event.set())
        signal.getitimer = fire
        threads.run(event.wait)
    """)


def test_deadlock_across_runs_and_after_main():
    check("""
        expect(threads.Deadlock, threads.run, threads.spawn, threads.Event().wait)
        found = []
        def stuck():
            found.append(expect(threads.Deadlock, threads.run, threads.Event().wait))
        others = [threading.Thread(target=stuck) for _ in range(2)]
        for other in others:
            other.start()
        for other in others:
            other.join()
        assert len(found) == 2
    """)


@pytest.mark.parametrize("bound", [False, True])
def test_a_deadlock_unwinds_a_condition_wait_whose_lock_is_never_released(bound):
    check(f"""
        condition, log = threads.Condition(), []
        def waiter():
            condition.acquire()
            threads.spawn(condition.acquire)
            try:
                condition.wait()
            except threads.Cancelled:
                log.append("unwound")
        expect(threads.Deadlock, threads.run, lambda: threads.spawn(waiter, bound={bound}))
        assert log == ["unwound"] and qt.fibers() == [qt.current()]
    """)


def test_a_thread_that_ignores_cancellation_is_left_behind():
    check("""
        channel, kept = threads.Channel(), []
        def stubborn():
            kept.append(threads.current())
            while True:
                try:
                    channel.recv()
                except threads.Cancelled:
                    pass
        expect(threads.Deadlock, threads.run, stubborn)
        expect(TimeoutError, channel.send, "not swallowed", 0)
        assert "gave up" in str(expect(RuntimeError, kept[0].join))
    """)


CTRL_C = """
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def ctrl_c():
            threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()
"""


def test_ctrl_c_unwinds_everything():
    check(
        CTRL_C
        + """
        def guarded(function, *args):
            try:
                function(*args)
            finally:
                unwound.append(function)
        def compute():
            ctrl_c()
            while True:
                pass
        def main(last):
            with threads.Group() as group:
                group.spawn(guarded, threads.sleep, 1000)
                group.spawn(guarded, threads.blocking, time.sleep, 1000)
                bound = threads.spawn(guarded, threads.sleep, 1000, bound=True)
                group.spawn_native(c.await_event, threads.Event())
                while bound.state != "sleeping":
                    threads.sleep(0.001)
                threads.yield_now()
                group.spawn(guarded, last)
        for last in (ctrl_c, compute):
            unwound = []
            expect(KeyboardInterrupt, threads.run, main, last)
            assert len(unwound) == 4, unwound

        expect(KeyboardInterrupt, lambda: (ctrl_c(), threads.Channel().recv()))
        threads.run(lambda: expect(KeyboardInterrupt, lambda: (ctrl_c(), threads.sleep(1000))))
    """
    )


def test_ctrl_c_does_not_wait_for_threads_that_cannot_hear_it():
    check(
        CTRL_C
        + """
        def main():
            with threads.Group() as group:
                group.spawn_native(c.read_byte, os.pipe()[0])
                group.spawn(time.sleep, 1000, bound=True)
                ctrl_c()
        expect(KeyboardInterrupt, threads.run, main)
    """
    )


def test_ctrl_c_ends_the_process_in_the_usual_way():
    done = run_python("""
        import os, signal
        from qt import threads
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threads.run(lambda: threads.spawn(signal.raise_signal, signal.SIGINT).join())
    """)
    assert done.returncode == -signal.SIGINT and done.stderr.endswith("KeyboardInterrupt\n")


def test_a_handler_can_block_while_an_os_thread_keeps_its_place():
    check("""
        channel = threads.Channel()
        def handler(*_):
            threads.sleep(0.001)
            try:
                channel.send("from the handler", timeout=0)
            except TimeoutError:  # the receiver is not there yet
                signal.setitimer(signal.ITIMER_REAL, 0.02)
        signal.signal(signal.SIGALRM, handler)
        signal.setitimer(signal.ITIMER_REAL, 0.02)
        assert channel.recv() == "from the handler"
    """)


def test_the_child_of_a_fork_has_only_the_thread_that_forked():
    output = check(
        """
        def main():
            channel, (reading, writing) = threads.Channel(), os.pipe()
            others = [
                threads.spawn(channel.recv, 1000),
                threads.spawn(channel.recv, bound=True),
                threads.spawn(threads.wait_readable, reading),
                threads.spawn_native(c.await_event, event := threads.Event()),
            ]
            threads.blocking(time.sleep, 0.01)
            others.append(threads.spawn(print, "once"))
            if child := os.fork():
                assert os.waitpid(child, 0)[1] == 0
                channel.send(1), channel.send(2), os.write(writing, b"x"), event.set()
                return "parent"
            for other in others:
                assert "fork" in str(expect(RuntimeError, other.join))
            expect(TimeoutError, channel.send, 1, 0.001)
            assert threads.spawn_native(c.twice, 2).join() == threads.blocking(int, "4") == 4
            assert threads.run(lambda: threads.spawn(int, "5").join()) == 5
            return threads.spawn(str, "child").join()
        print(threads.run(main))
        """,
        options=("-u", "-Wignore::DeprecationWarning"),
    )
    assert output.split() == ["child", "once", "parent"]


def test_fork_from_other_threads_and_multiprocessing():
    check(
        """
        import multiprocessing
        def fork():
            if child := os.fork():
                return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        def fork_bound():
            if (status := fork()) is None:
                expect(RuntimeError, threads.spawn, print)
                os._exit(threads.run(int, "8"))
            return status
        def main():
            process = multiprocessing.get_context("fork").Process(
                target=threads.run, args=(threads.sleep, 0.001))
            process.start()
            process.join()
            bound = threads.spawn(fork_bound, bound=True).join()
            return process.exitcode, bound, threads.spawn(fork).join()
        try:
            assert threads.run(main) == (0, 8, 7)
        except RuntimeError as error:
            os._exit(7 if "parent of a fork" in str(error) else 1)
        """,
        options=("-Wignore::DeprecationWarning",),
    )


def test_exit_with_runs_in_progress_on_daemon_threads():
    check("""
        ready = threads.Semaphore(0)
        def main(wait):
            threads.spawn_native(c.await_event, threads.Event())
            threads.spawn(threads.Event().wait, bound=True)
            threads.spawn(threads.sleep, 1000)
            ready.release()
            while True:
                wait()
        for wait in (threads.yield_now, lambda: threads.sleep(0.0001), threads.Event().wait):
            threading.Thread(target=threads.run, args=(main, wait), daemon=True).start()
            ready.acquire()
    """)
