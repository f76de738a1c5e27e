"""What threads.patch must do. It cannot be undone, so test_patch.py gives each of these a process.

Usage: python -m tests.threads.patched NAME CORES
"""

import _thread
import asyncio
import contextlib
import decimal
import fcntl
import gc
import importlib
import io
import logging
import multiprocessing
import os
import queue
import select
import selectors
import signal
import socket
import ssl
import subprocess
import sys
import tempfile
import termios
import threading
import time
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import sleep as imported_early

import qt
from qt import threads
from tests.support import FREE_THREADED, certificate, outcome

EARLY_LOCK, EARLY_RLOCK = threading.Lock(), threading.RLock()
CHECKS = {}


def check(function):
    CHECKS[function.__name__] = function
    return function


def here(function, *args):
    return threads.spawn(function, *args, stay=True)


def asleep(thread):
    while thread.state != "sleeping":
        assert thread.state != "zombie", thread.join()
        threads.sleep(0.001)
    return thread


def waits(block, wake, expected=None):
    """`block` holds up only its thread, can be cancelled, and returns after a call of `wake`."""
    thread = asleep(here(block))
    thread.cancel()
    assert outcome(thread.join) is threads.Cancelled
    thread = asleep(here(block))
    wake()
    result = thread.join()
    assert result == expected or expected is ..., result
    return result


def on_os_thread(function, *args):
    return threads.spawn(function, *args, bound=True)


def both(function):
    return [thread.join() for thread in [here(function), here(function)]]


@check
def sleep_imported_before_the_patch():
    thread = asleep(here(imported_early, 3600))
    thread.cancel()
    assert [outcome(time.sleep, bad) for bad in (-1, "1", float("nan"), 1e100)] == [
        ValueError,
        TypeError,
        ValueError,
        OverflowError,
    ]


@check
def locks_made_before_the_patch():
    for lock in EARLY_LOCK, EARLY_RLOCK:
        lock.acquire()
        assert here(lambda lock=lock: lock.acquire(timeout=0.01)).join() is False
        waits(lock.acquire, lock.release, True)
    assert outcome(EARLY_RLOCK.release) is RuntimeError


@check
def locks_exclude_every_kind_of_thread():
    def work(lock):
        for _ in range(300):
            with lock:
                seen = total[0]
                time.sleep(0)
                total[0] = seen + 1

    for lock in threading.Lock(), threading.RLock(), multiprocessing.RLock():
        total = [0]
        crowd = [threads.spawn(work, lock, bound=number < 2) for number in range(6)]
        assert [thread.join() for thread in crowd] and total == [1800]


@check
def cancelled_condition_has_its_lock_back():
    def wait():
        with condition:
            try:
                condition.wait()
            finally:
                order.append("waiter")

    for lock in threading.Lock(), threading.RLock():
        condition, order = threading.Condition(lock), []
        thread = asleep(here(wait))
        with condition:
            thread.cancel()
            threads.sleep(0.01)
            thread.cancel()
            threads.sleep(0.01)
            order.append("holder")
        assert outcome(thread.join) is threads.Cancelled and order == ["holder", "waiter"]
        assert lock.acquire(blocking=False)


@check
def cancelled_consumer_loses_no_item():
    one = queue.Queue()
    first, second = asleep(here(one.get)), asleep(here(one.get, True, 100.0))
    first.cancel()
    one.put(1)
    assert outcome(first.join) is threads.Cancelled and second.join(50) == 1
    assert outcome(threading.Condition(threading.Lock()).notify) is RuntimeError


@check
def queues():
    for one in queue.Queue(), queue.SimpleQueue():
        waits(one.get, lambda one=one: one.put(1), 1)
        assert outcome(one.get, True, 0.01) is queue.Empty
        thread = asleep(here(one.get))
        on_os_thread(one.put, 2)
        assert thread.join() == 2


@check
def loop_that_polls_a_queue_gives_way():
    one = queue.Queue()
    here(one.put, 1)
    while one.empty():
        pass


