"""Lets blocking-style code await, at any depth of Python and C calls.

run_sync is a coroutine whose body is on a fiber. await_ steps an awaitable on that fiber, and hands
whatever it yields to run_sync to yield in turn. The event loop sees one ordinary coroutine in one
task, so cancellation and timeouts need no special care, and an await that does not block does not
switch.
"""

import sys
from collections.abc import AsyncIterable, Awaitable, Callable, Coroutine, Generator, Iterator
from contextlib import AbstractAsyncContextManager
from types import TracebackType
from types import coroutine as _coroutine
from typing import Any, Generic, ParamSpec, TypeVar

from qt._core import Fiber, current
from qt._glue import SwitchError

__all__ = ["async_context", "async_iter", "await_", "run_sync"]

_P = ParamSpec("_P")
_T = TypeVar("_T")


class _Step:
    """One turn of a run_sync: from the event loop into the fiber, and back."""

    __slots__ = ("caller", "task", "waiter")
    caller: Fiber  # the fiber that the event loop runs on
    task: object  # asyncio's, or None under another loop
    waiter: Fiber | None  # the one that is parked in await_, if that is how the turn ended

    def end(self) -> Fiber:
        """Notes that the running fiber is about to park, and returns where it must switch to."""
        self.waiter = current()
        return self.caller


# By the fiber that run_sync made, and only in the middle of a turn.
_steps: dict[Fiber, _Step] = {}
# The ids of all those fibers. Between turns one runs only to unwind, and then must not block.
_driven: set[int] = set()


def _current_task() -> object:
    asyncio = sys.modules.get("asyncio")
    loop = asyncio and asyncio._get_running_loop()
    return asyncio.current_task(loop) if asyncio and loop else None


async def run_sync(fn: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
    """Calls fn in this task, with its contextvars, on a fiber where it can use await_."""
    fiber = Fiber(fn)
    fiber.context = current().context
    result: _T = await _drive(fiber, args, kwargs)
    return result


@_coroutine
def _drive(fiber: Fiber, args: Any, kwargs: Any) -> Generator[Any, Any, Any]:
    step, resume = _Step(), fiber.switch
    step.caller = current()
    try:
        _driven.add(id(fiber))
        while True:
            step.waiter, step.task = None, _current_task()
            _steps[fiber] = step
            try:
                value = resume(*args, **kwargs)
            finally:
                del _steps[fiber]
                step.task = None
            if fiber.dead:
                return value
            kwargs = {}
            if step.waiter is None:
                message = "cannot switch out of run_sync to its caller: use await_, or return"
                resume, args = fiber.throw, (SwitchError(message),)
                continue
            try:
                resume, args = step.waiter.switch, ((yield value),)
            except BaseException as error:
                if step.waiter.dead:  # the collector, or the end of its thread, got there first
                    raise
                resume, args = step.waiter.throw, (_without_this_frame(error),)
            if step.caller is not current():
                try:
                    step.caller = fiber.parent = current()
                except ValueError:  # this is another thread; the fiber will unwind on its own
                    if args and isinstance(args[0], GeneratorExit):
                        return None
                    raise SwitchError("run_sync cannot move to another OS thread") from None
    finally:
        _driven.discard(id(fiber))
        args = value = None  # an exception's traceback has this frame


def _without_this_frame(error: BaseException) -> BaseException:
    """So that a traceback ends where the exception was awaited, not where it was passed along."""
    return error.with_traceback(error.__traceback__ and error.__traceback__.tb_next)


def _find_step() -> _Step | None:
    """The turn that the running fiber is in, or None if its run_sync is between turns."""
    fiber: Fiber | None = current()
    while fiber is not None:
        if id(fiber) in _driven:
            return _steps.get(fiber)
        fiber = fiber.parent
    raise SwitchError(
        "await_() was called outside run_sync(): use `await` here, or call this code through "
        "`await qt.aio.run_sync(fn)`"
    )


def _end_step() -> Fiber:
    if step := _find_step():
        return step.end()
    raise SwitchError("await_() cannot block here: the task of its run_sync() is not running")


async def _wait_for(awaitable: Awaitable[_T]) -> _T:
    return await awaitable


def await_(awaitable: Awaitable[_T]) -> _T:
    """`await awaitable`, for code that was called by run_sync.

    Anywhere else it raises SwitchError, and closes `awaitable` if that is a coroutine.
    """
    try:
        # An eager task takes its first step on its creator's fiber.
        if (step := _find_step()) and step.task is not _current_task():
            raise SwitchError(
                "await_() was called in another task than the one that called run_sync(): use "
                "`await` here, or give this task a run_sync() of its own"
            )
    except SwitchError:
        if isinstance(awaitable, Coroutine):
            awaitable.close()
        raise
    del step  # which refers to this fiber while it is parked
    waiting = _wait_for(awaitable)
    advance: Callable[[Any], Any] = waiting.send
    value: Any = None
    try:
        while True:
            value = advance(value)
            try:
                advance, value = waiting.send, _end_step().switch(value)
            except BaseException as error:
                advance, value = waiting.throw, _without_this_frame(error)
    except StopIteration as stop:
        result: _T = stop.value
        return result
    finally:
        del value, awaitable  # an exception's traceback has this frame


def _special(instance: object, name: str, statement: str) -> Any:
    """A special method, looked up on the type and bound, as a statement does it."""
    for base in type(instance).__mro__:
        if name in vars(base):
            method = vars(base)[name]
            bind = getattr(type(method), "__get__", None)
            return bind(method, instance, type(instance)) if bind else method
    raise TypeError(f"`{statement}` needs {name}, which {type(instance).__name__} does not have")


class async_context(Generic[_T]):
    """`with async_context(manager)` is `async with manager`, for code called by run_sync."""

    def __init__(self, manager: AbstractAsyncContextManager[_T, Any], /) -> None:
        self._enter = _special(manager, "__aenter__", "async with")
        self._exit = _special(manager, "__aexit__", "async with")

    def __enter__(self) -> _T:
        value: _T = await_(self._enter())
        return value

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> Any:
        return await_(self._exit(kind, error, traceback))


class async_iter(Iterator[_T]):
    """`for item in async_iter(iterable)` is `async for`, for code called by run_sync."""

    def __init__(self, iterable: AsyncIterable[_T], /) -> None:
        self._iterator = aiter(iterable)

    def __next__(self) -> _T:
        try:
            return await_(anext(self._iterator))
        except StopAsyncIteration:
            raise StopIteration from None
