"""Simulated stacks, the threads on them, and stack pointers."""

import contextvars
import operator
import queue
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, SupportsIndex

from qt._clib import lib
from qt._glue import StackCorruption, SwitchError
from qt.guard import _is_checking
from qt.hppa._errors import Frame
from qt.hppa._processor import SP as R_SP
from qt.hppa._processor import Processor, is_host

ALIGNMENT = 64
_DEFAULT_SIZE, _SMALLEST, _LARGEST = 64 << 10, 256, 64 << 20
_FIRST, _LAST = 0x4000_0000, 0xFF00_0000
_CALL_SIZE = 8  # a branch and its delay slot
_GRANULE: int = lib.QT_HPPA_GRANULE_


@dataclass
class Activation:
    """A Python function that is running on a simulated stack."""

    name: str
    back: int  # its return address, or 0 for the machine's user
    sp: int  # at entry
    role: str = "function"


class Thread:
    """A stack's memory, and the state of whatever thread is on it."""

    def __init__(self, region: Any) -> None:
        self.region = region  # None once the stack is closed
        self.base: int = region.base
        self.size: int = region.size
        self.activations: list[Activation] = []
        self.ticket: object = None  # shared with the one SP that may resume it
        self.loans: list[int] = []  # labels that it holds
        self.context = contextvars.Context()
        self.carrier: threading.Thread | None = None  # the OS thread with its Python frames
        self.inbox: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
        self.farewell: Callable[[], None] | None = None  # its QT_ABORT, while its frames unwind
        self.closing = False
        self.failure: BaseException | None = None  # what it raised while closing

    @property
    def is_lost(self) -> bool:
        """Whether its carrier stayed behind in the parent of a fork."""
        return self.carrier is not None and not self.carrier.is_alive()

    def backtrace(self, processor: Processor, pc: int, sp: int) -> list[Frame]:
        """Follows the calls that the checker saw, which hold however a frame was made or damaged.

        The frames that a thread starts with were forged. Those are followed by the unwind table and
        the return addresses saved in them.
        """
        frames: list[Frame] = []
        activations = self.activations.copy()
        depth = self.region.depth + 1
        while True:
            depth -= 1
            if is_host(pc) and activations:
                activation = activations.pop()
                frames.append(Frame(activation.name, 0, pc, sp))
                pc, sp = activation.back, activation.sp
                if not pc:
                    return frames
                continue
            # A call may be the last thing in its procedure.
            at = pc - _CALL_SIZE if frames and depth > 0 else pc
            procedure, (name, offset) = processor.procedure_at(at), processor.locate(at)
            frames.append(Frame(name, offset + pc - at, pc, sp, processor.source_at(at)))
            if depth > 0:
                call = self.region.calls[depth]
                pc, sp = call.back, call.sp
            elif procedure and procedure.saves_rp and procedure.frame:
                sp -= procedure.frame
                if not self.base <= sp - 20 <= self.base + self.size - 4:
                    return frames
                pc = processor.word(sp - 20) & ~3
            else:
                return frames


class Threads:
    """The stacks of one machine. Unmapped addresses lie between any two."""

    def __init__(self, processor: Processor) -> None:
        self._processor = processor
        self._by_base: dict[int, Thread] = {}
        self._unused = _FIRST
        self._vacant: dict[int, list[int]] = {}  # bases, by the span that they have
        self._orphans: list[Thread] = []  # whose Stack object has gone
        self._sweep_at = 0

    def all(self) -> list[Thread]:
        return list(self._by_base.values())

    @property
    def current(self) -> Thread:
        return self._by_base[self._processor.c.stack.base]

    def at(self, sp: int) -> Thread | None:
        region = self._processor.region(sp, 0)
        return self._by_base.get(region.base) if region else None

    def is_busy(self, thread: Thread) -> bool:
        return thread is self.current or thread.closing or bool(thread.region.sp)

    def add(self, size: SupportsIndex | None) -> Thread:
        size = _DEFAULT_SIZE if size is None else operator.index(size)
        if not _SMALLEST <= size <= _LARGEST:
            raise ValueError(f"stack size {size}: use from {_SMALLEST} bytes to 64 MiB")
        size += -size % ALIGNMENT
        if vacant := self._vacant.get(_span(size)):
            base = vacant.pop()
        elif self._unused + _span(size) <= _LAST:
            base = self._unused
            self._unused += _span(size)
        else:
            raise MemoryError("the machine has no addresses left for a stack; close some")
        thread = Thread(self._processor.map(base, size, lib.QT_HPPA_STACK_))
        self._by_base[base] = thread
        return thread

    def remove(self, thread: Thread) -> None:
        region, thread.region = thread.region, None
        self._processor.unmap(region)
        del self._by_base[thread.base]
        self._vacant.setdefault(_span(thread.size), []).append(thread.base)

    def watch(self, stack: "Stack", thread: Thread) -> None:
        weakref.finalize(stack, self._orphans.append, thread).atexit = False

    def abandoned(self) -> list[Thread]:
        """Now and then, the stacks that have neither a Stack object nor a thread."""
        if len(self._orphans) < self._sweep_at:
            return []
        orphans = [self._orphans.pop() for _ in range(len(self._orphans))]
        self._orphans += [t for t in orphans if t.region and self.is_busy(t)]
        self._sweep_at = 2 * len(self._orphans) + 16
        return [t for t in orphans if t.region and not self.is_busy(t)]

    def backtrace(self, pc: int) -> list[Frame]:
        return self.current.backtrace(self._processor, pc, self._processor.c.gr[R_SP])


