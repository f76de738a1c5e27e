"""Reads our settings as Python starts, and waits for something to import greenlet or gunicorn.

This runs in every Python under the setting, whatever its version and whether or not it has
quickthreads. So it is no part of `qt`, imports next to nothing, and its annotations are strings.
"""

import _imp
import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from importlib.machinery import ModuleSpec
    from typing import Any

SETTING = "QUICKTHREADS_GREENLET"
OURS = {"greenlet": "qt.greenlet", "greenlet._greenlet": "qt._greenlet"}
ON, OFF = ("1", "true", "yes", "on"), ("0", "false", "no", "off")

THREADS, CORES = "QUICKTHREADS_THREADS", "QUICKTHREADS_CORES"

started = adopted = False


def setting() -> str:
    return os.environ.get(SETTING, "").strip().lower()


def check_setting() -> None:
    if setting() not in ("", *ON, *OFF) and set(setting().split(",")) - {"strict", "force"}:
        raise ValueError(f"{SETTING} must be 0, 1, strict, force or strict,force: {setting()!r}")


def real_is_imported() -> bool:
    return any(sys.modules.get(name) not in (None, sys.modules.get(OURS[name])) for name in OURS)


def miss(reason: object) -> None:
    """Says why this process does not get the stand-in, or raises if it has to."""
    if "strict" in setting():
        # Not an ImportError, which those to whom greenlet is optional would swallow.
        raise RuntimeError(f"{SETTING} is strict, but qt.greenlet is not in force: {reason}")
    if sys.stderr:  # not a warning, which a filter could turn into an error
        sys.stderr.write(f"quickthreads: {sys.executable} keeps its own greenlet: {reason}\n")


def import_from_finder(name: str) -> "Any":
    """A finder is called with the lock that another OS thread needs to finish importing `qt`."""
    try:
        _imp.release_lock()
    except RuntimeError:  # we were called directly
        return __import__(name, fromlist=["*"])
    try:
        return __import__(name, fromlist=["*"])
    finally:
        _imp.acquire_lock()


class Finder:
    """Loads quickthreads when greenlet is asked for, and passes the question on."""

    missed = False

    def find_spec(self, name: str, *_: object) -> "ModuleSpec | None":
        if name not in OURS or self.missed or real_is_imported():
            return None
        check_setting()
        try:
            import_from_finder("qt.greenlet")
            stand_in = import_from_finder("qt._stand_in")
        except ImportError as error:
            miss(error)
            self.missed = True
            return None
        spec: ModuleSpec | None = stand_in.find_spec(name)
        return spec


def start() -> None:
    global started
    if started or setting() in OFF:
        return
    started = True
    sys.meta_path.insert(0, Finder())
    if real_is_imported():
        try:
            miss("a .pth file has imported it")
        except RuntimeError as error:  # site would print it and go on
            os.write(2, f"quickthreads: {error}\n".encode())
            os._exit(1)


class Watcher:
    """Calls a function at each import until that returns True, and finds nothing."""

    def __init__(self, function: "Callable[[str], bool]") -> None:
        self.function = function
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, *_: object) -> None:
        if self.function(name):
            # A new list, since the import that is under way goes on through the old one.
            sys.meta_path = [finder for finder in sys.meta_path if finder is not self]


def offer_worker() -> None:
    """gunicorn looks for `-k NAME` only in a table of its own."""

    def add(_: str) -> bool:
        table = getattr(sys.modules.get("gunicorn.workers"), "SUPPORTED_WORKERS", None)
        return bool(table and table.setdefault("qt", "qt._gunicorn.Worker"))

    Watcher(add)


def cores_in(text: str) -> "int | None":
    if text != "all" and not (text.isdecimal() and int(text)):
        raise ValueError(f"must be a positive number or all: {text!r}")
    return None if text == "all" else int(text)


def cores_setting() -> "int | None":
    try:
        return cores_in(os.environ.get(CORES, "").strip().lower() or "1")
    except ValueError as error:
        raise ValueError(f"{CORES} {error}") from None


def start_threads() -> None:
    """Once site has read every .pth file, it looks for sitecustomize."""
    Watcher(lambda name: name == "sitecustomize" and adopt_program())


def adopt_program() -> bool:
    global adopted
    if adopted or os.environ.get(THREADS, "").strip().lower() in ("", *OFF):
        return True
    adopted = True
    try:
        import_from_finder("qt.threads._patch.program").adopt(cores_setting())
    except ImportError as error:
        if "subinterpreter" not in str(error):
            sys.stderr.write(f"quickthreads: {sys.executable} keeps its OS threads: {error}\n")
    except Exception as error:  # site would print it and go on
        os.write(2, f"quickthreads: {error}\n".encode())
        os._exit(1)
    return True