@check
def threading_thread_is_one_of_ours():
    def work():
        seen.append(
            (threading.current_thread().name, threads.current().name, threading.get_ident())
        )
        gate.wait()

    seen, gate = [], threading.Event()
    crowd = [threading.Thread(target=work, name=f"w{number}") for number in range(2000)]
    for thread in crowd:
        thread.start()
    while len(seen) < len(crowd):
        time.sleep(0.001)
    assert len(os.listdir("/proc/self/task")) < 10
    assert sorted(seen) == sorted((thread.name, thread.name, thread.ident) for thread in crowd)
    assert set(threading.enumerate()) == {threading.main_thread(), *crowd}
    assert sys._current_frames()[crowd[0].ident].f_code.co_name == "wait"
    signal.pthread_kill(crowd[0].ident, 0)
    crowd[0].join(0.01)
    waits(crowd[0].join, gate.set)
    for thread in crowd:
        thread.join()
    assert not any(thread.is_alive() for thread in crowd) and threading.active_count() == 1


@check
def os_thread_is_joined_and_joins():
    def start():
        theirs.append(threading.Thread(target=gate.wait))
        theirs[0].start()

    theirs, gate = [], threading.Event()
    ours = threading.Thread(target=gate.wait)
    ours.start()
    on_os_thread(start).join()
    joiner = on_os_thread(ours.join)
    waits(theirs[0].join, gate.set)
    assert joiner.join() is None and not theirs[0].is_alive()


@check
def daemons_and_idle_workers_end_in_silence():
    def main():
        threading.Thread(target=time.sleep, args=[3600], daemon=True).start()
        assert pool.submit(time.sleep, 0.01).result() is None
        threading.Thread(target=time.sleep, args=[3600], daemon=True).start()

    def run():
        threads.run(main)
        return threading.current_thread()

    pool = ThreadPoolExecutor(1)
    for _ in range(2):
        os_thread = on_os_thread(run).join()
        os_thread.join()  # it outlasts the bound thread by a moment
    assert threading.active_count() == 1 and pool.submit(abs, -1).result() == 1


@check
def pool_overlaps():
    meeting = threading.Barrier(500)
    with ThreadPoolExecutor(500) as pool:
        assert sorted(pool.map(lambda _: meeting.wait(), range(500))) == list(range(500))


@check
def logging_names_the_thread():
    logger, stream = logging.getLogger("patched"), io.StringIO()
    logger.addHandler(handler := logging.StreamHandler(stream))
    handler.setFormatter(logging.Formatter("%(threadName)s"))
    threads.spawn(logger.error, "", name="fetcher").join()
    logger.error("")
    assert stream.getvalue().split() == ["fetcher", "MainThread"]
    assert threading.active_count() == 1


@check
def locals_are_each_thread_s_own():
    def work():
        assert not vars(local)
        local.value = value = threading.Event()
        time.sleep(0.001)
        assert local.value is value
        return weakref.ref(value)

    local = threading.local()
    local.value = "main's"
    references = both(work)
    gc.collect()
    assert [reference() for reference in references] == [None, None] and local.value == "main's"


@check
def local_at_the_address_of_a_dead_one_is_empty():
    def work():
        for _ in range(100):
            assert not vars(box[0])
            box[0].value = 1
            threads.yield_now()

    box = [threading.local()]
    thread = here(work)
    while thread.state != "zombie":
        threads.yield_now()
        box.clear()
        box.append(threading.local())
    thread.join()


@check
def second_importer_waits():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "slow.py").write_text("import time\ntime.sleep(0.01)\nvalue = 1\n")
        sys.path.insert(0, folder)
        assert both(lambda: importlib.import_module("slow").value) == [1, 1]


@check
def repr_decimal_and_asyncio_are_each_thread_s_own():
    class Slow:
        def __repr__(self):
            time.sleep(0.001)
            return "x"

    async def job():
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        time.sleep(0.001)
        await asyncio.sleep(0.001)
        return (loop, task) == (asyncio.get_running_loop(), asyncio.current_task())

    shared = [Slow()]
    assert both(lambda: repr(shared)) == ["[x]", "[x]"]
    assert both(lambda: asyncio.run(job())) == [True, True]
    decimal.getcontext()
    here(lambda: setattr(decimal.getcontext(), "prec", 3)).join()
    assert decimal.getcontext().prec == 28


