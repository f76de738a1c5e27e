"""`gunicorn -k qt`: a worker with one thread for each connection."""

import contextlib
import errno
import os
import socket
import time
from types import SimpleNamespace
from typing import Any

from gunicorn.sock import ssl_wrap_socket
from gunicorn.workers.base_async import AsyncWorker

from qt import threads
from qt._site._quickthreads_site import cores_setting
from qt.threads._patch import program

_BATCH = 32
_OUT_OF_ROOM = errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM


class _KeepAlive:
    """Around the wait for a request. When that takes too long, the connection ends in silence."""

    def __init__(self, seconds: float) -> None:
        self._timeout = threads.timeout(seconds)

    def __enter__(self) -> None:
        threads.yield_now()  # or a quick client would be served many times in a row
        self._timeout.__enter__()

    def __exit__(self, *exception: Any) -> bool:
        try:
            self._timeout.__exit__(*exception)
        except TimeoutError:
            return True
        return False


class Worker(AsyncWorker):  # type: ignore[misc]
    """Its process becomes the main thread of a patched run, before the application is loaded."""

    alive: bool

    def init_process(self) -> None:
        program.adopt(cores_setting())
        super().init_process()

    def timeout_ctx(self) -> _KeepAlive:
        return _KeepAlive(self.cfg.keepalive)

    def handle_error(self, request: Any, client: Any, address: Any, error: BaseException) -> None:
        if not isinstance(error, threads.Cancelled):
            super().handle_error(request, client, address, error)

    def run(self) -> None:
        self._room = threads.Semaphore(self.worker_connections)
        self._connections: set[threads.Thread[None]] = set()
        try:
            self._serve_until_told()
        finally:
            self.alive = False
            for thread in list(self._connections):
                thread.cancel()

    def _serve_until_told(self) -> None:
        acceptors = [threads.spawn(self._accept, one, daemon=True) for one in self.sockets]
        while self.alive and self.ppid == os.getppid():
            self.notify()
            if any(acceptor.state == "zombie" for acceptor in acceptors):
                break
            with contextlib.suppress(TimeoutError, BlockingIOError):
                threads.wait_readable(self.PIPE[0], min(self.timeout or 1, 1))  # for a signal
                os.read(self.PIPE[0], 4096)
        self.alive = False
        for acceptor in acceptors:
            acceptor.cancel()
        for acceptor in acceptors:
            with contextlib.suppress(threads.Cancelled):
                acceptor.join()
        for listener in self.sockets:
            listener.close()
        end = time.monotonic() + self.cfg.graceful_timeout
        while self._connections and time.monotonic() < end:
            self.notify()
            threads.sleep(0.05)
        if self._connections:
            self.log.warning("Worker graceful timeout (pid:%s)", self.pid)

    def _accept(self, shared: Any) -> None:
        name = shared.getsockname()  # which a connection may ask for after a shutdown
        origin = SimpleNamespace(getsockname=lambda: name)
        with threads.Socket(fileno=os.dup(shared.fileno())) as listener:
            listener.setblocking(False)  # so it takes all that wait in one turn
            while self.alive:
                self._room.acquire()
                thread = threads.spawn(self._serve, origin, *self._next_client(listener))
                self._connections.add(thread)
                thread._on_end(self._connections.discard)
                if self.cfg.workers > 1 and len(self._connections) % _BATCH == 0:
                    threads.yield_now()  # so that the other workers get their share

    def _next_client(self, listener: Any) -> tuple[socket.socket, Any]:
        while True:
            try:
                client, address = listener.accept()
                client.setblocking(True)
                return client, address
            except BlockingIOError:
                threads.wait_readable(listener)
            except ConnectionAbortedError:
                pass
            except OSError as error:
                if error.errno not in _OUT_OF_ROOM:
                    raise
                self.log.warning("Cannot accept a connection: %s", error)
                threads.sleep(0.5)

    def _serve(self, listener: Any, client: socket.socket, address: Any) -> None:
        try:
            client = self._secured(client) if self.cfg.is_ssl else client
        except OSError as error:
            self.log.debug("Dropping a connection from %s: %s", address, error)
        else:
            self.handle(listener, client, address)
        finally:
            client.close()
            self._room.release()

    def _secured(self, client: socket.socket) -> Any:
        with threads.timeout(self.cfg.timeout or None):
            secured = ssl_wrap_socket(client, self.cfg)
            try:
                secured.do_handshake()
            except BaseException:
                secured.close()
                raise
        return secured
