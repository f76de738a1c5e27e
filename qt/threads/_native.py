"""C threads."""

from typing import Any

from qt import _clib, _glue
from qt.threads import _scheduler
from qt.threads._scheduler import Channel, Condition, Event, Lock, RLock, RWLock, Semaphore, Thread
from qt.threads._support import word


def get_library() -> str:
    """The shared object to link C code against, so that it uses this process's scheduler."""
    return str(_clib.shared_object)


def _function_address(function: Any) -> int:
    pointer = getattr(function, "ctypes", function)  # a Numba cfunc has one
    address = _glue.function_address(pointer, "a C thread's function")
    if address is None:
        raise TypeError(
            f"spawn_native takes a C function from cffi, ctypes or Numba, not {function!r}; "
            "use spawn for Python code"
        )
    return address


def _argument(value: Any) -> tuple[int, object]:
    """A word, and what has to stay alive for it to be valid."""
    if isinstance(value, Channel | Condition | Event | Lock | RLock | RWLock | Semaphore):
        return value.address, value
    try:
        return word(value), value
    except TypeError as error:
        try:
            view = _clib.ffi.from_buffer(value)
        except TypeError:
            raise TypeError(
                "a C thread's argument must be a pointer, an int, a buffer, an object of "
                f"qt.threads or None, not {type(value).__name__}"
            ) from error
        return word(view), view


def spawn_native(
    function: object,
    pointer: object = None,
    *,
    priority: int = 0,
    bound: bool = False,
    name: str | None = None,
    stack_size: int | str | None = None,
    daemon: bool = False,
) -> Thread[int]:
    """Start a thread that calls `void *function(void *pointer)` without the GIL, on any worker."""
    address = _function_address(function)
    argument, keep = _argument(pointer)
    return _scheduler.spawn_native(
        address,
        argument,
        (function, keep),
        priority=priority,
        bound=bound,
        name=name,
        stack_size=stack_size,
        daemon=daemon,
    )
