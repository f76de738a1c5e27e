"""qt.iterate.

Between two items, the producer's fiber refers to no consumer. Or else a consumer that holds the
iterator would be in a cycle with it, and would not be closed when it is dropped.
"""

from qt import _core
from qt._core import Fiber, current
from qt._glue import SwitchError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, Self


class _Turn:
    """What the two sides share. It refers to fibers only in the middle of a `next`."""

    __slots__ = ("at_rest", "consumer", "emitter", "root")

    def __init__(self) -> None:
        self.consumer: Fiber | None = None
        self.root: Fiber | None = None  # the fiber that runs the function
        self.emitter: Fiber | None = None  # that one or a descendant, once it has emitted
        self.at_rest = False  # the producer is parked in emit

    def emit(self, *values: object) -> None:
        _core._switch_and_let_go([self._end()], values[0] if len(values) == 1 else values)
        self.at_rest = False

    def _end(self) -> Fiber:
        fiber = emitter = current()
        while fiber is not self.root and fiber is not None:
            fiber = fiber.parent
        if fiber is None or self.consumer is None:
            raise SwitchError(
                "nobody is waiting for this item: call emit() from the function given to "
                "qt.iterate(), before it returns or is closed"
            )
        self.emitter, self.at_rest = emitter, True
        return self.consumer


def _main_fiber() -> Fiber:
    fiber = current()
    while fiber.parent is not None:
        fiber = fiber.parent
    return fiber


class iterate:
    """An iterator over what fn(emit) passes to `emit`, at any depth of Python and C calls.

    fn runs on a fiber, as far as the next `emit` for each item. Several arguments make a tuple.
    """

    __module__ = "qt"
    __slots__ = ("__weakref__", "_emitter", "_fn", "_root", "_turn")

    def __init__(self, fn: "Callable[[Callable[..., Any]], object]", /) -> None:
        if not callable(fn):
            raise TypeError(f"iterate() takes a callable, not {type(fn).__name__}")
        self._root: Fiber | None = None
        self._emitter: Fiber | None = None
        self._turn = _Turn()
        self._fn: Callable[..., object] | None = fn  # until it starts

    def __iter__(self) -> "Self":
        return self

    def __next__(self) -> "Any":
        turn, consumer = self._idle_turn(), current()
        if self._fn is not None:
            self._root = self._emitter = Fiber(self._fn)
            self._root.parent = _main_fiber()
            self._fn = None
        root, emitter = self._root, self._emitter
        if root is None or emitter is None:
            raise StopIteration
        if root.dead:
            raise SwitchError("cannot go on iterating: the OS thread that began it has exited")

        main = self._adopt(root)
        turn.consumer, turn.root = consumer, root
        try:
            value = emitter.switch(turn.emit if emitter.state == "new" else None)
        except StopIteration as stop:
            raise RuntimeError("the function given to qt.iterate() raised StopIteration") from stop
        finally:
            emitted = turn.emitter
            turn.consumer = turn.root = turn.emitter = None
            root.parent = main
            # As in a generator, an exception that interrupts the wait for an item is the end.
            if root.dead or not (turn.at_rest or root.state == "new"):
                self._abandon()
        if emitted is not None:
            self._emitter = emitted
            return value
        if root.dead:
            raise StopIteration
        raise SwitchError("cannot switch out of qt.iterate() to its consumer: use emit, or return")

    def _idle_turn(self) -> _Turn:
        if self._turn.consumer is not None:
            raise ValueError("the iterator is already running")
        return self._turn

    def _adopt(self, root: Fiber) -> Fiber:
        """Has the caller get the function's exception or end. Returns the parent to put back."""
        main: Fiber = root.parent
        try:
            root.parent = current()
        except ValueError as error:
            raise SwitchError(f"cannot go on iterating here: {error}") from None
        return main

    def _abandon(self) -> None:
        """Has the fibers closed now, or else at the next safe point on their own OS thread."""
        fibers = self._emitter, self._root
        self._root = self._emitter = None
        for fiber in fibers:
            if fiber is not None:
                _core._doom(fiber)

    def __del__(self) -> None:
        if getattr(self, "_root", None) is not None:  # __init__ may have failed
            self._abandon()

    def close(self) -> None:
        """Raises FiberExit where the function is parked, and returns once it has ended."""
        self._idle_turn()
        root, emitter = self._root, self._emitter
        if root is not None and emitter is not None and not root.dead:
            main = self._adopt(root)
            try:
                emitter.close()
                root.close()
            finally:
                root.parent = main
        self._fn = self._root = self._emitter = None

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