@check
def sockets_of_each_mode():
    for timeout in None, 3600:
        near, far = socket.socketpair()
        near.settimeout(timeout)
        with near, far:
            for read in [
                lambda near=near: near.recv(9),
                lambda near=near: near.recvfrom(9)[0],
                lambda near=near: near.recvmsg(9)[0],
                lambda near=near: near.makefile("rb").readline(),
            ]:
                waits(read, lambda far=far: far.send(b"x\n"), b"x\n")
            assert os.get_blocking(near.fileno()) == (timeout is None)
            near.settimeout(0.01)
            assert outcome(near.recv, 1) is TimeoutError


@check
def blocking_send_sends_all_and_close_wakes():
    near, far = socket.socketpair()
    with near, far:
        sender = asleep(here(near.send, bytes(5 << 20)))
        assert len(far.recv(5 << 20, socket.MSG_WAITALL)) == sender.join() == 5 << 20
        reader = asleep(here(near.recv, 1))
        near.close()
        assert outcome(reader.join) is OSError


@check
def listener_serves_both_kinds_of_thread():
    def connect():
        socket.create_connection(("localhost", listener.getsockname()[1])).close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        waits(lambda: listener.accept()[0].close(), connect)
        other = on_os_thread(lambda: listener.accept()[0].close())
        time.sleep(0.05)
        connect()
        other.join()


@check
def tls():
    with tempfile.TemporaryDirectory() as folder:
        path = certificate(Path(folder))
        server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        server.load_cert_chain(path)
        client = ssl.create_default_context(cafile=path)
    near, far = socket.socketpair()
    other = threads.spawn(server.wrap_socket, far, True)
    with client.wrap_socket(near, server_hostname="localhost") as near, other.join() as far:
        assert type(near) is ssl.SSLSocket
        waits(lambda: near.recv(9), lambda: far.sendall(b"x"), b"x")
        reader = on_os_thread(near.recv, 9)
        time.sleep(0.02)
        far.sendall(b"y")
        assert reader.join() == b"y"
        sender = threads.spawn(near.sendall, bytes(5 << 20))
        assert len(far.makefile("rb").read(5 << 20)) == 5 << 20 and sender.join() is None
        near.settimeout(0.01)
        assert outcome(near.recv, 1) is TimeoutError


@check
def selectors_of_each_kind():
    for kind in selectors.SelectSelector, selectors.PollSelector, selectors.EpollSelector:
        for count in 1, 3:
            pipes = [os.pipe() for _ in range(count)]
            with kind() as selector:
                for source, _ in pipes:
                    selector.register(source, selectors.EVENT_READ)
                assert selector.select(0.01) == []
                [(key, _)] = waits(selector.select, lambda p=pipes: os.write(p[-1][1], b"x"), ...)
                assert key.fd == pipes[-1][0]
    assert select.select([], [], [], 0.01) == ([], [], [])


@check
def pipes_and_shared_buffered_files():
    source, sink = os.pipe()
    waits(lambda: os.read(source, 9), lambda: os.write(sink, b"x"), b"x")
    with open(source, "rb") as reader, open(sink, "wb") as writer:
        lines = [bytes([letter]) * 200_000 + b"\n" for letter in b"abcd"]
        readers = [threads.spawn(next, reader) for _ in lines]
        for thread in [threads.spawn(writer.write, line) for line in lines]:
            thread.join()
        writer.flush()
        assert sorted(thread.join() for thread in readers) == lines


@check
def long_write_to_a_socket_s_descriptor_lets_its_reader_run():
    near, far = socket.socketpair()
    with near, far, far.makefile("rb") as reader:
        data = os.urandom(4 << 20)
        reading = here(reader.read, len(data))
        assert os.write(near.fileno(), data) == len(data)
        assert reading.join() == data


@check
def interrupted_write_sends_nothing_twice():
    source, sink = os.pipe()
    fcntl.fcntl(sink, fcntl.F_SETPIPE_SZ, 4096)
    with open(source, "rb") as reader, open(sink, "wb", 16384) as writer:
        writer.write(bytes(8000))
        with contextlib.suppress(TimeoutError), threads.timeout(0.02):
            writer.flush()
            raise AssertionError
        here(writer.close)
        assert len(reader.read()) == 8000


