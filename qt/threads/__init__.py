"""Lightweight Python and C threads on one scheduler."""

from qt.threads._blocking import blocking
from qt.threads._group import Group
from qt.threads._native import get_library, spawn_native
from qt.threads._pool import PoolStats, pool_stats, set_concurrency
from qt.threads._run import run
from qt.threads._scheduler import (
    Channel,
    Condition,
    Event,
    Lock,
    RLock,
    RWLock,
    Semaphore,
    Thread,
    current,
    local,
    select,
    sleep,
    spawn,
    wait_readable,
    wait_writable,
    yield_now,
)
from qt.threads._scopes import shield, timeout
from qt.threads._socket import Socket, close_fd
from qt.threads._support import Cancelled, ChannelClosed, Deadlock

__all__ = [
    "Cancelled",
    "Channel",
    "ChannelClosed",
    "Condition",
    "Deadlock",
    "Event",
    "Group",
    "Lock",
    "PoolStats",
    "RLock",
    "RWLock",
    "Semaphore",
    "Socket",
    "Thread",
    "blocking",
    "close_fd",
    "current",
    "get_library",
    "local",
    "patch",
    "pool_stats",
    "run",
    "select",
    "set_concurrency",
    "shield",
    "sleep",
    "spawn",
    "spawn_native",
    "timeout",
    "wait_readable",
    "wait_writable",
    "yield_now",
]


def patch() -> None:
    """Make the standard library block only the calling thread, inside any run, from now on."""
    from qt.threads import _patch

    _patch.install()
