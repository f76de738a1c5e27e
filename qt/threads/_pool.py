"""The pool of workers, which the whole process shares."""

import contextlib
import operator
from collections.abc import Iterator
from typing import NamedTuple

from qt._clib import lib


class PoolStats(NamedTuple):
    concurrency: int  # the hint in force
    workers: int  # OS threads in the pool
    idle: int  # those that are asleep for want of work
    wakeups: int  # times that a worker was started or woken
    steals: int  # times that one took threads from another


PoolStats.__module__ = "qt.threads"

_standing_hint = 0
_hints_of_runs: list[int] = []


def pool_stats() -> PoolStats:
    """The state of the pool that runs C threads."""
    stats = lib.qt_threads_stats()
    return PoolStats(*(getattr(stats, name) for name in PoolStats._fields))


def _checked(workers: int) -> int:
    workers = operator.index(workers)
    if not 1 <= workers <= lib.QT_WORKERS_MAX:
        raise ValueError(f"workers must be from 1 to {lib.QT_WORKERS_MAX}, not {workers}")
    return workers


def _apply() -> None:
    lib.qt_threads_set_concurrency(max(_hints_of_runs, default=_standing_hint))


def set_concurrency(workers: int | None) -> None:
    """Say how many workers should run C threads at once. None is one for each usable CPU."""
    global _standing_hint
    _standing_hint = 0 if workers is None else _checked(workers)
    lib.qt_threads_set_concurrency(_standing_hint)


@contextlib.contextmanager
def configured(workers: int | None, seed: int | None) -> Iterator[None]:
    """For the length of a run. Where several overlap, the largest hint holds."""
    with contextlib.ExitStack() as undo:
        if workers is not None:
            hint = _checked(workers)
            _hints_of_runs.append(hint)
            undo.callback(_apply)
            undo.callback(_hints_of_runs.remove, hint)
            _apply()
        if seed is not None:
            undo.callback(lib.qt_threads_set_seed, 0)
            lib.qt_threads_set_seed(seed % (2**64 - 1) + 1)
        yield
