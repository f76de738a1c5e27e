"""Lets blocking-style code await, at any depth of Python and C calls."""

from collections.abc import AsyncIterable, Callable, Iterator
from contextlib import AbstractAsyncContextManager
from types import TracebackType
from typing import Any, Generic, ParamSpec, TypeVar, overload

from qt._core import _call_on_fiber, _special_method, await_

__all__ = ["async_context", "async_iter", "await_", "run_sync"]

_P = ParamSpec("_P")
_T = TypeVar("_T")


@overload
async def run_sync(
    fn: Callable[..., _T], /, *args: Any, stack_size: int | str | None, **kwargs: Any
) -> _T: ...
@overload
async def run_sync(fn: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs) -> _T: ...
async def run_sync(
    fn: Callable[..., _T], /, *args: Any, stack_size: Any = None, **kwargs: Any
) -> _T:
    """Calls fn in this task, with its contextvars, on a fiber where it can use await_."""
    return await _call_on_fiber(fn, args, kwargs, stack_size)


class async_context(Generic[_T]):
    """`with async_context(manager)` is `async with manager`, for code called by run_sync."""

    __slots__ = ("_enter", "_exit")

    def __init__(self, manager: AbstractAsyncContextManager[_T, Any], /) -> None:
        self._enter = _special_method(manager, "__aenter__")
        self._exit = _special_method(manager, "__aexit__")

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
