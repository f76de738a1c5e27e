"""Buffered files at which threads take turns. The lock in io's own takes a core for one thread."""

import io
from collections.abc import Callable
from typing import Any

from qt.threads._scheduler import RLock

_READING = "__next__", "peek", "read", "read1", "readinto", "readinto1", "readline", "close"
_WRITING = "flush", "write", "close"


def _in_turn(method: Callable[..., Any], lock: str) -> Callable[..., Any]:
    def call(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        with getattr(self, lock):
            return method(self, *args, **kwargs)

    return call


def _shareable(base: type) -> type:
    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        self._reading, self._writing = RLock(), RLock()
        base.__init__(self, *args, **kwargs)  # type: ignore[misc]

    methods: dict[str, Any] = {"__init__": __init__, "__module__": "qt.threads"}
    for lock, names in [("_writing", _WRITING), ("_reading", _READING)]:
        for name in names:
            if hasattr(base, name):
                methods[name] = _in_turn(methods.get(name, getattr(base, name)), lock)
    return type(base.__name__, (base,), methods)


_Reader, _Writer, _Pair, _Text = map(
    _shareable, [io.BufferedReader, io.BufferedWriter, io.BufferedRWPair, io.TextIOWrapper]
)


def buffered(
    raw: io.RawIOBase,
    size: int | None,
    is_text: bool,
    *,
    encoding: str | None = None,
    errors: str | None = None,
    newline: str | None = None,
) -> Any:
    size = io.DEFAULT_BUFFER_SIZE if size is None or size < 0 else size
    if raw.readable() and raw.writable():
        file = _Pair(raw, raw, size)
    else:
        file = (_Reader if raw.readable() else _Writer)(raw, size)
    if is_text:
        file = _Text(file, io.text_encoding(encoding), errors, newline)
        file.mode = vars(raw)["_mode"].removesuffix("b")
    return file