def _span(size: int) -> int:
    return (size // _GRANULE + 2) * _GRANULE


class Stack:
    """A stack in a machine's memory, from Machine.Stack. It grows upwards from `base`."""

    __module__ = "qt.hppa"

    def __init__(
        self, thread: Thread, memory: memoryview, close: Callable[[Thread, bool], None]
    ) -> None:
        self._thread, self._memory, self._close = thread, memory, close

    @property
    def base(self) -> int:
        """The lowest address."""
        return self._thread.base

    @property
    def size(self) -> int:
        """The usable bytes."""
        return self._thread.size

    @property
    def closed(self) -> bool:
        """Whether the stack has left the machine's memory."""
        return self._thread.region is None

    @property
    def memory(self) -> memoryview:
        """The live bytes, as a writable buffer."""
        if self.closed:
            raise ValueError("the stack is closed")
        return self._memory[:]

    def high_water(self) -> int:
        """How many bytes have been used: up to the last that is not zero, in whole frames."""
        used = len(bytes(self.memory).rstrip(b"\0"))
        return used + -used % ALIGNMENT

    def close(self, *, force: bool = False) -> None:
        """Unmaps the stack. A thread parked on it is an error, or with `force` is unwound."""
        if not self.closed:
            self._close(self._thread, force)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close(force=True)

    def __repr__(self) -> str:
        state = "closed" if self.closed else f"at {self.base:#x}"
        return f"<hppa.Stack of {self.size} bytes, {state}>"


class SP:
    """A simulated stack pointer that can be used once. int() gives its address."""

    __module__ = "qt.hppa"

    def __init__(self, thread: Thread, address: int, stack: Stack | None = None) -> None:
        self._thread, self._address = thread, address
        self._stack = stack  # only while it is empty: a thread keeps its stack by itself
        self._parked = stack is None
        self._ticket = object()
        self._seal: int | None = None  # the checksum of the live part, under qt.guard.checking

    def __int__(self) -> int:
        return self._address

    __index__ = __int__

    def __repr__(self) -> str:
        return f"<hppa.SP {self._address:#x}>"


def _checksum(thread: Thread, sp: int) -> int:
    live = min(sp - thread.base, thread.size)
    checksum: int = lib.qt_crc32c(0, thread.region.bytes, max(live, 0))
    return checksum


def issue(thread: Thread, address: int) -> SP:
    """The sp that resumes a parked thread. Any earlier one is void."""
    sp = SP(thread, address)
    thread.ticket = sp._ticket
    sp._seal = _checksum(thread, address) if _is_checking() else None
    return sp


def redeem(threads: Threads, sp: SP) -> Thread:
    """The thread that `sp` would resume."""
    thread = sp._thread
    if sp._stack:
        raise SwitchError("this sp has no thread yet: pass it to QT_ARGS or QT_VARGS first")
    if not thread.region:
        raise SwitchError("this sp is of no use: its stack is closed")
    if threads.at(thread.base) is not thread:
        raise SwitchError("this sp belongs to another machine")
    if thread.ticket is not sp._ticket or thread.region.sp != int(sp) or thread is threads.current:
        raise SwitchError(
            "this sp has already been used; each helper gets a new one for the thread that left"
        )
    if sp._seal is not None and _is_checking() and sp._seal != _checksum(thread, int(sp)):
        raise StackCorruption(sp)
    return thread
