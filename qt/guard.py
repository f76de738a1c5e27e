"""Checksums over parked stacks, which find a stray write before its victim runs again."""

import contextlib
import operator
import sys
import threading
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, SupportsIndex, SupportsInt

from qt._clib import ffi, lib
from qt._glue import StackCorruption

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

__all__ = ["StackCorruption", "StackGuard", "checking", "crc32c"]

if sys.implementation.name == "cpython":
    from qt._core import _start_checking, _stop_checking, crc32c
else:  # where only simulated stacks can be sealed
    _start_checking = _stop_checking = lambda: None

    def crc32c(data: "ReadableBuffer", crc: int = 0) -> int:
        """The CRC-32C of a bytes-like object. `crc` is that of the data before it."""
        view = ffi.from_buffer(data)
        result: int = lib.qt_crc32c(crc, view, len(view))
        return result


_BUFFERS_CAN_MOVE = sys.implementation.name != "cpython"
_POINTER, _ID = ffi.typeof("void *"), ffi.typeof("qt_t **")
_blocks: list[None] = []  # one for each checking() in progress


class checking(contextlib.ContextDecorator):
    """Seals every parked stack, on all OS threads, and verifies each before it is resumed.

    A switch to a damaged one raises StackCorruption. Blocks may nest and overlap.
    """

    def __enter__(self) -> None:
        _blocks.append(None)
        try:
            _start_checking()
        except BaseException:
            _blocks.pop()
            raise

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        _stop_checking()
        _blocks.pop()


def _is_checking() -> bool:
    return bool(_blocks or lib.qt_settings_check())


def _address(pointer: Any) -> int:
    return int(ffi.cast("uintptr_t", pointer))


@dataclass(slots=True)
class _Entry:
    thread: Hashable
    memory: Any  # an export of the buffer, which can be neither freed nor resized meanwhile
    start: Any  # of that memory, as a `void *`, which C takes for an sp with no further cast
    size: int
    base: int  # of that memory, in the thread's own address space
    id: Any
    source: Any  # the buffer

    def require_in_place(self) -> None:
        """For PyPy, where an export does not stop a buffer from being resized or closed."""
        try:
            now = ffi.from_buffer(self.source)
        except ValueError:
            now = ffi.NULL
        if now != self.memory or len(now) != self.size:
            raise BufferError(f"the stack of {self.thread!r} has been resized or closed")

    def locate(self, sp: SupportsInt | None) -> Any:
        """The real pointer for an sp. Every pointer that C will follow comes through here."""
        if type(sp) is int:
            address = sp
        elif sp is None:
            return ffi.NULL
        elif isinstance(sp, str | bytes | float):
            raise TypeError(f"an sp must be an address, not {type(sp).__name__}")
        else:
            address = _address(sp) if isinstance(sp, ffi.CData) else int(sp)
        if not 0 <= (offset := address - self.base) <= self.size:
            raise ValueError(
                f"sp {address:#x} is outside the stack of {self.thread!r}, "
                f"{self.base:#x} to {self.base + self.size:#x}"
            )
        return self.start + offset


class StackGuard:
    """A table of checksums for up to `max_threads` threads. Any OS thread may use it.

    A thread is named by any hashable object but None.
    """

    def __init__(self, max_threads: SupportsIndex) -> None:
        self._max_threads = operator.index(max_threads)
        if not 0 < self._max_threads < 2**31:
            raise ValueError(f"max_threads must be from 1 to {2**31 - 1}, not {self._max_threads}")
        table = lib.QTsa_init(self._max_threads)
        if not table:
            raise MemoryError(f"no memory for a table of {self._max_threads} threads")
        self._table = ffi.gc(table, lib.QTsa_free)
        self._lock = threading.RLock()
        self._entries: dict[Hashable, _Entry] = {}
        # What C points to. A thread's own __eq__ or __hash__ cannot make this lose an entry.
        self._by_id: dict[Any, _Entry] = {}
        self._victim = ffi.new("void **")
        self._closed = False

    def create(
        self,
        thread: Hashable,
        stack: Any,
        sp: SupportsInt | None = None,
        *,
        base: SupportsIndex | None = None,
        grows_up: bool = False,
    ) -> None:
        """Adds a thread that is parked at `sp`, or without one a thread that is running.

        `stack` is a qt.Stack or any other buffer. For simulated memory, `base` is the address that
        the thread knows its first byte by.
        """
        if thread is None:
            raise TypeError("None cannot name a thread")
        memory = ffi.from_buffer(stack)
        start, size = ffi.cast(_POINTER, memory), len(memory)
        base = _address(memory) if base is None else operator.index(base)
        entry = _Entry(thread, memory, start, size, base, ffi.new(_ID), stack)
        entry.id[0] = entry.locate(sp)
        empty = start if grows_up else start + size
        with self._lock:
            self._require_open()
            if thread in self._entries:
                raise ValueError(f"{thread!r} is already in the table")
            self._by_id[entry.id] = entry
            if status := lib.QTsa_create(self._table, entry.id, entry.id, empty):
                del self._by_id[entry.id]
                if status == lib.QTSA_FULL:
                    raise OverflowError(
                        f"cannot add {thread!r}: the table is full at {self._max_threads} threads"
                    )
                raise ValueError(f"the stack of {thread!r} has no memory")
            self._entries[thread] = entry

    def update(self, thread: Hashable, sp: SupportsInt | None) -> None:
        """Records the checksum of a thread that has parked at `sp`.

        None says that it is about to run, and checks leave it out until its next update.
        """
        with self._lock:
            entry = self._find(thread)
            if _BUFFERS_CAN_MOVE:
                entry.require_in_place()
            lib.QTsa_update(self._table, entry.id, entry.locate(sp))

    def check(self, running: Hashable = None) -> None:
        """Verifies every thread but `running`. Raises StackCorruption for a damaged one."""
        with self._lock:
            self._require_open()
            for entry in self._by_id.values() if _BUFFERS_CAN_MOVE else ():
                entry.require_in_place()
            left_out = ffi.NULL if running is None else self._find(running).id
            if lib.QTsa_check(self._table, left_out, self._victim) == lib.QTSA_CORRUPT:
                raise StackCorruption(self._by_id[self._victim[0]].thread)

    def abort(self, thread: Hashable) -> None:
        """Removes a thread, and lets go of its stack."""
        with self._lock:
            self._release(self._find(thread))
            del self._entries[thread]

    def close(self) -> None:
        """Removes every thread. The table cannot be used again."""
        with self._lock:
            self._closed = True
            self._entries.clear()
            for entry in list(self._by_id.values()):
                self._release(entry)

    def __enter__(self) -> Self:
        self._require_open()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __len__(self) -> int:
        return len(self._entries)

    def __contains__(self, thread: Hashable) -> bool:
        return thread in self._entries

    def _require_open(self) -> None:
        if self._closed:
            raise ValueError("the StackGuard is closed")

    def _find(self, thread: Hashable) -> _Entry:
        if entry := self._entries.get(thread):
            return entry
        self._require_open()
        raise KeyError(f"{thread!r} is not in the table")

    def _release(self, entry: _Entry) -> None:
        if lib.QTsa_abort(self._table, entry.id) == lib.QTSA_OK:
            del self._by_id[entry.id]
            ffi.release(entry.memory)
