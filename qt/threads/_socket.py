"""Sockets that block only the calling thread."""

from __future__ import annotations

import _socket
import contextlib
import errno
import operator
import os
import socket
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, TypeVar

from qt.threads import _makefile
from qt.threads._blocking import look_up
from qt.threads._scheduler import Descriptor, forget_fd, sleep
from qt.threads._support import countdown

if TYPE_CHECKING:
    import ssl

    from _typeshed import ReadableBuffer, WriteableBuffer

T = TypeVar("T")

_Base = socket.socket
_DONTWAIT, _WAITALL, _PEEK = int(socket.MSG_DONTWAIT), int(socket.MSG_WAITALL), int(socket.MSG_PEEK)
TCP = {
    (family, socket.SOCK_STREAM, proto)
    for family in (socket.AF_INET, socket.AF_INET6)
    for proto in (0, socket.IPPROTO_TCP)
}


def close_fd(fd: int) -> None:
    """os.close, which also wakes the descriptor's waiters at once with OSError(EBADF)."""
    forget_fd(fd)
    os.close(fd)


def is_numeric(host: object) -> bool:
    """Whether it can be looked up at once."""
    if not isinstance(host, str):
        return host is None
    try:
        socket.inet_pton(socket.AF_INET6 if ":" in host else socket.AF_INET, host)
    except (OSError, ValueError):
        return False
    return True


def addresses_of(host: str | None, *args: Any) -> Any:
    if is_numeric(host):
        return socket.getaddrinfo(host, *args)
    return look_up(socket.getaddrinfo, host, *args)


def resolved(address: Any, family: int, kind: int) -> Any:
    if family not in (socket.AF_INET, socket.AF_INET6) or not isinstance(address, tuple):
        return address
    if len(address) < 2 or not isinstance(host := address[0], str):
        return address
    if host in ("", "<broadcast>") or is_numeric(host) or "\0" in host:
        return address
    found = addresses_of(host, None, family, kind)[0][4]
    return (found[0], address[1], *(address[2:] or found[2:]))


