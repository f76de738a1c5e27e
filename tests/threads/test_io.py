"""Sleeping, descriptors, sockets and calls that block in the kernel."""

import contextlib
import contextvars
import errno
import io
import os
import socket
import threading
import time

import pytest

import qt
from qt import threads
from qt.threads import Socket
from tests.support import outcome
from tests.threads.support import asleep, in_run

leaks = pytest.mark.leaks
either_kind = pytest.mark.parametrize("bound", [False, True], ids=["hosted", "bound"])


def errno_of(function, *args):
    with pytest.raises(OSError) as caught:
        function(*args)
    return caught.value.errno


def listening():
    listener = Socket()
    listener.bind(("127.0.0.1", 0))
    listener.listen()
    return listener


@in_run
def test_sleepers_wake_in_order_and_never_early():
    trace, start = [], time.monotonic()

    def sleep(seconds):
        before = time.monotonic()
        threads.sleep(seconds)
        assert time.monotonic() - before >= seconds
        trace.append(seconds)

    with threads.Group() as group:
        for seconds in (0.0001, 0.0015, 0.003):
            group.spawn(sleep, seconds)
    assert trace == sorted(trace) and time.monotonic() - start >= 0.003


@in_run
def test_yielding_starves_neither_timers_nor_descriptors():
    first, second = Socket.pair()
    with first, second:
        waiters = [
            threads.spawn(first.recv, 1),
            threads.spawn(lambda: (threads.sleep(0.001), second.send(b"x"))),
        ]
        while any(waiter.state != "zombie" for waiter in waiters):
            threads.yield_now()


@in_run
def test_a_socket_that_is_always_ready_lets_others_run():
    first, second = Socket.pair()
    with first, second:
        other = threads.spawn(int)
        while other.state != "zombie":
            first.send(b"x")
            second.recv(1)


@leaks
@either_kind
@in_run
def test_waiting_for_a_pipe(bound):
    reading, writing = os.pipe()
    threads.wait_writable(writing)
    assert outcome(threads.wait_readable, reading, 0) is TimeoutError
    assert outcome(threads.wait_readable, reading, 0.001) is TimeoutError
    readers = [asleep(threads.spawn(threads.wait_readable, reading, bound=bound)) for _ in range(2)]
    os.close(writing)
    assert [reader.join() for reader in readers] == [None, None]
    os.close(reading)
    assert errno_of(threads.wait_readable, 10**6) == errno.EBADF
    with open(__file__) as file:
        threads.wait_readable(file)


@either_kind
@pytest.mark.parametrize("close", [threads.close_fd, os.close])
@in_run
def test_closing_a_descriptor_wakes_its_waiter(close, bound):
    reading, writing = os.pipe()
    waiter = asleep(threads.spawn(errno_of, threads.wait_readable, reading, bound=bound))
    close(reading)
    assert waiter.join() == errno.EBADF
    os.close(writing)


@leaks
@either_kind
@in_run
def test_closing_a_socket_wakes_its_reader_writer_and_acceptor(bound):
    (first, second), listener = Socket.pair(), listening()
    calls = [(first.recv, 1), (first.sendall, bytes(4 << 20)), (listener.accept,)]
    waiters = [asleep(threads.spawn(errno_of, *call, bound=bound)) for call in calls]
    threads.blocking(first.close)
    listener.close()
    assert [waiter.join() for waiter in waiters] == [errno.EBADF] * 3
    assert errno_of(first.recv, 1) == errno.EBADF
    second.close()


@leaks
@in_run
def test_a_connection_carries_more_than_its_buffers_hold():
    data = bytes(range(256)) * (1 << 14)

    def echo():
        connection, _ = listener.accept()
        with connection:
            while chunk := connection.recv(1 << 20):
                connection.sendall(chunk)

    with listening() as listener, Socket() as client, threads.Group() as group:
        group.spawn(echo)
        client.connect(("localhost", listener.getsockname()[1]))
        group.spawn(lambda: (client.sendfile(io.BytesIO(data)), client.shutdown(socket.SHUT_WR)))
        assert client.recv(300_000, socket.MSG_WAITALL) == data[:300_000]
        with client.makefile("rb") as file:
            assert file.read() == data[300_000:]


@in_run
def test_a_descriptor_number_can_be_reused_and_waited_for_in_both_ways():
    for _ in range(3):
        first, second = Socket.pair()
        with first, second:
            for waits in ([first.recv], [threads.wait_readable, first.recv], [first.recv]):
                arguments = {first.recv: 1, threads.wait_readable: first}
                waiters = [asleep(threads.spawn(wait, arguments[wait])) for wait in waits]
                second.send(b"x")
                assert [waiter.join() for waiter in waiters][-1] == b"x"


@leaks
@in_run
def test_timeouts_and_errors_are_those_of_socket():
    with Socket() as closed_port, Socket() as client:
        closed_port.bind(("127.0.0.1", 0))
        assert outcome(client.connect, closed_port.getsockname()) is ConnectionRefusedError
    with listening() as listener:
        listener.settimeout(0.001)
        assert outcome(listener.accept) is TimeoutError and listener.timeout == 0.001
    first, second = Socket.pair()
    with first, second:
        assert first.getblocking() and first.gettimeout() is None and first.recv(0) == b""
        assert outcome(first.recv, 1, socket.MSG_DONTWAIT) is BlockingIOError
        first.settimeout(0.001)
        assert outcome(first.recv, 1) is outcome(first.sendall, bytes(4 << 20)) is TimeoutError
        first.setblocking(False)
        assert outcome(first.recv, 1) is outcome(first.recvfrom, 1) is BlockingIOError
        assert outcome(first.recv, -1) is outcome(first.settimeout, -1) is ValueError
        assert outcome(first.send, "text") is outcome(first.settimeout, "1") is TypeError