@check
def terminal_keeps_its_own_timeout():
    _, terminal = os.openpty()
    modes = termios.tcgetattr(terminal)
    modes[3] &= ~termios.ICANON
    modes[6][termios.VMIN], modes[6][termios.VTIME] = 0, 1
    termios.tcsetattr(terminal, termios.TCSANOW, modes)
    assert os.read(terminal, 1) == b""


@check
def every_read_can_wait_for_all():
    near, far = socket.socketpair()
    with near, far:
        for read in [
            lambda: len(near.recvfrom(4, socket.MSG_WAITALL)[0]),
            lambda: len(near.recvmsg(4, 0, socket.MSG_WAITALL)[0]),
            lambda: near.recvfrom_into(bytearray(9), 4, socket.MSG_WAITALL)[0],
            lambda: near.recvmsg_into([bytearray(3), bytearray(1)], 0, socket.MSG_WAITALL)[0],
        ]:
            far.send(b"12")
            here(far.send, b"34")
            assert read() == 4


@check
def duplicates_of_a_listener_accept():
    def connect():
        socket.create_connection(listener.getsockname()).close()

    with socket.create_server(("127.0.0.1", 0)) as listener, listener.dup() as early:
        waits(lambda: listener.accept()[0].close(), connect)
        other = on_os_thread(lambda: early.accept()[0].close())
        time.sleep(0.05)
        connect()
        other.join()
        listener.dup().close()
        waits(lambda: listener.accept()[0].close(), connect)


@check
def job_that_waits_on_a_queue_is_no_idle_worker():
    with ThreadPoolExecutor() as pool:
        assert type(pool.submit(queue.SimpleQueue().get, True, 0.01).exception()) is queue.Empty
    one = queue.SimpleQueue()
    waits(lambda: one.get(True, threading.TIMEOUT_MAX), lambda: one.put(None))


@check
def only_its_owner_releases_a_lock_of_multiprocessing():
    with (lock := multiprocessing.RLock()):
        assert here(outcome, lock.release).join() is AssertionError


@check
def cancellation_that_a_finalizer_swallows_comes_again():
    def numbers():
        try:
            yield 1
        finally:
            time.sleep(3600)

    def work():
        next(numbers())
        time.sleep(3600)

    thread = asleep(here(work))
    thread.cancel()
    assert outcome(thread.join) is threads.Cancelled


@check
def jobs_that_a_daemon_submits_are_finished():
    def main():
        threads.spawn(lambda: jobs.append(pool.submit(time.sleep, 0.05)), daemon=True).join()

    jobs, pool = [], ThreadPoolExecutor()
    on_os_thread(threads.run, main).join()
    assert jobs[0].result(0) is None


@check
def thread_that_sets_a_trace_function_has_its_own():
    def traced(name):
        def trace(frame, event, _):
            if frame.f_code is mark.__code__:
                seen.append((name, frame.f_locals["name"]))

        sys.settrace(trace)
        for _ in range(2):
            threads.yield_now()
            mark(name)

    def mark(name):
        pass

    seen = []
    others = [here(traced, "a"), here(traced, "b")]
    traced("main")
    for thread in others:
        thread.join()
    mark("main")
    sys.settrace(None)
    assert sorted(seen) == [("a", "a")] * 2 + [("b", "b")] * 2 + [("main", "main")] * 3


@check
def threading_thread_begins_with_no_trace_function():
    seen = []
    sys.settrace(lambda *_: None)
    thread = threading.Thread(target=lambda: seen.append(sys.gettrace()))
    thread.start()
    thread.join()
    sys.settrace(None)
    assert seen == [None]


@check
def greenlets_are_ours():
    import greenlet

    assert both(lambda: greenlet.greenlet(time.sleep).switch(0.001)) == [None, None]
    assert greenlet.__name__ == "qt.greenlet"


@check
def subprocesses():
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        waits(process.wait, process.stdin.close, 0)
    data = bytes(3 << 20)
    assert subprocess.run(["cat"], input=data, capture_output=True).stdout == data
    with subprocess.Popen(["sleep", "3600"]) as process:
        assert waits(os.wait, process.kill, ...) == (process.pid, signal.SIGKILL)
    assert os.system("exit 3") == 3 << 8


