"""Runtimes that remember the bounds of the OS thread's stack, and fail on any other.

Greenlets that call one need the real greenlet, whose greenlets all run on that stack. The choice
has to be made before the first of them exists, so it goes by what is installed.
"""

import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from types import CodeType, FrameType

import qt

RUNTIMES = {
    "jpype": "JPype",
    "jnius": "pyjnius",
    "jpy": "jpy",
    "javabridge": "javabridge",
    "py_mini_racer": "V8 (py_mini_racer)",
    "STPyV8": "V8 (STPyV8)",
    "pythonmonkey": "SpiderMonkey (pythonmonkey)",
    "PySide6.QtQml": "QML (PySide6)",
    "PySide2.QtQml": "QML (PySide2)",
    "PyQt6.QtQml": "QML (PyQt6)",
    "PyQt5.QtQml": "QML (PyQt5)",
}
_FIBER_NAMES = {"Fiber", "QT_ARGS", "QT_VARGS", "iterate", "qt.aio", "qt.threads"}


def locate(name: str) -> ModuleSpec | None:
    """A module on sys.path, found without importing its package."""
    parent, _, child = name.rpartition(".")
    path = None
    if parent:
        package = PathFinder.find_spec(parent)
        if not package or not (path := package.submodule_search_locations):
            return None
    spec = PathFinder.find_spec(child, path)
    return spec if spec and spec.origin else None  # a bare folder of that name does not count


def installed() -> list[str]:
    return [title for name, title in RUNTIMES.items() if locate(name)]


def _names(code: CodeType) -> Iterator[str]:
    """What it imports, in full and in parts, and the attributes that it reads. Not variables."""
    from dis import get_instructions

    module = ""
    for step in get_instructions(code):
        if step.opname == "IMPORT_NAME":
            module = step.argval
            yield from (module, *module.split("."))
        elif step.opname == "IMPORT_FROM":
            yield from (step.argval, f"{module}.{step.argval}")
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            yield step.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def program_prefers_fibers() -> bool:
    """Whether the program is seen to use fibers, which do not mix with real greenlets.

    Those that it has yet to make show only as names, in the modules that are being run or imported.
    """
    if {"qt.aio", "qt.threads"} & sys.modules.keys() or any(f.parent for f in qt.fibers()):
        return True
    modules = []
    frame: FrameType | None = sys._getframe()
    while frame:
        if frame.f_code.co_name == "<module>":
            modules.append(set(_names(frame.f_code)))
        frame = frame.f_back
    runtimes = {name.rpartition(".")[2] for name in RUNTIMES}
    return any("qt" in names and names & _FIBER_NAMES for names in modules) and not any(
        names & runtimes for names in modules
    )


def warn_of(name: str) -> None:
    """For a runtime that is imported under the stand-in, although nobody forced that."""
    if locate(name) and sys.stderr:
        sys.stderr.write(
            f"quickthreads: {RUNTIMES[name]} fails on a fiber's stack, and qt.greenlet is in "
            "force. Call it through qt.on_thread_stack, or do not opt in. "
            "QUICKTHREADS_GREENLET=force silences this.\n"
        )
