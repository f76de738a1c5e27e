"""The table that procedure labels point into, which also gives Python objects a word to travel as.

Entry n has the label LABELS + 8n + 2, whose 2 is the L bit. The entry of a routine leads to its
code. That of any other object leads to HOST + 8n, where the machine stops for Python to take over.
"""

import struct
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from qt.hppa._processor import DATA, HOST, LABELS, TABLE_SIZE, Processor


@dataclass(frozen=True, eq=False)
class Function:
    """A Python callable for guest code to call with `count` argument words."""

    callable: Callable[..., Any]
    count: int
    role: str = "function"

    @property
    def name(self) -> str:
        return getattr(self.callable, "__name__", None) or type(self.callable).__name__


@dataclass
class _Entry:
    key: Hashable
    value: object
    holders: int = 0


class Labels:
    def __init__(self, processor: Processor) -> None:
        self._processor = processor
        self._entries: dict[int, _Entry] = {}
        self._labels: dict[Hashable, int] = {}
        self._free: list[int] = []

    def hold(self, value: object, code: int | None = None) -> int:
        """The label of an object, or of the routine at `code`. It lasts until each hold's drop."""
        key = (id(value),) if code is None else code
        if key not in self._labels:
            label = self._free.pop() if self._free else LABELS + 8 * (len(self._entries) + 1) + 2
            if label >= LABELS + TABLE_SIZE:
                raise MemoryError("the machine holds too many Python objects")
            entry = label - 2
            target = entry - LABELS + HOST if code is None else code
            self._processor.write(entry, struct.pack(">II", target, DATA))
            self._labels[key] = label
            self._entries[label] = _Entry(key, value)
        self._entries[self._labels[key]].holders += 1
        return self._labels[key]

    def drop(self, labels: list[int]) -> None:
        """Takes back one hold on each, and empties the list."""
        while labels:
            label = labels.pop()
            entry = self._entries[label]
            entry.holders -= 1
            if entry.holders == 0:
                del self._entries[label], self._labels[entry.key]
                self._free.append(label)

    def lend(self, value: object, loans: list[int]) -> int:
        """A word that `value_of` turns into this very value, until `loans` is dropped."""
        if type(value) is int and 0 <= value < 2**32 and not LABELS <= value < LABELS + TABLE_SIZE:
            return value
        loans.append(self.hold(value))
        return loans[-1]

    def value_of(self, word: int) -> object:
        return self._entries[word].value if word in self._entries else word

    def function_at(self, pc: int) -> Function | None:
        value = self.value_of(pc - HOST + LABELS + 2)
        return value if isinstance(value, Function) else None

    def clear(self) -> None:
        self._entries.clear()
        self._labels.clear()
