"""Waiting for what OpenSSL asks for. This does without `ssl`, which is slow to import."""

from _ssl import SSLWantReadError, SSLWantWriteError
from collections.abc import Callable
from typing import TypeVar

from qt.threads._scheduler import Descriptor
from qt.threads._support import countdown

T = TypeVar("T")

_OPERATIONS = {"do_handshake": "handshake", "read": "read", "write": "write", "send": "write"}


def persist(
    attempt: Callable[[], T], descriptor: Descriptor, timeout: float | None, name: str
) -> T:
    descriptor.begin()
    left = countdown(timeout)
    while True:
        try:
            return attempt()
        except SSLWantReadError:
            writing = False
        except SSLWantWriteError:
            writing = True
        try:
            descriptor.wait(writing, left())
        except TimeoutError:
            operation = _OPERATIONS.get(name, "write" if writing else "read")
            raise TimeoutError(f"The {operation} operation timed out") from None
