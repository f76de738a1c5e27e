"""qt.iterate.

While the producer is parked, only the iterator refers to its fiber. So dropping the iterator drops
the fiber, which is then unwound as any other is: at once, or at a safe point on its own OS thread.
"""

from qt._core import Fiber, current
from qt._glue import SwitchError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, Self


class _Turn:
    """What the two sides share. It refers to fibers only in the middle of a `next`."""

    __slots__ = ("consumer", "emitter", "root")

    def __init__(self) -> None:
        self.consumer: Fiber | None = None
        self.root: Fiber | None = None  # the fiber that runs the function
        self.emitter: Fiber | None = None  # that one or a descendant, once it has emitted

    def emit(self, *values: object) -> None:
        self._end().switch(values[0] if len(values) == 1 else values)

    def _end(self) -> Fiber:
        fiber = emitter = current()
        while fiber is not self.root and fiber is not None:
            fiber = fiber.parent
        if fiber is None or self.consumer is None:
            raise SwitchError(
                "nobody is waiting for this item: call emit() from the function given to "
                "qt.iterate(), before it returns or is closed"
            )
        self.emitter = emitter
        return self.consumer


class iterate:
    """An iterator over what fn(emit) passes to `emit`, at any depth of Python and C calls.

    fn runs on a fiber, as far as the next `emit` for each item. Several arguments make a tuple.
    """

    __module__ = "qt"
    __slots__ = ("__weakref__", "_emitter", "_fn", "_root", "_turn")

    def __init__(self, fn: "Callable[[Callable[..., Any]], object]", /) -> None:
        if not callable(fn):
            raise TypeError(f"iterate() takes a callable, not {type(fn).__name__}")
        self._fn: Callable[..., object] | None = fn  # until it starts
        self._turn = _Turn()
        self._root: Fiber | None = None
        self._emitter: Fiber | None = None

    def __iter__(self) -> "Self":
        return self

    def __next__(self) -> "Any":
        turn, consumer, value = self._idle_turn(), current(), None
        if self._fn is not None:
            self._root = self._emitter = Fiber(self._fn)
            self._fn, value = None, turn.emit
        root, emitter = self._root, self._emitter
        if root is None or emitter is None or root.dead:
            raise StopIteration
        if root.parent is not consumer:  # for its exception or its end, and for qt.aio
            try:
                root.parent = consumer
            except ValueError as error:
                raise SwitchError(f"cannot go on iterating here: {error}") from None

        turn.consumer, turn.root = consumer, root
        try:
            value = emitter.switch(value)
        except StopIteration as stop:
            raise RuntimeError("the function given to qt.iterate() raised StopIteration") from stop
        finally:
            emitted = turn.emitter
            turn.consumer = turn.root = turn.emitter = None
            if root.dead:
                self._root = self._emitter = None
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

    def close(self) -> None:
        """Raises FiberExit where the function is parked, and returns once it has ended."""
        self._idle_turn()
        for fiber in (self._emitter, self._root):
            if fiber is not None:
                fiber.close()
        self._fn = self._root = self._emitter = None

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
