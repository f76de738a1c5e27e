"""Process-shared objects. A child maps the file for itself, and so at an address of its own."""

import contextlib
import gc
import mmap
import subprocess
import sys
import textwrap

import pytest

from qt import services, threads
from qt.services import HolderDied, SharedCondition, SharedLock, SharedSemaphore
from tests.support import on_thread, outcome
from tests.threads.support import asleep, in_run

LAYOUT = """
lock = services.SharedLock(memory)
condition = services.SharedCondition(lock, memory, 32)
ready, go = services.SharedSemaphore(memory, 64), services.SharedSemaphore(memory, 96)
"""
COUNT = 128


class Parent:
    def __init__(self, path):
        self.path = path
        path.write_bytes(bytes(256))
        with path.open("r+b") as file:
            self.memory = mmap.mmap(file.fileno(), 0)
        exec(LAYOUT, {"services": services}, vars(self))

    @contextlib.contextmanager
    def child(self, body):
        source = (
            "import mmap\nfrom qt import services, threads\n"
            f"with open({str(self.path)!r}, 'r+b') as file: memory = mmap.mmap(file.fileno(), 0)\n"
        )
        with subprocess.Popen([sys.executable, "-c", source + LAYOUT + textwrap.dedent(body)]) as p:
            try:
                self.ready.acquire()
                yield p
            finally:
                p.kill()


@pytest.fixture
def shared(tmp_path):
    return Parent(tmp_path / "memory")


HOLD = "with lock: ready.release(); go.acquire()"


@in_run
def test_two_processes_take_turns(shared):
    body = f"""
        ready.release()
        with condition:
            for _ in range(100):
                condition.wait_for(lambda: memory[{COUNT}] % 2)
                memory[{COUNT}] += 1
                condition.notify()
    """
    with shared.child(body) as child:
        with shared.condition:
            for _ in range(100):
                shared.condition.wait_for(lambda: shared.memory[COUNT] % 2 == 0)
                shared.memory[COUNT] += 1
                shared.condition.notify_all()
        assert child.wait() == 0
    assert shared.memory[COUNT] == 200


@in_run
def test_the_waiters_other_threads_keep_running(shared):
    with shared.child(HOLD):
        waiter = asleep(threads.spawn(lambda: (shared.lock.acquire(), shared.lock.release())))
        quitter = asleep(threads.spawn(shared.lock.acquire))
        assert shared.lock.locked()
        assert not shared.lock.acquire(False) and not shared.lock.acquire(timeout=0.001)
        with pytest.raises(TimeoutError), threads.timeout(0.001):
            shared.lock.acquire()
        with pytest.raises(RuntimeError, match="a thread is waiting"):
            shared.lock.close()
        quitter.cancel()
        assert outcome(quitter.join) is threads.Cancelled
        shared.go.release()
        assert waiter.join() == (True, None)


@in_run
def test_a_killed_holder_is_reported_until_somebody_recovers(shared):
    with shared.child(HOLD) as child:
        waiter = asleep(threads.spawn(shared.lock.acquire))
        child.kill()
        assert outcome(waiter.join) is HolderDied
    assert outcome(shared.lock.acquire) is HolderDied
    assert outcome(SharedLock(shared.memory, recover=lambda: 1 / 0).acquire) is ZeroDivisionError
    assert not shared.lock.locked()
    repairs = []
    for _ in range(2):
        with SharedLock(shared.memory, recover=lambda: repairs.append(shared.lock.locked())):
            pass
    assert repairs == [True]


@in_run
def test_a_condition_reports_it_too_and_holds_the_lock(shared):
    def wait():
        with shared.condition:
            shared.condition.wait()

    waiter = asleep(threads.spawn(wait))
    with shared.child("with lock: condition.notify(); ready.release(); go.acquire()"):
        pass
    assert outcome(waiter.join) is HolderDied
    assert not shared.lock.locked()


@pytest.mark.leaks
@in_run
def test_notify_wakes_as_many_as_it_is_told():
    memory, woken = bytearray(96), []
    condition = SharedCondition(SharedLock(memory), memory, 32)
    semaphore = SharedSemaphore(memory, 64)

    def wait():
        with condition:
            woken.append(condition.wait())
        semaphore.release()

    waiters = [asleep(threads.spawn(wait)) for _ in range(5)]
    with condition:
        condition.notify(2)
    assert semaphore.acquire() and semaphore.acquire() and not semaphore.acquire(timeout=0.005)
    with condition:
        assert not condition.wait(0.001)
        condition.notify_all()
    for waiter in waiters:
        waiter.join()
    assert woken == [True] * 5 and semaphore.value == 3


@pytest.mark.leaks
def test_the_buffer_is_held_until_close():
    memory = mmap.mmap(-1, 64)
    lock = SharedLock(memory, recover=lambda: lock)
    condition = SharedCondition(lock, memory, 32)
    assert outcome(memory.close) is BufferError
    lock.close()
    assert outcome(condition.acquire) is outcome(lock.release) is ValueError
    condition.close()
    memory.close()
    gc.collect()


def test_misuse_is_an_exception():
    memory = bytearray(96)
    lock, semaphore = SharedLock(memory), SharedSemaphore(memory, 64)
    condition = SharedCondition(lock, memory, 32)
    for call in lock.release, condition.wait, condition.notify, condition.notify_all:
        assert outcome(call) is RuntimeError
    with lock:
        assert outcome(lock.acquire) is on_thread(outcome, lock.release) is RuntimeError
        assert lock.acquire(False) is False
    for offset in -8, 4, 72, sys.maxsize:
        assert outcome(SharedLock, memory, offset) is ValueError
    assert outcome(SharedCondition, lock, memory, 24) is ValueError
    assert outcome(SharedCondition, threads.Lock(), memory, 32) is TypeError
    assert outcome(SharedLock, bytes(32)) is BufferError
    assert outcome(lock.acquire, False, 1) is outcome(lock.acquire, True, -2) is ValueError
    assert outcome(semaphore.release, 0) is ValueError
    semaphore.release(sys.maxsize)
    assert outcome(semaphore.release) is OverflowError
