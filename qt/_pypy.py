"""qt._core for PyPy: stacks, and the QT_* operations on C functions, through cffi.

PyPy's collector and JIT keep state for each OS thread that no API swaps, so Python code must stay
on the stack that it started on. All that would move it is refused.
"""

import contextlib
import operator
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import import_module
from types import GenericAlias
from typing import Any, NoReturn, Self

from qt import _glue
from qt._clib import ffi, lib
from qt._glue import SwitchError

_WHY = "Python code cannot run on another stack in PyPy; use CPython, or C functions"

_lock = threading.RLock()
_in_use: set["Stack"] = set()  # C code may have the only pointer to a thread on one of these
_sweep_at = 16
_switching: set[int] = set()  # the OS threads that are running C threads


def _refuse(what: str) -> NoReturn:
    raise NotImplementedError(f"cannot {what}: {_WHY}")


def __getattr__(name: str) -> NoReturn:
    """For the modules that need the rest of the CPython binding."""
    if name.startswith("__"):
        raise AttributeError(name)
    raise ImportError(f"this part of quickthreads is not available: {_WHY}", name="qt")


class Fiber:
    """Not available on PyPy."""

    __module__ = "qt"

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        _refuse("make a fiber")


class iterate(Fiber):
    """Not available on PyPy."""

    __module__ = "qt"
    __class_getitem__ = classmethod(GenericAlias)  # type: ignore[var-annotated]


def await_(awaitable: object) -> NoReturn:
    _refuse("use fibers")


_call_on_fiber = _special_method = Fiber


