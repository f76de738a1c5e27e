"""greenlet's Python and C APIs, on fibers. install() makes `import greenlet` give this module."""

import sys as _sys
from importlib.machinery import PathFinder as _PathFinder

from qt import _greenlet
from qt._greenlet import _C_API as _C_API
from qt._greenlet import GreenletExit, error, getcurrent, gettrace, greenlet, settrace

__all__ = [
    "GreenletExit",
    "error",
    "getcurrent",
    "gettrace",
    "greenlet",
    "install",
    "settrace",
]

__version__ = "3.5.6"  # the release of greenlet that this stands in for

GREENLET_USE_CONTEXT_VARS = GREENLET_USE_GC = GREENLET_USE_TRACING = True
CLOCKS_PER_SEC = 1_000_000

_optional_cleanup = True


def enable_optional_cleanup(enabled: object, /) -> None:
    """In greenlet, controls a search of the heap when a thread exits. There is none here."""
    global _optional_cleanup
    _optional_cleanup = bool(enabled)


def get_clocks_used_doing_optional_cleanup() -> int | None:
    """The time spent on that search, or None if it is disabled."""
    return 0 if _optional_cleanup else None


vars(_greenlet).update(
    CLOCKS_PER_SEC=CLOCKS_PER_SEC,
    enable_optional_cleanup=enable_optional_cleanup,
    get_clocks_used_doing_optional_cleanup=get_clocks_used_doing_optional_cleanup,
)


def install() -> None:
    """Makes `import greenlet` give this module, in this process. Calling it again does nothing.

    Raises RuntimeError if the real greenlet has been imported.
    """
    ours = {"greenlet": _sys.modules[__name__], "greenlet._greenlet": _greenlet}
    if any(_sys.modules.get(name) not in (None, module) for name, module in ours.items()):
        raise RuntimeError(
            "cannot stand in for greenlet: the real one is already imported. Call "
            "qt.greenlet.install() before anything imports greenlet, gevent or SQLAlchemy, or "
            "start the program with `python -m qt run COMMAND...`"
        )
    # If the real package is there, its other modules, such as its tests, stay importable.
    real = _PathFinder.find_spec("greenlet")
    globals()["__path__"] = list(real.submodule_search_locations or ()) if real else []
    _sys.modules.update(ours)
