"""Fast, safe switching between stacks."""

import os as _os

# These modules import no others, not even typing. Loading them lazily would take a module
# __getattr__, under which CPython stops specialising every `qt.name`.
from qt._clib import ffi, lib
from qt._core import (
    QT_ABORT,
    QT_ARGS,
    QT_BLOCK,
    QT_BLOCKI,
    QT_SP,
    QT_VARGS,
    SP,
    Fiber,
    Stack,
    current,
    fibers,
    iterate,
    on_thread_stack,
)
from qt._dump import dump
from qt._glue import FiberExit, SwitchError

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

QT_STKALIGN: int = lib.QT_STKALIGN
QT_STKBASE: int = lib.QT_STKBASE


def get_include() -> str:
    """The folder that holds qt.h and the other C headers."""
    return _os.path.join(_os.path.dirname(__file__), "include")
