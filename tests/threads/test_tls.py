"""What a client and a server need of Socket, with nothing patched."""

import ssl

import pytest

from qt import threads
from qt.threads import Socket
from tests.support import certificate, outcome
from tests.threads.support import asleep, in_run


@pytest.fixture(scope="module")
def contexts(tmp_path_factory):
    path = certificate(tmp_path_factory.mktemp("tls"))
    server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    server.load_cert_chain(path)
    return server, ssl.create_default_context(cafile=path)


def connect(listener, timeout=None):
    return Socket.create_connection(("localhost", listener.getsockname()[1]), timeout)


@in_run
def test_tls_clients_overlap(contexts):
    def serve(connection):
        with connection, connection.makefile("rwb") as file:
            lines.append(file.readline())
            if len(lines) == 10:
                all_here.set()
            all_here.wait()
            file.write(bytes(1 << 20))
            file.flush()
            connection.unwrap()

    def fetch():
        with connect(listener).wrap_tls(contexts[1], server_hostname="localhost") as connection:
            connection.sendall(b"get\n")
            with connection.makefile("rb") as file:
                size = len(file.read(1 << 20))
            connection.unwrap()
            return size

    lines, all_here = [], threads.Event()
    listener = Socket.create_server(("localhost", 0)).wrap_tls(contexts[0], server_side=True)
    with listener, threads.Group() as group:
        clients = [group.spawn(fetch) for _ in range(10)]
        for _ in clients:
            group.spawn(serve, listener.accept()[0])
    assert [client.join() for client in clients] == [1 << 20] * 10


@in_run
def test_tls_times_out_is_cancelled_and_checks_the_name(contexts):
    def shake(name, timeout=None):
        return connect(listener, timeout).wrap_tls(contexts[1], server_hostname=name)

    def answer():
        return listener.accept()[0].wrap_tls(contexts[0], server_side=True)

    with Socket.create_server(("127.0.0.1", 0)) as listener:
        server = threads.spawn(answer)
        with shake("localhost") as near, server.join() as far:
            reader = asleep(threads.spawn(near.recv, 1))
            reader.cancel()
            assert outcome(reader.join) is threads.Cancelled
            near.settimeout(0.01)
            with pytest.raises(TimeoutError, match="read operation timed out"):
                near.recv(1)
            near.setblocking(False)
            assert outcome(near.recv, 1) is ssl.SSLWantReadError
            far.sendall(b"x")
            near.setblocking(True)
            assert near.recv(1) == b"x"
        server = threads.spawn(outcome, answer)
        assert outcome(shake, "elsewhere.invalid") is ssl.SSLCertVerificationError
        server.join()
        with pytest.raises(TimeoutError, match="handshake operation timed out"):
            shake("localhost", 0.05)


@in_run
def test_refused_connection_raises():
    with Socket() as idle:
        idle.bind(("127.0.0.1", 0))
        assert outcome(Socket.create_connection, idle.getsockname()) is ConnectionRefusedError


@pytest.mark.parametrize("mode", ["", "b", "+b"])
@in_run
def test_threads_share_a_file(mode):
    near, far = Socket.pair()
    lines = [letter * 500_000 + "\n" for letter in "abcd"]
    lines = [line.encode() for line in lines] if mode else lines
    with (
        near,
        far,
        near.makefile("r" + mode.replace("+", "w")) as reader,
        far.makefile("w" + mode.replace("+", "r")) as writer,
    ):
        readers = [threads.spawn(reader.readline) for _ in lines]
        for thread in [threads.spawn(writer.write, line) for line in lines]:
            thread.join()
        writer.flush()
        assert sorted(thread.join() for thread in readers) == lines
