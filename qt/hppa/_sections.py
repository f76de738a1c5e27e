"""Sections, and how they are laid end to end in the text and the data segment."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

# Zeros follow each section of code, so that what runs off its end stops, even after skipping one.
GUARD = 8

_UNLOADED = (".debug", ".zdebug", ".stab", ".note", ".comment", ".eh_frame", ".gnu.lto")
SWITCHES = {".text", ".code", ".data", ".bss", ".section", ".subsection", ".previous"}
SWITCHES |= {".pushsection", ".popsection"}


@dataclass(eq=False)
class Section:
    segment: "Segment"
    start: int  # until the segment is joined, that of any but the first section is 0
    alignment: int = 4
    content: bytearray = field(default_factory=bytearray)

    @property
    def here(self) -> "Place":
        return Place(self, len(self.content))

    def add(self, pattern: bytes, count: int = 1) -> None:
        self.segment.claim(len(pattern) * count)
        self.content += pattern * count if pattern else b""

    def align(self, alignment: int, fill: bytes = b"\0", most: int | None = None) -> None:
        if alignment < 1 or alignment & alignment - 1:
            raise ValueError("the alignment must be a power of two")
        self.alignment = max(self.alignment, alignment)
        if most is None or -self.here.address % alignment <= most:
            self.add(fill, -self.here.address % alignment)


class Place(NamedTuple):
    section: Section
    offset: int

    @property
    def address(self) -> int:
        return self.section.start + self.offset


class Segment:
    """One program's part of the machine's text or data. `content` is empty until `join`."""

    def __init__(self, first: str, start: int, limit: int, guard: int = 0) -> None:
        self.start, self._room, self._guard = start, limit - start, guard
        self.content = bytearray()
        self.sections = {first: {0: Section(self, start)}}  # by name and subsection

    @property
    def end(self) -> int:
        return self.start + len(self.content)

    def section(self, name: str, number: int = 0) -> Section:
        if not 0 <= number < 8192:
            raise ValueError("the subsection is out of range")
        return self.sections.setdefault(name, {}).setdefault(number, Section(self, 0))

    def claim(self, size: int) -> None:
        if not 0 <= size <= self._room - self._guard:
            left = max(self._room - self._guard, 0)
            raise ValueError(f"there is no room for {size} bytes: the segment has {left} left")
        self._room -= size

    def _pad(self, size: int) -> None:
        self.claim(size)
        self.content += bytes(size)

    def join(self) -> None:
        """Gives each section its address."""
        for parts in self.sections.values():
            if self.content:
                self._pad(self._guard)
            for _, section in sorted(parts.items()):
                if not section.start:
                    self._pad(-self.end % section.alignment)
                section.start = self.end
                self.content += section.content

    def spans(self) -> dict[str, range]:
        """The addresses of each section, once joined."""
        return {
            name: range(parts[min(parts)].start, parts[max(parts)].here.address)
            for name, parts in self.sections.items()
        }

    def write(self, address: int, content: bytes) -> None:
        offset = address - self.start
        self.content[offset : offset + len(content)] = content

    def append_word(self, value: int) -> int:
        """Adds to a segment that has been joined, and returns the address."""
        self._pad(-self.end % 4 + 4)
        self.write(self.end - 4, value.to_bytes(4))
        return self.end - 4


class Cursor:
    """The section that statements go to. It is None in one that is not loaded, such as -g's."""

    def __init__(self, text: Segment, data: Segment, constant: Callable[[str], int]) -> None:
        self._text, self._data, self._constant = text, data, constant
        self._name = ".text"
        self.section: Section | None = text.section(".text")
        self._previous: tuple[str, Section | None] = self._name, self.section
        self._pushed: list[tuple[str, Section | None]] = []

    def switch(self, head: str, operands: list[str]) -> None:
        """Follows one of SWITCHES."""
        current = self._name, self.section
        match head, operands:
            case ".text" | ".code" | ".data" | ".bss" | ".subsection", [] | [_]:
                name = {".code": ".text", ".subsection": self._name}.get(head, head)
                self._open(name, "", self._constant(operands[0]) if operands else 0)
            case ".section" | ".pushsection", [name, *flags]:
                if head == ".pushsection":
                    self._pushed.append(current)
                self._open(name.strip('"'), "".join(flags[:1]), 0)
            case ".popsection", [] if self._pushed:
                self._name, self.section = self._pushed.pop()
            case ".previous", []:
                self._name, self.section = self._previous
            case _:
                raise ValueError("wrong operands, or out of place")
        self._previous = current

    def _open(self, name: str, flags: str, number: int) -> None:
        is_code = name.startswith(".text") or "x" in flags or name in self._text.sections
        segment = self._text if is_code else self._data
        self._name = name
        self.section = None if name.startswith(_UNLOADED) else segment.section(name, number)
