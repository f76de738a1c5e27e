"""select, poll, epoll and sleep. selectors and asyncio stand on these."""

import contextlib
import errno
import select
import time
from collections.abc import Callable
from typing import Any

from qt._clib import lib
from qt.threads._patch import _native
from qt.threads._patch.plan import Function, diverts, is_duration
from qt.threads._scheduler import sleep, wait_for_events, yield_now
from qt.threads._support import countdown

_SIMPLE = {
    select.POLLIN: lib.QT_FD_READ,
    select.POLLOUT: lib.QT_FD_WRITE,
    select.POLLIN | select.POLLOUT: lib.QT_FD_READ | lib.QT_FD_WRITE,
}


@diverts(time, "sleep")
def _sleep(original: Function, seconds: Any, /) -> None:
    if is_duration(seconds):
        sleep(float(seconds))
    else:
        original(seconds)
        yield_now()


def _wait(wanted: dict[int, int], seconds: float | None) -> None:
    """Until one of the descriptors may have one of its events."""
    if len(wanted) == 1 and (events := _SIMPLE.get(*wanted.values())):
        try:
            wait_for_events(next(iter(wanted)), events, seconds)
        except OSError as error:
            if error.errno != errno.EBADF:  # which the next attempt will report in its own way
                raise
        return
    with select.epoll() as group:
        for fd, events in wanted.items():
            with contextlib.suppress(PermissionError):  # a regular file, which does not change
                group.register(fd, events)
        wait_for_events(group.fileno(), lib.QT_FD_READ, seconds)


def _until_ready(
    attempt: Callable[[], Any], wanted: Callable[[], dict[int, int]], timeout: float | None
) -> Any:
    left, rounds = countdown(None if timeout is None else float(timeout)), 0
    while not any(result := attempt()) and ((seconds := left()) is None or seconds > 0):
        if (rounds := rounds + 1) > 3:  # epoll may keep reporting a hang-up that select does not
            sleep(min(0.001, seconds or 1))
        _wait(wanted(), left())
    return result


def _at_once(result: Any) -> Any:
    _native.fidget()
    return result


@diverts(select, "select")
def _select(
    original: Function, readers: Any, writers: Any, others: Any, timeout: Any = None, /
) -> Any:
    if not (timeout is None or is_duration(timeout)):
        return _at_once(original(readers, writers, others, timeout))
    lists = [files if type(files) is list else list(files) for files in (readers, writers, others)]
    if any(ready := original(*lists, 0)):
        return ready
    numbers = [[one if isinstance(one, int) else one.fileno() for one in files] for files in lists]
    wanted: dict[int, int] = {}
    for fds, event in zip(numbers, (select.POLLIN, select.POLLOUT, select.POLLPRI), strict=True):
        wanted |= {fd: wanted.get(fd, 0) | event for fd in fds}
    ready = _until_ready(lambda: original(*numbers, 0), lambda: wanted, timeout)
    return tuple(
        [file for file, fd in zip(files, fds, strict=True) if fd in found]
        for files, fds, found in zip(lists, numbers, map(set, ready), strict=True)
    )


def _is_forever(timeout: Any) -> bool:
    return timeout is None or (isinstance(timeout, int | float) and -2e6 < timeout < 0)


@diverts(type(select.poll()), "poll")
def _poll(original: Function, poller: Any, timeout: Any = None, /) -> Any:
    if not (_is_forever(timeout) or (is_duration(timeout) and float(timeout) < 2**31)):
        return _at_once(original(poller, timeout))
    seconds = None if _is_forever(timeout) else float(timeout) / 1000
    registered = _native.get_first_field(poller)
    return _until_ready(lambda: original(poller, 0), registered.copy, seconds)


@diverts(select.epoll, "poll")
def _epoll(original: Function, poller: Any, timeout: Any = None, maxevents: int = -1) -> Any:
    if not (_is_forever(timeout) or (is_duration(timeout) and float(timeout) < 2**31 / 1000)):
        return _at_once(original(poller, timeout, maxevents))
    return _until_ready(
        lambda: original(poller, 0, maxevents),
        lambda: {poller.fileno(): select.POLLIN},
        None if _is_forever(timeout) else timeout,
    )
