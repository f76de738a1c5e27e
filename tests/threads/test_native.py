"""C threads, and the objects that they share with Python."""

import ctypes
import errno
import gc
import os
import threading

import pytest

import qt
from qt import threads
from tests.support import outcome
from tests.threads.support import asleep, c_functions, check_script, in_run, library_path, until


@pytest.fixture
def c():
    return c_functions()


def pointers(*objects):
    return (ctypes.c_void_p * len(objects))(*(shared.address for shared in objects))


@in_run
def test_functions_and_arguments_of_each_kind(c):
    library, buffer = ctypes.CDLL(library_path()), bytearray(6)
    assert threads.spawn_native(c.twice, 21).join() == 42
    assert threads.spawn_native(library.twice, -4, bound=True, name="c", priority=3).join() == -8
    assert threads.spawn_native(c.twice, qt.ffi.cast("void *", 8)).join() == 16
    assert threads.spawn_native(c.twice).join() == 0
    threads.spawn_native(c.fill, buffer).join()
    assert buffer == b"from C"
    assert outcome(threads.spawn_native, print) is TypeError
    assert outcome(threads.spawn_native, c.twice, "text") is TypeError
    assert outcome(threads.spawn_native, c.twice, threads.Channel()) is TypeError
    assert outcome(threads.spawn_native, qt.ffi.cast("void *(*)(void *)", 0)) is ValueError


def test_a_numba_cfunc_is_a_c_function():
    numba = pytest.importorskip("numba")
    identity = numba.cfunc("voidptr(voidptr)")(lambda pointer: pointer)
    assert threads.run(lambda: threads.spawn_native(identity, 5).join()) == 5


def test_a_python_callback_can_be_a_c_thread():
    check_script("""
        event = threads.Event()
        def nested(depth):
            return depth and 1 + sum(map(nested, [depth - 1]))
        def body(_):
            event.wait()
            return nested(50)
        by_ctypes = ctypes.CFUNCTYPE(ctypes.c_long, ctypes.c_void_p)(body)
        by_cffi = qt.ffi.callback("long(void *)", body)
        def main():
            spawned = [threads.spawn_native(f) for f in (by_ctypes, by_cffi) * 2]
            threads.sleep(0.01)
            event.set()
            return [thread.join() for thread in spawned]
        assert threads.run(main) == [50] * 4
    """)


@in_run
def test_c_threads_run_without_the_gil(c):
    flag = (ctypes.c_char * 6)()
    threads.spawn_native(c.fill, flag)
    ctypes.PyDLL(library_path()).spin(flag)  # which keeps the GIL until the flag is set
    assert flag[0] == b"f"


@in_run
def test_a_c_thread_can_be_stopped_resumed_and_cancelled(c):
    turns = ctypes.c_long()
    thread = threads.spawn_native(c.yield_until_cancelled, ctypes.pointer(turns))
    until(lambda: turns.value)
    thread.stop()
    until(lambda: thread.state == "stopped")
    before = turns.value
    assert outcome(thread.join, 0.002) is TimeoutError and turns.value == before
    thread.resume()
    until(lambda: turns.value > before)
    thread.cancel()
    assert (thread.join(), thread.state) == (-1, "zombie")

    with threads.Group() as group:
        waiter = asleep(group.spawn_native(c.await_event, threads.Event()))
        gc.collect()
        group.cancel()
    assert waiter.join() == errno.ECANCELED


@pytest.mark.parametrize("capacity", [0, 4])
@in_run
def test_a_native_channel_joins_python_c_and_os_threads(c, capacity):
    source, sink = threads.Channel(capacity, native=True), threads.Channel(capacity, native=True)
    relays = [threads.spawn_native(c.relay, pointers(source, sink)) for _ in range(3)]
    plain = threading.Thread(target=lambda: [source.send(i) for i in range(-200, 0)])
    plain.start()
    threads.spawn(lambda: [source.send(i) for i in range(200)])
    assert sorted(sink.recv() for _ in range(400)) == list(range(-400, 400, 2))
    assert outcome(source.send, "text") is TypeError
    assert outcome(source.send, 1 << 64) is OverflowError
    source.close()
    assert sum(relay.join() for relay in relays) == 400
    plain.join()


@in_run
def test_a_lock_excludes_python_c_and_os_threads(c):
    lock, counter = threads.Lock(), ctypes.c_long()

    def count():
        for _ in range(300):
            with lock:
                before = counter.value
                threads.yield_now()
                counter.value = before + 1

    arguments = (ctypes.c_void_p * 2)(lock.address, ctypes.addressof(counter))
    with threads.Group() as group:
        group.spawn(threads.blocking, count)
        group.spawn(threads.blocking, c.count_under_lock, qt.ffi.from_buffer(arguments))
        for bound in (False, True):
            group.spawn(count, bound=bound)
            group.spawn_native(c.count_under_lock, arguments, bound=bound)
    assert counter.value == 6 * 300


@in_run
def test_the_other_objects_work_from_either_side(c):
    lock, semaphore, rwlock = threads.Lock(), threads.Semaphore(0), threads.RWLock()
    condition = threads.Condition(lock)
    with rwlock.read():
        thread = threads.spawn_native(
            c.use_everything, pointers(lock, condition, semaphore, rwlock)
        )
        semaphore.acquire()
        with condition:
            condition.notify()
            assert condition.wait()
        until(lambda: not rwlock.acquire_read(False) or rwlock.release_read())
    assert qt.lib.qt_sema_post(semaphore.pointer, 1) == 0
    assert thread.join() == 0


def test_the_pool_takes_a_hint_and_grows_when_stuck(c):
    def main():
        assert threads.pool_stats().concurrency == 1
        reading, writing = os.pipe()
        readers = [threads.spawn_native(c.read_byte, reading) for _ in range(3)]
        until(lambda: all(reader.state == "active" for reader in readers))
        assert threads.pool_stats().workers >= 3
        os.write(writing, b"abc")
        assert [reader.join() for reader in readers] == [1, 1, 1]
        os.close(reading)
        os.close(writing)

    threads.set_concurrency(5)
    threads.run(main, workers=1)
    assert threads.pool_stats().concurrency == 5
    threads.set_concurrency(None)
    assert threads.pool_stats().concurrency == len(os.sched_getaffinity(0))