def on_thread_stack(fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Python code is always there."""
    return fn(*args, **kwargs)


def current() -> NoReturn:
    _refuse("use fibers")


def fibers() -> list[Fiber]:
    return []


@dataclass
class _Tenant:
    thread: int  # the OS thread that made it
    keep: object  # what its pointers came from
    first: Any  # its first frame


class Stack(import_module("__pypy__").bufferable.bufferable):  # type: ignore[misc]
    """Guarded memory for one thread at a time. Only touched pages cost memory."""

    __module__ = "qt"

    def __init__(self, size: int | None = None) -> None:
        if hasattr(self, "_memory"):
            raise TypeError("a Stack cannot be initialised twice")
        size = lib.qt_stack_default_size() if size is None else operator.index(size)
        if not lib.QT_STACK_MIN <= size <= lib.QT_STACK_MAX:
            raise ValueError(
                f"stack size {size} is too {'small' if size < lib.QT_STACK_MIN else 'large'}: use "
                f"from {lib.QT_STACK_MIN} bytes to {lib.QT_STACK_MAX >> 30} GiB"
            )
        memory = lib.qt_stack_alloc(size)
        if not memory:
            raise MemoryError(f"no memory or address space for a stack of {size >> 10} KiB")
        lib.qt_stack_reset_high_water(memory)
        self._memory = ffi.gc(memory, lib.qt_stack_free, 64 << 10)
        self._size: int = memory.size
        self._tenant: _Tenant | None = None
        self._closed = self._exported = False

    @property
    def base(self) -> int:
        """The lowest usable address."""
        return _glue.word(self._open().base)

    @property
    def size(self) -> int:
        """The usable bytes."""
        return self._size

    @property
    def closed(self) -> bool:
        """Whether close() has been called."""
        return self._closed

    def high_water(self) -> int:
        """The deepest use so far, in bytes. Untouched pages stay untouched."""
        with _lock:
            return int(lib.qt_stack_high_water(self._open()))

    def reset_high_water(self) -> None:
        """Zeroes the stack, and returns its pages to the system."""
        with _lock:
            self._vacate("clear the stack")
            lib.qt_stack_reset_high_water(self._open())

    def close(self, *, force: bool = False) -> None:
        """Frees the memory. A parked thread is an error, or with `force` is discarded."""
        with _lock:
            if self._closed:
                return
            tenant = self._tenant
            self._vacate(
                "close the stack", force or bool(tenant and lib.qt_is_parked(tenant.first))
            )
            self._closed = True
            if not self._exported:  # PyPy does not say when a view has gone, so that waits for GC
                ffi.release(self._memory)

    def __enter__(self) -> Self:
        self._open()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close(force=True)

    def __buffer__(self, flags: int) -> memoryview:
        with _lock:
            start = ffi.gc(self._open().base, lambda _: self)  # which keeps the memory
            self._exported = True
            return memoryview(ffi.buffer(start, self._size)).toreadonly()

    def __reduce__(self) -> NoReturn:
        raise TypeError("cannot pickle 'qt.Stack' object")

    def __repr__(self) -> str:
        where = ", closed" if self._closed else f" at {self.base:#x}"
        return f"<Stack of {self._size >> 10} KiB{where}>"

    def _open(self) -> Any:
        if self._closed:
            raise ValueError("the stack is closed")
        return self._memory

    def _vacate(self, action: str, force: bool = False) -> None:
        """A C thread that is not running has ended if it has left no parked frame."""
        if not self._tenant:
            return
        if self._tenant.thread in _switching:
            raise SwitchError(f"cannot {action}: a C thread may be running on it")
        top = lib.QT_SP(self._memory.base, self._size)
        for depth in range(
            lib.QT_STKALIGN, lib.QT_STKROUNDUP(self.high_water()) + 1, lib.QT_STKALIGN
        ):
            if lib.qt_is_parked(top - depth):
                if not force:
                    raise SwitchError(f"cannot {action}: it is already in use by a C thread")
                lib.qt_discard(top - depth)
        self._tenant = None
        _in_use.discard(self)


class SP:
    """A stack pointer, good for one use."""

    __module__ = "qt"
    _stack: Stack
    _address: int
    _tenant: _Tenant | None  # None until QT_ARGS or QT_VARGS
    _used: bool

    def __new__(cls) -> Self:
        raise TypeError("cannot create 'qt.SP' instances")

    def __int__(self) -> int:
        return self._address


def _new_sp(stack: Stack, pointer: Any) -> SP:
    sp = object.__new__(SP)
    sp._stack, sp._address, sp._tenant, sp._used = stack, _glue.word(pointer), stack._tenant, False
    return sp


def _function(function: object, role: str, kind: str) -> Any:
    address = _glue.function_address(function, role)
    is_callback = isinstance(function, ffi.CData) and " calling " in repr(function)
    if address is None or is_callback or getattr(function, "callable", None):  # ctypes' callbacks
        _refuse(f"use a Python callable for {role}")
    return ffi.cast(f"{kind} *", address)


def _pointer(value: object) -> Any:
    if isinstance(value, SP):
        value = int(value)
    return ffi.cast("void *", 0 if value is None else _glue.word(value))


def _sweep() -> None:
    """Lets go of the stacks whose threads have ended, each time that their number has doubled."""
    global _sweep_at
    if len(_in_use) < _sweep_at:
        return
    for stack in list(_in_use):
        with contextlib.suppress(SwitchError):
            stack._vacate("free the stack")
    _sweep_at = 2 * len(_in_use) + 16


def _start(sp: SP, keep: object, room: int, build: Any, *arguments: object) -> SP:
    if not isinstance(sp, SP) or sp._tenant:
        raise TypeError("sp must come from QT_SP")
    with _lock:
        if sp._used:
            raise SwitchError("this sp has already been used")
        stack = sp._stack
        stack._open()
        if room > stack.size:
            raise ValueError(f"a stack of {stack.size} bytes is too small for these arguments")
        stack._vacate("put a thread on this storage")
        _sweep()
        first = build(ffi.cast("qt_t *", sp._address), *arguments)
        stack._tenant = _Tenant(threading.get_ident(), keep, first)
        _in_use.add(stack)
        sp._used = True
        return _new_sp(stack, first)


def QT_SP(storage: Stack, size: int | None = None) -> SP:
    if not isinstance(storage, Stack):
        raise TypeError(
            "on PyPy, storage must be a qt.Stack: a buffer can be moved or freed in use"
        )
    if size is not None and not 0 <= operator.index(size) <= storage.size:
        raise ValueError(f"{storage!r} is too small for a size of {size}")
    with _lock:
        storage._vacate("put a thread on this storage")
        return _new_sp(storage, lib.QT_SP(storage._open().base, storage.size))


def QT_ARGS(sp: SP, u: object, t: object, userf: object, only: object) -> SP:
    body = _function(only, "only", "qt_only_t")
    user = ffi.NULL if userf is None else _function(userf, "userf", "qt_userf_t")
    keep = u, t, userf, only
    return _start(sp, keep, lib.QT_STKBASE, lib.QT_ARGS, _pointer(u), _pointer(t), user, body)


def QT_VARGS(
    sp: SP, args: Iterable[object], t: object, startup: object, userf: object, cleanup: object
) -> SP:
    values = tuple(args)
    words = ffi.new("qt_word_t[]", [_glue.word(_pointer(value)) for value in values])
    functions = (
        ffi.NULL if startup is None else _function(startup, "startup", "qt_startup_t"),
        _function(userf, "userf", "qt_vuserf_t"),
        _function(cleanup, "cleanup", "qt_cleanup_t"),
    )
    keep = values, t, startup, userf, cleanup
    room = ffi.sizeof(words) + lib.QT_STACK_MIN // 2
    return _start(sp, keep, room, lib.qt_vargs_array, len(values), words, _pointer(t), *functions)


def _parked_at(sp: object) -> Any:
    if isinstance(sp, SP):
        if not sp._tenant:
            raise SwitchError("this sp has no thread: pass it to QT_ARGS or QT_VARGS first")
        if sp._used or sp._tenant is not sp._stack._tenant:
            raise SwitchError("this sp has already been used")
        address, stacks = int(sp), {sp._stack}
    else:
        address, stacks = _glue.stack_pointer(sp), _in_use
    pointer = ffi.cast("qt_t *", address)
    for stack in stacks:
        inside = 0 <= address - stack.base < stack.size and address % lib.QT_STKALIGN == 0
        if inside and stack._tenant and lib.qt_is_parked(pointer):
            if stack._tenant.thread == threading.get_ident():
                return pointer
            raise SwitchError("cannot switch to this C thread: it belongs to another OS thread")
    raise SwitchError(
        f"no thread is parked at {address:#x}: that sp is foreign, or has already been used"
    )


def QT_BLOCK(helper: object, a0: object, a1: object, sp: object) -> Any:
    arguments = _function(helper, "helper", "qt_helper_t"), _pointer(a0), _pointer(a1)
    thread = threading.get_ident()
    try:
        with _lock:
            target = _parked_at(sp)
            if isinstance(sp, SP):
                sp._used = True
            _switching.add(thread)
        return lib.QT_BLOCK(*arguments, target)
    finally:
        _switching.discard(thread)


QT_BLOCKI = QT_BLOCK


def QT_ABORT(helper: object, a0: object, a1: object, sp: object) -> NoReturn:
    raise SwitchError(
        "cannot abort an OS thread's own stack, the only one that PyPy runs Python on"
    )
