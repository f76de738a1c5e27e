"""Simple Threads in Python: stp.c and main.c once more, on qt.QT_*."""

from collections import deque
from collections.abc import Callable
from typing import Any, NoReturn

import qt

ready: deque[qt.SP] = deque()
starter: deque[qt.SP] = deque()  # the caller of start(), while threads run


def _put(old: qt.SP, queue: deque[qt.SP], _: None) -> None:
    queue.append(old)


def _forget(old: None, a0: None, a1: None) -> None:
    """The stack needs no freeing: it goes with its thread."""


def create(function: Callable[..., object], *args: Any) -> None:
    """Queues a thread that runs function(*args)."""
    sp = qt.QT_SP(qt.Stack())
    ready.append(qt.QT_VARGS(sp, args, None, None, function, lambda t, result: abort()))


def start() -> None:
    """Runs threads until none is left. If one fails, this raises, and can be called again."""
    starter.clear()
    if ready:
        qt.QT_BLOCK(_put, starter, None, ready.popleft())


def yield_() -> None:
    """Lets each of the other threads have a turn."""
    if ready:
        qt.QT_BLOCK(_put, ready, None, ready.popleft())


def abort() -> NoReturn:
    """Ends the running thread."""
    qt.QT_ABORT(_forget, None, None, (ready or starter).popleft())


def main() -> None:
    def count(name: str, first: int, last: int) -> None:
        for i in range(first, last + 1):
            print(name, i)
            yield_()

    def quit_early(name: str) -> None:
        print(name, "quits")
        abort()

    create(count, "a", 1, 3)
    create(quit_early, "b")
    create(count, "c", 10, 11)
    start()
    print("done")


if __name__ == "__main__":
    main()