@leaks
@in_run
def test_datagrams():
    with Socket(type=socket.SOCK_DGRAM) as server, Socket(type=socket.SOCK_DGRAM) as client:
        server.bind(("127.0.0.1", 0))
        receiver = asleep(threads.spawn(lambda: [server.recvfrom(9)[0], server.recvmsg(9)[0]]))
        client.sendto(b"one", server.getsockname())
        client.sendmsg([b"t", b"wo"], [], 0, server.getsockname())
        assert receiver.join() == [b"one", b"two"]


@in_run
def test_connect_waits_for_room_in_a_unix_backlog(tmp_path):
    path = str(tmp_path / "socket")
    with Socket(socket.AF_UNIX) as listener, threads.Group() as group:
        listener.bind(path)
        listener.listen(0)

        def connect():
            with Socket(socket.AF_UNIX) as client:
                client.connect(path)

        for _ in range(3):
            group.spawn(connect)
        for _ in range(3):
            listener.accept()[0].close()


@leaks
@in_run
def test_blocking_lets_other_threads_run():
    variable, barrier = contextvars.ContextVar("variable"), threading.Barrier(12)
    variable.set("copied")
    waiters = [threads.spawn(threads.blocking, barrier.wait) for _ in range(12)]
    assert sorted(waiter.join() for waiter in waiters) == list(range(12))
    assert threads.blocking(variable.get) == "copied"
    assert outcome(threads.blocking, int, "x") is ValueError


def test_blocking_reuses_its_os_threads_and_leaves_none():
    before = set(threading.enumerate())
    used = threads.run(lambda: {threads.blocking(threading.current_thread) for _ in range(20)})
    assert len(used) == 1 and set(threading.enumerate()) <= before
    assert threads.blocking(threading.current_thread) is threading.current_thread()


def test_a_cancelled_caller_does_not_wait_for_its_blocking_call():
    release = threading.Event()

    def main():
        with threads.timeout(0.01):
            threads.blocking(release.wait)

    assert outcome(threads.run, main) is TimeoutError
    release.set()


@pytest.fixture
def tcp():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        client = socket.create_connection(listener.getsockname())
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        server = threads.Socket.wrap(listener.accept()[0])
    with client, server:
        yield client, server


@pytest.mark.parametrize("other", ["recv", "recv_into", "peek"])
def test_short_read_hides_nothing_that_another_reader_leaves(tcp, other):
    client, server = tcp
    read = {
        "recv": lambda: server.recv(1),
        "recv_into": lambda: server.recv_into(bytearray(1)),
        "peek": lambda: server.recvfrom(1, socket.MSG_PEEK),
    }[other]

    def main():
        reader = threads.spawn(read)
        threads.sleep(0.005)
        client.sendall(b"-")
        assert server.recv(100) == b"-"
        client.sendall(b"abc")
        threads.yield_now()
        return server.recv(100) if reader.join() else None

    assert threads.run(main) == (b"abc" if other == "peek" else b"bc")


def test_short_read_at_an_urgent_mark_hides_nothing(tcp):
    client, server = tcp

    def main():
        reader = threads.spawn(server.recv, 100)
        threads.sleep(0.005)
        client.sendall(b"-")
        reader.join()
        client.sendall(b"abc"), client.send(b"!", socket.MSG_OOB), client.sendall(b"def")
        return server.recvfrom(1, socket.MSG_OOB)[0], server.recv(100), server.recv(100)

    assert threads.run(main) == (b"!", b"abc", b"def")


def test_short_reads_give_way_and_work_where_nothing_can_switch(tcp):
    client, server = tcp

    def main():
        other = threads.spawn(turns.append, 1)
        for _ in range(100):
            client.sendall(b"-")
            server.recv(100)
        assert turns
        other.join()
        threads.spawn(client.sendall, b"-")
        server.recv(100)
        client.sendall(b"ready")
        return qt.on_thread_stack(server.recv, 100)

    turns = []
    assert threads.run(main) == b"ready"


@pytest.mark.parametrize("after", ["more", "the end", "urgent data", "nothing"])
def test_short_read_of_a_tcp_socket_hides_nothing_that_came_with_it(tcp, after):
    """After a short read, recv waits before it asks the kernel."""
    client, server = tcp

    def send():
        for _ in range(3):  # so that the reader is waiting, and its descriptor registered
            threads.sleep(0.005)
            client.sendall(b"-")
        threads.sleep(0.005)
        client.sendall(b"first")
        if after == "the end":
            client.close()
        elif after == "urgent data":
            client.send(b"!", socket.MSG_OOB)
            client.sendall(b"second")
        elif after == "more":
            threads.sleep(0.005)
            client.sendall(b"second")

    def main():
        threads.spawn(send)
        received = b""
        with contextlib.suppress(TimeoutError):
            while not received.endswith(b"second") and (piece := server.recv(100)):
                received += piece
                if after == "nothing" and received.endswith(b"first"):
                    server.settimeout(0.01)
        return received

    second = b"second" if after in ("more", "urgent data") else b""
    assert threads.run(main) == b"---first" + second
