"""A program's symbols, and the value of an operand at some point of the program."""

import bisect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from qt.hppa._expression import evaluate
from qt.hppa._sections import Place, Segment

_SELECTOR = re.compile(r"\s*(?:([LR])([RSD]|T?P?)|(F|P|TP?))[%'](.*)", re.IGNORECASE)
# The thread pointer is 0, so a thread-local variable's offset is its address.
_TLS_BASES = {f"$tls_{name}$" for name in ("leoff", "ieoff", "dtpoff", "gdidx", "ldidx")}
_DEEPEST = 5  # of names that stand for names that are defined later


class Undefined(ValueError):
    """A symbol has no value."""


class Position(NamedTuple):
    """Where a statement is: in the order of statements, and in memory."""

    serial: int
    place: Place


class Value(NamedTuple):
    number: int
    symbolic: bool  # whether it depends on an address


@dataclass
class _Definition:
    position: Position
    expression: str | None  # None for a label
    value: Value | None = None


class Linker(NamedTuple):
    """What a program is loaded among."""

    symbols: Mapping[str, int]  # of earlier programs
    label: Callable[[int], int]  # makes a procedure label
    table_pointer: int  # what position-independent code has in r19


class Symbols:
    """A name may be given one value after another, so a look-up depends on `position`."""

    def __init__(self, linker: Linker, data: Segment, position: Position) -> None:
        self.position = position
        self.weak: set[str] = set()
        self.table: dict[int, int] = {}  # the linkage table: the address of each word in it
        self._linker, self._data = linker, data
        self._definitions: dict[str, list[_Definition]] = {}
        self._settled = False

    def __contains__(self, name: str) -> bool:
        return name in self._definitions

    def define(self, name: str, place: Place) -> None:
        if name in self and not name.isdigit():
            raise ValueError(f"{name} is defined twice")
        position = Position(self.position.serial, place)
        self._definitions.setdefault(name, []).append(_Definition(position, None))

    def equate(self, name: str, expression: str, *, again: bool) -> None:
        if name in self and not (again and self._definitions[name][-1].expression is not None):
            raise ValueError(f"{name} is defined twice")
        self._definitions.setdefault(name, []).append(_Definition(self.position, expression))

    def settle(self) -> None:
        """Forgets the values from before the sections had their addresses."""
        self._settled = True
        for definitions in self._definitions.values():
            for definition in definitions:
                definition.value = None

    def addresses(self, *segments: Segment) -> dict[str, int]:
        """The labels, and the names that were made equal to one."""
        found = {}
        for name, definitions in self._definitions.items():
            number, symbolic = self._value_of(definitions[-1], 0)
            if (
                symbolic
                and not name.isdigit()
                and any(s.start <= number <= s.end for s in segments)
            ):
                found[name] = number
        return found

    def constant(self, text: str) -> int:
        return self.evaluate(text).number

    def optional(self, operands: list[str], index: int, default: int) -> int:
        """The value of an operand that may be left out."""
        given = index < len(operands) and operands[index]
        return self.constant(operands[index]) if given else default

    def evaluate(self, text: str) -> Value:
        return self._evaluate(text, self.position, 0)

    def resolve(self, name: str) -> None:
        """Works out what the statement at hand has made `name` equal to."""
        self._look_up(name, Position(self.position.serial + 1, self.position.place), 0)

    def _evaluate(self, text: str, position: Position, depth: int) -> Value:
        symbolic = False

        def lookup(name: str) -> int:
            nonlocal symbolic
            value = self._look_up(name, position, depth)
            symbolic |= value.symbolic
            return value.number

        if selector := _SELECTOR.fullmatch(text):
            side, kind = (selector[1] or "").upper(), (selector[2] or selector[3] or "").upper()
            number = self._select(side, kind, evaluate(selector[4], lookup) % 2**32, selector[4])
        else:
            number = evaluate(text, lookup)
        return Value(number, symbolic)

    def _select(self, side: str, kind: str, value: int, text: str) -> int:
        """Applies a field selector. Its left part and its right part add up to the whole."""
        if re.search(r"\$tls_(ieoff|gdidx|ldidx)\$", text):  # in the table, whatever the selector
            kind = "T"
        if ("P" in kind or "T" in kind) and not self._settled:
            raise ValueError("this is not known until the program is laid out")
        if "P" in kind and value:
            value = self._linker.label(value)
        if "T" in kind:
            value = 0 if "$tls_ldidx$" in text else value  # the block, and not the variable
            if value not in self.table:
                self.table[value] = self._data.append_word(value)
            value = self.table[value] - self._linker.table_pointer
        left = value + {"S": 0x400, "D": 0x800}.get(kind, 0)
        if kind == "R":  # rounds the constant, so that nearby addresses can share a left part
            constant = evaluate(text, lambda name: 0)
            left += (constant + 0x1000 & ~0x1FFF) - constant
        left &= ~0x7FF
        return {"": value, "L": left, "R": value - left}[side]

    def _look_up(self, name: str, position: Position, depth: int) -> Value:
        if name in (".", "$PIC_pcrel$0"):  # a branch counts from the second
            return Value(position.place.address + 8 * (name != "."), True)
        numbered = re.fullmatch(r"([0-9]+)([bf])", name)
        definitions = self._definitions.get(numbered[1] if numbered else name, [])
        later = bisect.bisect_left(definitions, position.serial, key=lambda d: d.position.serial)
        index = later - (numbered[2] == "b") if numbered else max(later - 1, 0)
        if 0 <= index < len(definitions):
            return self._value_of(definitions[index], depth)
        if name in self._linker.symbols:
            return Value(self._linker.symbols[name], True)
        if name in self.weak or name in _TLS_BASES:
            return Value(0, True)
        raise Undefined(f"{name} is not defined")

    def _value_of(self, definition: _Definition, depth: int) -> Value:
        if definition.expression is None:
            return Value(definition.position.place.address, True)
        if definition.value is None:
            if depth > _DEEPEST:
                raise ValueError("a name is defined by itself, or through too many later names")
            definition.value = self._evaluate(definition.expression, definition.position, depth + 1)
        return definition.value
