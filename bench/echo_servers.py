"""The echo servers of test_threads.py. Each prints its port, and serves until it is killed."""

import asyncio
import socket
import sys


def echo(connection, address=None):
    with connection:
        while data := connection.recv(4096):
            connection.sendall(data)


def serve_qt(listener):
    from qt import threads

    def accept(listener):
        while True:
            threads.spawn(echo, *listener.accept())

    threads.run(accept, threads.Socket.wrap(listener))


def serve_gevent(listener):
    import gevent.server
    import gevent.socket

    gevent.server.StreamServer(gevent.socket.socket(fileno=listener.detach()), echo).serve_forever()


def serve_uvloop(listener):
    import uvloop

    serve_asyncio(listener, uvloop.run)


def serve_asyncio(listener, run=asyncio.run):
    """With a buffered protocol, the fastest of its interfaces."""
    buffer = memoryview(bytearray(4096))

    class Echo(asyncio.BufferedProtocol):
        def connection_made(self, transport):
            self.write = transport.write

        def get_buffer(self, hint):
            return buffer

        def buffer_updated(self, count):
            self.write(bytes(buffer[:count]))

    async def main():
        server = await asyncio.get_running_loop().create_server(Echo, sock=listener, backlog=128)
        await server.serve_forever()

    run(main())


if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0), backlog=128)
    print(listener.getsockname()[1], flush=True)
    globals()[f"serve_{sys.argv[1]}"](listener)
