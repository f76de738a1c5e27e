"""Fast, safe switching between stacks."""

# Importing this loads only what fibers and the QT_* operations need. The rest comes on first use.
from qt._core import (
    QT_ABORT,
    QT_ARGS,
    QT_BLOCK,
    QT_BLOCKI,
    QT_SP,
    QT_STKALIGN,
    QT_STKBASE,
    QT_VARGS,
    SP,
    Fiber,
    Stack,
    current,
    fibers,
    on_thread_stack,
)
from qt._glue import FiberExit, SwitchError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from qt._clib import ffi, lib
    from qt._dump import dump
    from qt._iterate import iterate
else:
    _LAZY = {"dump": "_dump", "ffi": "_clib", "iterate": "_iterate", "lib": "_clib"}

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'qt' has no attribute {name!r}", name=name)
        value = globals()[name] = getattr(__import__(f"qt.{_LAZY[name]}", fromlist=[name]), name)
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LAZY})


del TYPE_CHECKING

__all__ = [
    "QT_ABORT",
    "QT_ARGS",
    "QT_BLOCK",
    "QT_BLOCKI",
    "QT_SP",
    "QT_STKALIGN",
    "QT_STKBASE",
    "QT_VARGS",
    "SP",
    "Fiber",
    "FiberExit",
    "Stack",
    "SwitchError",
    "current",
    "dump",
    "ffi",
    "fibers",
    "get_include",
    "iterate",
    "lib",
    "on_thread_stack",
]


def get_include() -> str:
    """The folder that holds qt.h and the other C headers."""
    import os

    return os.path.join(os.path.dirname(__file__), "include")
