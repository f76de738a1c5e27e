"""Sockets, TLS and name look-ups.

A socket keeps its class, its timeout and its descriptor's flags, so other OS threads and processes
use it as ever. Our threads go through its shadow, a threads.Socket on the same descriptor.
"""

import _socket
import _ssl
import _thread
import contextlib
import os
import select
import weakref
from functools import partial
from typing import Any

from qt.threads._blocking import look_up
from qt.threads._openssl import persist
from qt.threads._patch import _native
from qt.threads._patch.plan import Function, diverts, originals, write_all
from qt.threads._scheduler import Descriptor, current
from qt.threads._socket import TCP, Socket, is_numeric, resolved

_Raw: Any = _socket.socket
_gettimeout, _fileno = _Raw.gettimeout, _Raw.fileno
_kind = [vars(_Raw)[name].__get__ for name in ("family", "type", "proto")]


class _Shadow(Socket):
    __slots__ = ("keeper", "turn")
    keeper: "weakref.ref[Any]"  # to the socket

    def __init__(self, sock: Any) -> None:
        family, kind, proto = [get(sock) for get in _kind]
        # With that flag, CPython takes the descriptor for non-blocking and does not touch it.
        _Raw.__init__(self, family, kind | _socket.SOCK_NONBLOCK, proto, _fileno(sock))
        self._descriptor = Descriptor(_fileno(sock), (family, kind, proto) in TCP)
        self.turn = _thread.RLock()

    def __del__(self, detach: Function = _Raw.detach) -> None:
        detach(self)

    def without_blocking(self, function: Function, *args: Any) -> Any:
        """For calls that take no MSG_DONTWAIT."""
        if self._timeout is not None:
            return function(*args)
        with self.turn:
            if not os.get_blocking(fd := _fileno(self)):
                return function(*args)
            os.set_blocking(fd, False)
            try:
                return function(*args)
            finally:
                if _fileno(self) == fd:
                    os.set_blocking(fd, True)

    def _try_to_connect(self, address: Any) -> Any:
        return self.without_blocking(originals[_Raw, "connect_ex"], self, address)

    def _accept(self) -> Any:
        return self._retry(False, 0, _Shadow._try_to_accept)

    def _try_to_accept(self) -> Any:
        # To switch the flag back would race with any other process that accepts here.
        if os.get_blocking(fd := _fileno(self)):
            _opened.add(os.fstat(fd).st_ino)
            os.set_blocking(fd, False)
        return originals[_Raw, "_accept"](self)

    def _sends_all(self, flags: int) -> bool:
        """As a blocking socket does."""
        return self._timeout is None and not flags & _socket.MSG_DONTWAIT

    def send(self, data: Any, flags: int = 0, /) -> int:
        sent = self._descriptor.send(data, flags, self._timeout)
        return self._send_rest(data, sent, flags) if self._sends_all(flags) else sent

    def sendmsg(self, buffers: Any, ancdata: Any = (), flags: int = 0, *address: Any) -> int:
        sent = super().sendmsg(buffers := list(buffers), ancdata, flags, *address)
        if self._sends_all(flags) and sent < sum(memoryview(one).nbytes for one in buffers):
            return self._send_rest(b"".join(buffers), sent, flags)
        return sent

    def _send_rest(self, data: Any, sent: int, flags: int) -> int:
        return write_all(lambda rest: self._descriptor.send(rest, flags, None), data, sent)


_shadows: dict[int, _Shadow] = {}  # by the id of the socket
_opened: set[int] = set()  # the inodes of blocking listeners whose descriptors no longer are


def _shadow_of(sock: Any) -> _Shadow | None:
    """None for a socket that never waits."""
    if (timeout := _gettimeout(sock)) == 0:
        return None
    if (shadow := _shadows.get(id(sock))) is None:
        if _fileno(sock) < 0:
            return None
        shadow = _Shadow(sock)
        with contextlib.suppress(TypeError):  # a bare _socket.socket gets one for each call
            shadow.keeper = weakref.ref(sock, partial(_shadows.pop, id(sock)))
            shadow._timeout = timeout
            shadow = _shadows.setdefault(id(sock), shadow)
    shadow._timeout = timeout
    return shadow


def _through_shadow(method: Function) -> Function:
    def replacement(original: Function, sock: Any, /, *args: Any, **kwargs: Any) -> Any:
        if (shadow := _shadow_of(sock)) is not None:
            return method(shadow, *args, **kwargs)
        if not isinstance(sock, Socket):
            _native.fidget()
        return original(sock, *args, **kwargs)

    return replacement


for _name in ["recv", "recv_into", "recvfrom", "recvfrom_into", "recvmsg", "recvmsg_into"]:
    diverts(_Raw, _name)(_through_shadow(getattr(_Shadow, _name)))
for _name in ["send", "sendall", "sendto", "sendmsg", "connect", "connect_ex"]:
    diverts(_Raw, _name)(_through_shadow(getattr(_Shadow, _name)))

_accept_here = _through_shadow(_Shadow._accept)


@diverts(_Raw, "_accept", always=True)
def _accept(original: Function, sock: Any) -> Any:
    if _native.caller():
        return _accept_here(original, sock)
    while True:
        try:
            return original(sock)
        except BlockingIOError:
            if _gettimeout(sock) is not None or os.fstat(_fileno(sock)).st_ino not in _opened:
                raise
        poller = select.poll()
        poller.register(sock, select.POLLIN)
        poller.poll()


@diverts(_Raw, "bind")
def _bind(original: Function, sock: Any, address: Any, /) -> None:
    original(sock, resolved(address, _kind[0](sock), _kind[1](sock)))


@diverts(_Raw, "close detach", always=True)
def _close(original: Function, sock: Any, shadows: dict[int, _Shadow] = _shadows) -> Any:
    if (shadow := shadows.pop(id(sock), None)) is not None:
        shadow.detach()  # which wakes those that wait
    return original(sock)


# TLS. An _SSLSocket takes its timeout from its socket, so for each attempt that is the shadow.


def _with_shadow(original: Function, tls: Any, shadow: _Shadow, args: tuple[Any, ...]) -> Any:
    with shadow.turn:
        reference = _native.get_first_field(tls)
        _native.set_first_field(tls, weakref.ref(shadow))
        try:
            return shadow.without_blocking(original, tls, *args)
        finally:
            _native.set_first_field(tls, reference)


@diverts(_ssl._SSLSocket, "do_handshake read write shutdown", always=True)  # type: ignore[attr-defined]
def _tls(original: Function, tls: Any, /, *args: Any) -> Any:
    reference = _native.get_first_field(tls)
    sock = reference() if reference else None
    if type(sock) is _Shadow:  # another core is in an attempt
        sock = sock.keeper()
    # Another OS thread has to take turns with ours, once they use the socket.
    takes_part = _native.caller() or (id(sock) in _shadows and not current()._is_hosted)
    if sock is None or not takes_part or (shadow := _shadow_of(sock)) is None:
        return original(tls, *args)
    attempt = partial(_with_shadow, original, tls, shadow, args)
    result = persist(attempt, shadow._descriptor, shadow._timeout, original.__name__)
    return sock if result is shadow else result


@diverts(_socket, "getaddrinfo gethostbyname")
def _look_up_name(original: Function, /, *args: Any, **kwargs: Any) -> Any:
    if args and is_numeric(args[0]):
        return original(*args, **kwargs)
    return look_up(partial(original, *args, **kwargs))


@diverts(_socket, "gethostbyname_ex gethostbyaddr getnameinfo")
def _look_up(original: Function, /, *args: Any) -> Any:
    return look_up(original, *args)
