"""The parts of qt._core that are better said in Python. The C code calls them by name."""

import sys

from qt._clib import ffi, lib

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Awaitable, Callable
    from types import CodeType
    from typing import Any

_WORD_BITS = 8 * ffi.sizeof("void *")
_INTERPRETERS = "_interpreters" if sys.version_info >= (3, 13) else "_xxsubinterpreters"
_ENTRANCES = "create destroy decref exec call run_string run_func set___main___attrs"


class FiberExit(BaseException):
    """Raised inside a fiber to end it. If it is not caught, the fiber's result is None."""

    __module__ = "qt"


class SwitchError(RuntimeError):
    """A switch cannot be made. Nothing has changed, unless the message says that a thread ended."""

    __module__ = "qt"


class StackCorruption(RuntimeError):
    """The stack of a parked thread has changed."""

    __module__ = "qt.guard"

    @property
    def victim(self) -> object:
        """The thread whose stack it is."""
        return self.args[0]

    def __str__(self) -> str:
        return f"the stack of {self.victim!r} was overwritten while it was parked"


def thread_name(ident: int) -> str | int:
    if threading := sys.modules.get("threading"):
        for thread in threading.enumerate():
            if thread.ident == ident:
                return str(thread.name)
    return ident


def stands_for_exit(error: BaseException, calls: "list[tuple[CodeType, int]]") -> bool:
    """Whether `error` is what C code, in one of `calls`, has made of FiberExit in its callback.

    So is an error that Python code has raised `from` either.
    """
    seen = set()
    while error.__cause__ and id(error) not in seen:
        seen.add(id(error))
        error = error.__cause__
    if isinstance(error, FiberExit):
        return True
    if not (entry := error.__traceback__):
        return not seen  # the function is itself C code
    while entry.tb_next:
        entry = entry.tb_next
    return (entry.tb_frame.f_code, entry.tb_lasti) in calls


def do_nothing() -> None:
    """A call for coverage.py to see."""


def current_task() -> object:
    """asyncio's, or None under another loop."""
    asyncio = sys.modules.get("asyncio")
    loop = asyncio and asyncio._get_running_loop()
    return asyncio.current_task(loop) if asyncio and loop else None


async def wait_for(awaitable: "Awaitable[object]") -> object:
    return await awaitable


def close_if_coroutine(awaitable: object) -> None:
    from collections.abc import Coroutine

    if isinstance(awaitable, Coroutine):
        awaitable.close()


def keep_subinterpreters_off_fibers(on_thread_stack: "Callable[..., Any]") -> None:
    """Has the standard library enter another interpreter on the OS thread's own stack.

    Such a call makes a thread state, which CPython sets up for that stack wherever it is made.
    """

    def moved(function: "Any") -> "Callable[..., Any]":
        def call(*args: object, **kwargs: object) -> object:
            return on_thread_stack(function, *args, **kwargs)

        call.__name__ = call.__qualname__ = function.__name__
        call.__module__, call.__doc__ = function.__module__, function.__doc__
        return call

    try:
        module = __import__(_INTERPRETERS)
    except ImportError:
        return
    for name in _ENTRANCES.split():
        if hasattr(module, name):
            setattr(module, name, moved(getattr(module, name)))


def _address(value: "Any") -> int:
    return int(ffi.cast("uintptr_t", value))


def function_address(function: object, role: str) -> int | None:
    """The address of a C function from cffi or ctypes, or None for a Python callable."""
    ctypes = sys.modules.get("ctypes")
    if (isinstance(function, ffi.CData) and ffi.typeof(function).kind == "function") or (
        type(function) is type(len) and isinstance(getattr(function, "__self__", None), type(lib))
    ):
        address = _address(function)
    elif ctypes and isinstance(function, ctypes._CFuncPtr):
        address = ctypes.cast(function, ctypes.c_void_p).value
    elif callable(function) and not isinstance(function, ffi.CData):
        return None
    else:
        raise TypeError(f"{role} must be callable or a C function pointer, not {function!r}")
    if not address:
        raise ValueError(f"{role} is a null function pointer")
    return address


def word(value: object) -> int:
    """An argument for C code, as a machine word."""
    ctypes = sys.modules.get("ctypes")
    if isinstance(value, int):
        if not -(1 << _WORD_BITS - 1) <= value < 1 << _WORD_BITS:
            raise OverflowError(f"{value} does not fit in a machine word")
        return value
    if isinstance(value, ffi.CData):
        return _address(value)
    if ctypes and isinstance(
        value, (ctypes.c_void_p, ctypes._Pointer, ctypes.Array, ctypes._CFuncPtr)
    ):
        return ctypes.cast(value, ctypes.c_void_p).value or 0
    raise TypeError(f"C code takes a pointer, an int, an sp or None, not {type(value).__name__}")


def stack_pointer(value: object) -> int:
    if isinstance(value, ffi.CData) and ffi.typeof(value).kind == "pointer":
        return _address(value)
    raise TypeError(f"sp must be a qt.SP or a cffi pointer, not {type(value).__name__}")


def pointer(address: int) -> object:
    return ffi.cast("void *", address)
