"""What is to be patched, and the ways of waiting that the replacements share."""

import sys
import time
from _thread import TIMEOUT_MAX
from collections.abc import Callable
from types import BuiltinFunctionType, MethodDescriptorType
from typing import Any, TypeVar

from qt.threads._patch import _native
from qt.threads._scheduler import current, sleep
from qt.threads._support import countdown

T = TypeVar("T")
Function = Callable[..., Any]
F = TypeVar("F", bound=Function)

_diversions: list[tuple[Any, str, Function, bool]] = []
_steps: list[Callable[[], None]] = []

originals: dict[tuple[Any, str], Function] = {}


def diverts(owner: object, names: str, *, always: bool = False) -> Callable[[F], F]:
    """Those of `names` that this CPython lacks are left out."""

    def note(replacement: F) -> F:
        present = [name for name in names.split() if name in vars(owner)]
        _diversions.extend((owner, name, replacement, always) for name in present)
        return replacement

    return note


def afterwards(step: Callable[[], None]) -> Callable[[], None]:
    _steps.append(step)
    return step


def carry_out() -> None:
    for owner, name, _, _ in _diversions:
        if not isinstance(found := vars(owner)[name], BuiltinFunctionType | MethodDescriptorType):
            raise RuntimeError(
                f"cannot patch: {owner.__name__}.{name} has been replaced by {found!r}; "
                "threads.patch does not mix with gevent's or eventlet's patching"
            )
    for owner, name, replacement, always in _diversions:
        originals[owner, name] = _native.divert(vars(owner)[name], replacement, always)
    _diversions.clear()
    while _steps:
        _steps.pop(0)()


def keep_trying(attempt: Callable[[], T], timeout: float | None = None) -> T:
    """Until its result is true, for what sends no event. It is late by at most a tenth."""
    left, start = countdown(None if timeout is None else float(timeout)), time.monotonic()
    while not (result := attempt()) and ((seconds := left()) is None or seconds > 0):
        sleep(min(0.0001 + (time.monotonic() - start) / 10, 0.05, seconds or 1))
    return result


def is_ours(ident: object) -> bool:
    """An OS thread's identity is an aligned address, and ours are odd."""
    return isinstance(ident, int) and ident & 1 == 1


def is_duration(value: Any) -> bool:
    """Whether it is a time to wait. Anything else is left for the original to judge."""
    is_number = isinstance(value, float) or hasattr(value, "__index__")
    is_number = is_number or (sys.version_info >= (3, 15) and hasattr(value, "__float__"))
    return is_number and 0 < float(value) <= TIMEOUT_MAX


def write_all(write: Callable[[memoryview], int], data: Any, done: int = 0) -> int:
    """As the kernel does it: once some has gone, a failure only cuts the count short."""
    with memoryview(data) as view:
        try:
            while done < view.nbytes:
                done += write(view.cast("B")[done:])
        except BaseException as error:
            if not done:
                raise
            if not (isinstance(error, OSError) and error.errno):  # which will come again
                current()._interrupt(error)
    return done
