"""greenlet's Python and C APIs, on fibers. install() makes `import greenlet` give this module."""

from qt import _greenlet, _stand_in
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
    GREENLET_USE_CONTEXT_VARS=True,
    GREENLET_USE_GC=True,
    GREENLET_USE_STANDARD_THREADING=True,
    GREENLET_USE_TRACING=True,
    enable_optional_cleanup=enable_optional_cleanup,
    get_clocks_used_doing_optional_cleanup=get_clocks_used_doing_optional_cleanup,
)


def install(*, force: bool = False) -> None:
    """Makes `import greenlet` give this module, in this process. Calling it again does nothing.

    Where a runtime such as the JVM is installed, which cannot run on a fiber's stack, this leaves
    the real greenlet in place and says so, unless `force` is true. Raises RuntimeError if the real
    greenlet has been imported.
    """
    _stand_in.install(force)
