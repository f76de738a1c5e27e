"""TLS that blocks only the calling thread."""

from socket import getdefaulttimeout
from ssl import SSLSocket
from typing import Any

from qt.threads._openssl import persist
from qt.threads._scheduler import RLock
from qt.threads._socket import Socket


class TLSSocket(SSLSocket, Socket):  # type: ignore[misc]
    """What Socket.wrap_tls returns."""

    __module__ = "qt.threads"

    def _persist(self, name: str, *args: Any) -> Any:
        if self._timeout == 0:
            return getattr(SSLSocket, name)(self, *args)
        turn = vars(self).get("_turn") or vars(self).setdefault("_turn", RLock())

        def attempt() -> Any:
            with turn:  # OpenSSL allows one call at a time
                return getattr(SSLSocket, name)(self, *args)

        return persist(attempt, self._descriptor, self._timeout, name)

    def do_handshake(self, block: bool = False) -> None:
        timeout = self._timeout
        self._timeout = None if block and timeout == 0 else timeout
        try:
            self._persist("do_handshake")
        finally:
            self._timeout = timeout

    def read(self, len: int = 1024, buffer: Any = None) -> Any:
        return self._persist("read", len, buffer)

    def write(self, data: Any) -> Any:
        return self._persist("write", data)

    def send(self, data: Any, flags: int = 0) -> Any:
        return self._persist("send", data, flags)

    def unwrap(self) -> Any:
        return self._persist("unwrap")

    def accept(self) -> tuple[Any, Any]:
        """As SSLSocket's, this shakes hands first, unless it was told not to."""
        connection, address = Socket.accept(self)
        connection.settimeout(self._timeout or None)
        options = {name: vars(self)[name] for name in _INHERITED}
        wrapped = connection.wrap_tls(self.context, server_side=True, **options)
        wrapped.settimeout(getdefaulttimeout())
        return wrapped, address


_INHERITED = "do_handshake_on_connect", "suppress_ragged_eofs"
