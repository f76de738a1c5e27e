"""An echo server with a thread for each connection.

    python examples/echo_server.py [PORT]

It listens on the loopback interface and prints its port. Ctrl-C closes every connection.
"""

import contextlib
import resource
import sys

from qt import threads


def echo(connection: threads.Socket) -> None:
    with connection, contextlib.suppress(ConnectionError):
        while data := connection.recv(65536):
            connection.sendall(data)


def serve(port: int) -> None:
    with threads.Socket() as listener, threads.Group() as connections:
        listener.bind(("127.0.0.1", port))
        listener.listen(4096)
        print(listener.getsockname()[1], flush=True)
        while True:
            connection, _ = listener.accept()
            connections.spawn(echo, connection, stack_size=256 << 10)


if __name__ == "__main__":
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with contextlib.suppress(KeyboardInterrupt):
        threads.run(serve, int(sys.argv[1]) if len(sys.argv) > 1 else 0)