@check
def file_locks():
    with tempfile.NamedTemporaryFile() as first, open(first.name) as second:
        fcntl.flock(first, fcntl.LOCK_EX)
        waits(lambda: fcntl.flock(second, fcntl.LOCK_EX), lambda: fcntl.flock(first, fcntl.LOCK_UN))


@check
def handlers_run_in_main():
    seen, done = [], threading.Event()

    def handler(number, frame):
        seen.append(threading.current_thread().name)
        done.set()

    signal.signal(signal.SIGUSR1, handler)
    assert signal.getsignal(signal.SIGUSR1) is handler
    here(signal.raise_signal, signal.SIGUSR1)
    done.wait()
    assert seen == ["MainThread"]
    assert here(outcome, signal.signal, signal.SIGUSR1, handler).join() is ValueError
    assert here(outcome, signal.set_wakeup_fd, -1).join() is ValueError


@check
def ctrl_c_comes_to_main_though_its_wait_succeeds():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        here(_thread.interrupt_main).join()
        for _ in range(1000):
            pass
        raise AssertionError


@check
def fork_hook_that_waits_runs_none_of_the_parent_s_threads():
    def tick():
        while True:
            pids.add(os.getpid())
            time.sleep(0.0001)

    warnings.simplefilter("ignore", DeprecationWarning)
    pids = set()
    threads.spawn(tick, daemon=True, stay=True)
    os.register_at_fork(after_in_child=lambda: time.sleep(0.02))
    if not (pid := os.fork()):
        os._exit(os.getpid() in pids)
    assert os.waitpid(pid, 0) == (pid, 0)


@check
def thread_that_forks_is_the_child_s_main_thread():
    def fork():
        if not (pid := os.fork()):
            os._exit(threading.main_thread().ident != threading.get_ident())
        return os.waitpid(pid, 0)[1]

    warnings.simplefilter("ignore", DeprecationWarning)
    assert threads.spawn(fork).join() == 0


@check
def finalizer_of_a_thread_object_runs_as_that_thread_and_may_wait():
    class Worker(threading.Thread):
        def run(self):
            self.core = threads.current().core
            dropped.wait()

        def __del__(self):
            time.sleep(0.001)
            seen.put((self.core, threading.get_ident() == main, lock.acquire(blocking=False)))

    lock, seen, main = threading.RLock(), queue.SimpleQueue(), threading.get_ident()
    with lock:
        for _ in range(100):
            dropped = threading.Event()
            threads.spawn(lambda: Worker().start(), stay=True).join()
            dropped.set()
            core, is_main, has_lock = seen.get()
            # With no GIL, the core that made an object frees it, in whichever thread is running.
            assert (FREE_THREADED and core) or not (is_main or has_lock)


@check
def collection_inside_a_call_of_an_rlock_finds_it_ours():
    class Cycle:
        def __del__(self):
            if lock.acquire(blocking=False):
                lock.release()
            else:
                refusals.append(None)

    def work():
        kept = []
        for _ in range(3000):
            cycle = Cycle()
            cycle.me = cycle
            del cycle
            kept += [[] for _ in range(len(kept) % 7)]
            with lock:
                # With no free tuple of three left, CPython 3.11 allocates one for __exit__.
                kept += [(kept, kept, n) for n in range(3)]

    lock, refusals = threading.RLock(), []
    gc.set_threshold(50)
    threads.spawn(work, stay=True).join()
    assert not refusals


@check
def readers_take_turns_at_the_next_method_of_a_file():
    class Later(io.BufferedReader):
        pass

    for kind in (io.BufferedReader, Later):
        near, far = os.pipe()
        with kind(io.FileIO(near)) as file, open(far, "wb", 0) as other:
            readers = [here(file.__next__), here(next, file)]
            for reader in readers:
                asleep(reader)
            other.write(b"a\nb\n")
            assert sorted(reader.join() for reader in readers) == [b"a\n", b"b\n"]


@check
def calls_on_the_thread_s_stack_block_as_ever():
    assert qt.on_thread_stack(time.sleep, 0.001) is None
    assert on_os_thread(lambda: (time.sleep(0.001), threading.get_ident() % 2)).join() == (None, 0)


if __name__ == "__main__":
    threads.patch()
    threads.patch()
    threads.run(CHECKS[sys.argv[1]], cores=int(sys.argv[2]))
    print("done")
