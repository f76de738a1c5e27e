"""on_greenlet.py WORKLOAD MODULE: gevent or SQLAlchemy, where `greenlet` must be that module.

For each line of input it runs a round, and prints the nanoseconds for an operation. Each workload
is a generator, which yields the number of operations in a round.
"""

import asyncio
import sys
import time

import gevent
import greenlet
from gevent import pywsgi, queue, socket


def spawn_and_join():
    def nothing():
        pass

    while True:
        for _ in range(2):
            gevent.joinall([gevent.spawn(nothing) for _ in range(100)])
        yield 200


def ping_pong():
    def echo():
        while True:
            back.put(out.get())

    def ping():
        for number in range(500):
            out.put(number)
            back.get()

    out, back = queue.Queue(), queue.Queue()
    gevent.spawn(echo)
    while True:
        gevent.spawn(ping).get()
        yield 500


def wsgi(connections, requests):
    """The ten clients are greenlets of the same process, on loopback."""

    def application(environ, start_response):
        start_response("200 OK", [("Content-Length", "5")])
        return [b"hello"]

    def client():
        for _ in range(connections):
            with socket.socket() as connection:
                connection.connect(server.address)
                for _ in range(requests):
                    connection.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
                    reply = b""
                    while not reply.endswith(b"hello"):
                        reply += connection.recv(4096) or sys.exit("the server hung up")

    server = pywsgi.WSGIServer(("127.0.0.1", 0), application, log=None)
    server.start()
    # Otherwise each reply's body waits 40 ms for the acknowledgement of its head.
    server.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while True:
        gevent.joinall([gevent.spawn(client) for _ in range(10)], raise_error=True)
        yield 10 * connections * requests


def wsgi_keep_alive():
    return wsgi(1, 10)


def wsgi_connect():
    return wsgi(3, 1)


def queries():
    from sqlalchemy import select
    from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
    from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

    class Base(DeclarativeBase):
        pass

    class Item(Base):
        __tablename__ = "item"
        id: Mapped[int] = mapped_column(primary_key=True)

    async def fill():
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
            await connection.execute(Item.__table__.insert(), [{"id": n} for n in range(20)])

    async def read():
        async with AsyncSession(engine) as session:
            for number in range(20):
                assert (await session.scalar(select(Item).where(Item.id == number))).id == number

    engine = create_async_engine("sqlite+aiosqlite://")
    with asyncio.Runner() as runner:
        try:
            runner.run(fill())
            while True:
                runner.run(read())
                yield 20
        finally:
            runner.run(engine.dispose())


if __name__ == "__main__":
    assert greenlet.__name__ == sys.argv[2]
    rounds = globals()[sys.argv[1]]()
    next(rounds)
    print("ready", flush=True)
    for _ in sys.stdin:
        start = time.perf_counter_ns()
        operations = next(rounds)
        print((time.perf_counter_ns() - start) / operations, flush=True)
    rounds.close()