class Socket(socket.socket):
    """A socket.socket whose blocking methods let other threads run.

    The descriptor is always non-blocking. The timeout is kept here, and means what it usually does.
    """

    __module__ = "qt.threads"
    __slots__ = ("_descriptor", "_timeout")

    def __init__(
        self, family: int = -1, type: int = -1, proto: int = -1, fileno: int | None = None
    ) -> None:
        self._descriptor = Descriptor(-1)
        super().__init__(family, type, proto, fileno)
        self._timeout = super().gettimeout()
        super().setblocking(False)
        self._descriptor = Descriptor(self.fileno(), (self.family, self.type, self.proto) in TCP)

    @classmethod
    def wrap(cls, sock: socket.SocketType) -> Self:
        """Take over the descriptor and the timeout of an ordinary socket, which is left closed."""
        if hasattr(sock, "do_handshake"):
            raise TypeError("cannot wrap a TLS socket: its traffic would go out unencrypted")
        timeout = sock.gettimeout()
        self = cls.__new__(cls)
        try:
            cls.__init__(self, sock.family, sock.type, sock.proto, sock.fileno())
        finally:  # whatever fails, exactly one of the two is left to close the descriptor
            if self.fileno() != -1:
                sock.detach()
        self._timeout = timeout
        return self

    @classmethod
    def pair(
        cls, family: int = socket.AF_UNIX, type: int = socket.SOCK_STREAM
    ) -> tuple[Self, Self]:
        """Two connected sockets, as from socket.socketpair."""
        first, second = _socket.socketpair(family, type)
        return cls.wrap(first), cls.wrap(second)

    @classmethod
    def create_connection(
        cls,
        address: tuple[str | None, int],
        timeout: float | None = None,
        source_address: tuple[str, int] | None = None,
    ) -> Self:
        """A TCP connection to the first of the host's addresses that takes one."""
        host, port = address
        errors: list[OSError] = []
        for family, kind, proto, _, where in addresses_of(host, port, 0, socket.SOCK_STREAM):
            try:
                with contextlib.ExitStack() as undo:
                    self = cls(family, kind, proto)
                    undo.callback(self.close)
                    self.settimeout(timeout)
                    if source_address:
                        self.bind(source_address)
                    self.connect(where)
                    undo.pop_all()
                    return self
            except OSError as error:
                errors.append(error)
        raise errors.pop()

    @classmethod
    def create_server(
        cls,
        address: Any,
        *,
        family: int = socket.AF_INET,
        backlog: int = socket.SOMAXCONN,
        reuse_port: bool = False,
        dualstack_ipv6: bool = False,
    ) -> Self:
        """A listening TCP socket, as from socket.create_server."""
        listener = socket.create_server(
            resolved(address, family, socket.SOCK_STREAM),
            family=family,
            backlog=backlog,
            reuse_port=reuse_port,
            dualstack_ipv6=dualstack_ipv6,
        )
        return cls.wrap(listener)

    def wrap_tls(
        self,
        context: ssl.SSLContext,
        *,
        server_hostname: str | None = None,
        server_side: bool = False,
        do_handshake_on_connect: bool = True,
        suppress_ragged_eofs: bool = True,
        session: ssl.SSLSession | None = None,
    ) -> ssl.SSLSocket:
        """As context.wrap_socket, for a TLS socket that blocks only the calling thread."""
        from qt.threads._tls import TLSSocket

        wrapped: ssl.SSLSocket = TLSSocket._create(  # type: ignore[attr-defined]
            self,
            server_side,
            do_handshake_on_connect,
            suppress_ragged_eofs,
            server_hostname,
            context,
            session,
        )
        return wrapped

    def makefile(self, mode: Any = "r", buffering: Any = None, **options: Any) -> Any:
        """As socket.makefile. Threads that share the file take turns at it."""
        if not set(mode) <= set("rwb"):
            raise ValueError(f"invalid mode {mode!r} (only r, w, b allowed)")
        if buffering == 0:
            return super().makefile(mode, buffering, **options)
        raw = super().makefile(mode + "b", 0)
        return _makefile.buffered(raw, buffering, "b" not in mode, **options)

    def _real_close(self, *args: Any) -> None:
        """socket.close comes here once no file from makefile is left."""
        self._descriptor.forget()
        super()._real_close(*args)  # type: ignore[misc]

    def detach(self) -> int:
        self._descriptor.forget()
        return super().detach()

    def settimeout(self, value: float | None, /) -> None:
        if value is not None and not float(+value) >= 0:
            raise ValueError("Timeout value out of range")
        self._timeout = None if value is None else float(value)

    def gettimeout(self) -> float | None:
        return self._timeout

    @property
    def timeout(self) -> float | None:
        return self._timeout

    def setblocking(self, flag: bool, /) -> None:
        self._timeout = None if flag else 0.0

    def getblocking(self) -> bool:
        return self._timeout != 0

    def _retry(self, writing: bool, flags: int, method: Callable[..., T], *args: Any) -> T:
        if not writing:
            self._descriptor.stop_presuming()
        if self._timeout == 0 or flags & _DONTWAIT:
            return method(self, *args)
        self._descriptor.begin()
        left = countdown(self._timeout)
        while True:
            try:
                return method(self, *args)
            except BlockingIOError:
                pass
            self._descriptor.wait(writing, left())

    def _resolved(self, address: Any) -> Any:
        return resolved(address, self.family, self.type)

    def bind(self, address: Any, /) -> None:
        super().bind(self._resolved(address))

    def accept(self) -> tuple[Socket, Any]:
        fd, address = self._retry(False, 0, _Base._accept)  # type: ignore[attr-defined]
        return Socket(self.family, self.type, self.proto, fd), address

    def _try_to_connect(self, address: Any) -> int:
        return _Base.connect_ex(self, address)

    def _connect(self, address: Any) -> int:
        address = self._resolved(address)
        if self._timeout == 0:
            return self._try_to_connect(address)
        self._descriptor.begin()
        left = countdown(self._timeout)
        # Linux reports how an attempt went to the next call of connect.
        while (code := self._try_to_connect(address)) in _UNFINISHED:
            if code != errno.EAGAIN:
                self._descriptor.wait(True, left())
            elif self.family != socket.AF_UNIX:
                break
            elif (seconds := left()) is not None and seconds <= 0:
                raise TimeoutError("timed out")
            else:
                sleep(0.005)  # the listener's backlog is full, and no event tells when it is not
        return code

    def connect(self, address: Any, /) -> None:
        if code := self._connect(address):
            raise OSError(code, os.strerror(code))

    def connect_ex(self, address: Any, /) -> int:
        try:
            return self._connect(address)
        except TimeoutError:
            return errno.EAGAIN

    def _fills(self, flags: int) -> bool:
        """The kernel ignores MSG_WAITALL on a non-blocking socket."""
        return (
            flags & (_WAITALL | _PEEK | _DONTWAIT) == _WAITALL
            and self._timeout is None
            and self.type == socket.SOCK_STREAM
        )

    def recv(self, bufsize: int, flags: int = 0, /) -> bytes:
        if flags and self._fills(flags):
            buffer = bytearray(bufsize)
            return bytes(buffer[: self.recv_into(buffer, 0, flags)])
        return self._descriptor.recv(bufsize, flags, self._timeout)

    def recv_into(self, buffer: WriteableBuffer, nbytes: int = 0, flags: int = 0) -> int:
        if not flags and not nbytes:
            return self._descriptor.recv_into(buffer, 0, self._timeout)
        now = flags | _DONTWAIT
        count = total = self._retry(False, flags, _Base.recv_into, buffer, nbytes, now)
        if flags and self._fills(flags):
            view = memoryview(buffer).cast("B")[: nbytes or None]
            while count and total < len(view):
                count = self._retry(False, flags, _Base.recv_into, view[total:], 0, now)
                total += count
        return total

    def _rest(self, count: int, wanted: int, flags: int) -> bytes:
        """What MSG_WAITALL would have added to a read."""
        return self.recv(wanted - count, flags) if count and self._fills(flags) else b""

    def _fill(self, buffers: list[Any], count: int, flags: int) -> int:
        """The same, for one into these buffers. Returns the new count."""
        start = 0
        for buffer in buffers if count and self._fills(flags) else ():
            view = memoryview(buffer).cast("B")
            if start <= count < start + len(view):
                count += self.recv_into(view[count - start :], 0, flags)
            start += len(view)
        return count

    def recvfrom(self, bufsize: int, flags: int = 0, /) -> tuple[bytes, Any]:
        data, address = self._retry(False, flags, _Base.recvfrom, bufsize, flags | _DONTWAIT)
        return data + self._rest(len(data), bufsize, flags), address

    def recvfrom_into(
        self, buffer: WriteableBuffer, nbytes: int = 0, flags: int = 0
    ) -> tuple[int, Any]:
        arguments = buffer, nbytes, flags | _DONTWAIT
        count, address = self._retry(False, flags, _Base.recvfrom_into, *arguments)
        return self._fill([memoryview(buffer).cast("B")[: nbytes or None]], count, flags), address

    def recvmsg(self, bufsize: int, ancbufsize: int = 0, flags: int = 0, /) -> Any:
        arguments = bufsize, ancbufsize, flags | _DONTWAIT
        data, *others = self._retry(False, flags, _Base.recvmsg, *arguments)
        return data + self._rest(len(data), bufsize, flags), *others

    def recvmsg_into(self, buffers: Any, ancbufsize: int = 0, flags: int = 0, /) -> Any:
        arguments = (buffers := list(buffers)), ancbufsize, flags | _DONTWAIT
        count, *others = self._retry(False, flags, _Base.recvmsg_into, *arguments)
        return self._fill(buffers, count, flags), *others

    def send(self, data: ReadableBuffer, flags: int = 0, /) -> int:
        return self._descriptor.send(data, flags, self._timeout)

    def sendall(self, data: ReadableBuffer, flags: int = 0, /) -> None:
        self._descriptor.sendall(data, flags, self._timeout)

    def sendto(self, data: ReadableBuffer, /, *args: Any) -> int:
        if len(args) not in (1, 2):
            return _Base.sendto(self, data, *args)  # which says what is wrong
        flags, address = operator.index(args[0]) if len(args) == 2 else 0, self._resolved(args[-1])
        return self._retry(True, flags, _Base.sendto, data, flags | _DONTWAIT, address)

    def sendmsg(
        self, buffers: Any, ancdata: Any = (), flags: int = 0, address: Any = None, /
    ) -> int:
        arguments = list(buffers), list(ancdata), flags | _DONTWAIT, self._resolved(address)
        return self._retry(True, flags, _Base.sendmsg, *arguments)

    def sendfile(self, file: Any, offset: int = 0, count: int | None = None) -> int:
        """By way of send: the zero-copy version waits in a selector of its own."""
        sent: int = self._sendfile_use_send(file, offset, count)  # type: ignore[attr-defined]
        return sent


_UNFINISHED = errno.EINPROGRESS, errno.EALREADY, errno.EAGAIN
