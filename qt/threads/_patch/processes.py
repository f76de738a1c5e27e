"""Waiting for other processes, and for their locks."""

import fcntl
import os
import sys
from collections.abc import Callable
from typing import Any

from qt.threads._blocking import blocking
from qt.threads._patch import _native
from qt.threads._patch.plan import Function, afterwards, diverts, keep_trying, originals
from qt.threads._scheduler import wait_readable

_MORE_THAN_AN_END = os.WUNTRACED | os.WCONTINUED


def _wait_for_child(attempt: Callable[[int], Any], pid: int, options: int) -> Any:
    """`attempt` takes the options, and its result is None or begins with a process id."""
    if options & os.WNOHANG:
        _native.fidget()
        return attempt(options)

    def found() -> Any:
        result = attempt(options | os.WNOHANG)
        return result if result and result[0] else None

    if result := found():
        return result
    if pid > 0 and not options & _MORE_THAN_AN_END:
        try:
            fd = os.pidfd_open(pid)
        except (AttributeError, OSError):  # the kernel has none, or there is no descriptor left
            return keep_trying(found)
        try:
            wait_readable(fd)
        finally:
            os.close(fd)
    return keep_trying(found)


@diverts(os, "waitpid wait4")
def _waitpid(original: Function, pid: int, options: int) -> Any:
    return _wait_for_child(lambda flags: original(pid, flags), pid, options)


@diverts(os, "wait")
def _wait(original: Function) -> Any:
    return _waitpid(originals[os, "waitpid"], -1, 0)


@diverts(os, "wait3")
def _wait3(original: Function, options: int) -> Any:
    return _wait_for_child(original, -1, options)


@diverts(os, "waitid")
def _waitid(original: Function, kind: int, which: int, options: int, /) -> Any:
    pid = which if kind == os.P_PID else -1
    return _wait_for_child(lambda flags: original(kind, which, flags), pid, options)


@diverts(os, "system")
def _system(original: Function, command: Any) -> Any:
    return blocking(original, command)


@diverts(fcntl, "flock lockf")
def _lock_file(original: Function, file: Any, operation: int, /, *args: Any) -> None:
    def attempt() -> bool:
        try:
            original(file, operation | fcntl.LOCK_NB, *args)
        except (BlockingIOError, PermissionError):
            return False
        return True

    if operation in (fcntl.LOCK_SH, fcntl.LOCK_EX):
        keep_trying(attempt)
    else:
        original(file, operation, *args)


@afterwards
def _have_psycopg_wait_in_python() -> None:
    """It would call poll from C."""
    os.environ.setdefault("PSYCOPG_WAIT_FUNC", "wait_poll")
    if waiting := sys.modules.get("psycopg.waiting"):
        names = vars(waiting)
        in_python = {
            "wait": "wait_poll",
            "_ready": "_ready_poll",
            "wait_connect": "wait_connect_gen",
        }
        names.update({name: names[other] for name, other in in_python.items() if other in names})
