"""A two-pass assembler for the GNU syntax, which places code and data at their final addresses."""

import bisect
import codecs
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from qt.hppa import _syntax
from qt.hppa._errors import AssemblyError
from qt.hppa._expression import evaluate
from qt.hppa._source import Expander, Statement, blame, preprocess, split

# These say something only to a linker, a debugger or HP's assembler.
_IGNORED = re.compile(r"\.(cfi_\w+|type|size|hidden|level|import|entry|exit|call|file|ident|local)")
_SELECTOR = re.compile(r"\s*([LR]?)([PR]?)[%'](.*)", re.IGNORECASE)
_WIDTHS = {".byte": 1, ".half": 2, ".short": 2, ".word": 4, ".long": 4}


@dataclass
class Section:
    start: int
    limit: int
    content: bytearray = field(default_factory=bytearray)

    @property
    def end(self) -> int:
        return self.start + len(self.content)

    def reserve(self, size: int) -> None:
        if not 0 <= size <= self.limit - self.end:
            raise ValueError(f"there is no room for {size} bytes in this section")
        self.content += bytes(size)


@dataclass
class Procedure:
    """An entry of the unwind table: what .callinfo says of the code from .proc to .procend."""

    name: str
    start: int
    end: int = 0
    frame: int = 0
    saves_rp: bool = False
    saves_fp: bool = False


class Assembly:
    """Assembles `source` into the two sections.

    `outside` has the symbols of earlier programs, and `label` makes a procedure label.
    """

    def __init__(
        self,
        source: str,
        defines: Iterable[str],
        text: Section,
        data: Section,
        outside: Mapping[str, int],
        label: Callable[[int], int],
    ) -> None:
        self.text, self.data = text, data
        self.symbols: dict[str, int] = {}
        self.exported: set[str] = set()
        self.procedures: list[Procedure] = []
        self._outside, self._label = outside, label
        self._section = text
        self._constants: dict[str, tuple[int, bool]] = {}
        self._numbered: dict[str, list[tuple[int, int]]] = defaultdict(list)  # serial, address
        self._open: Procedure | None = None
        self._last_name = "?"
        self._serial, self._here = 0, text.start  # of the statement at hand
        self._pending: list[tuple[Statement, Section, int, int]] = []

        expander = Expander(self._constant)
        for serial, statement in enumerate(expander.expand(preprocess(source, defines))):
            self._serial, self._here = serial, self._section.end
            with blame(statement):
                self._lay_out(statement)
        if self._open:
            raise AssemblyError(f"the .proc of {self._open.name} has no .procend")
        for statement, section, serial, here in self._pending:
            self._serial, self._here = serial, here
            with blame(statement):
                content = self._encode(statement)
            offset = self._here - section.start
            section.content[offset : offset + len(content)] = content

    def _lay_out(self, statement: Statement) -> None:
        head = statement.head.lower()
        if head.endswith(":"):
            self._define(statement.head[:-1])
        elif head in _WIDTHS or not head.startswith("."):
            if head not in _WIDTHS and self._here % 4:
                raise ValueError("an instruction must be aligned; use .align 4")
            self._pending.append((statement, self._section, self._serial, self._here))
            self._section.reserve(
                _WIDTHS[head] * len(split(statement.rest)) if head in _WIDTHS else 4
            )
        elif not _IGNORED.fullmatch(head):
            self._directive(head, split(statement.rest))

    def _define(self, name: str) -> None:
        if name.isdigit():
            self._numbered[name].append((self._serial, self._here))
            return
        self._require_new(name)
        self.symbols[name] = self._here
        if not name.startswith(".L"):
            self._last_name = name

    def _require_new(self, name: str) -> None:
        if name in self.symbols or name in self._constants:
            raise ValueError(f"{name} is defined twice")

    def _directive(self, head: str, operands: list[str]) -> None:
        match head, operands:
            case ".text", []:
                self._section = self.text
            case ".data" | ".bss", []:
                self._section = self.data
            case ".section", [name, *_]:
                self._section = self.text if name.startswith(".text") else self.data
            case ".globl" | ".global" | ".export", [name, *_]:
                self.exported.add(name)
            case ".equ" | ".set", [name, value]:
                self._require_new(name)
                self._constants[name] = self._evaluate(value)
            case ".align" | ".balign", [value]:
                if (alignment := self._constant(value)) < 1 or alignment & alignment - 1:
                    raise ValueError("the alignment must be a power of two")
                self._section.reserve(-self._here % alignment)
            case ".space" | ".skip" | ".block" | ".zero", [size]:
                self._section.reserve(self._constant(size))
            case ".comm", [name, size, *_]:
                self._require_new(name)
                self.data.reserve(-self.data.end % 8)
                self.symbols[name] = self.data.end
                self.data.reserve(self._constant(size))
            case ".ascii" | ".asciz" | ".stringz", [text] if re.fullmatch(r'".*"', text):
                self._string(text[1:-1] + "\0" * (head != ".ascii"))
            case ".proc", [] if not self._open and self._section is self.text:
                self._open = Procedure(self._last_name, self._here)
            case ".callinfo", _ if self._open:
                self._callinfo(self._open, operands)
            case ".procend", [] if self._open:
                self._open.end = self.text.end
                self.procedures.append(self._open)
                self._open = None
            case _:
                raise ValueError("unknown directive, wrong operands, or out of place")

    def _string(self, text: str) -> None:
        if not re.fullmatch(r'([^\\]|\\([\\"bfnrt]|[0-3][0-7]{0,2}|x[0-9a-fA-F]{2}))*', text):
            raise ValueError("unknown escape in a string")
        content = codecs.decode(text.encode(), "unicode_escape").encode("latin-1")
        self._section.reserve(len(content))
        self._section.content[self._here - self._section.start :] = content

    def _callinfo(self, procedure: Procedure, operands: list[str]) -> None:
        for operand in operands:
            key, _, value = operand.partition("=")
            match key.strip().upper():
                case "FRAME":
                    procedure.frame = self._constant(value)
                    if not 0 <= procedure.frame < 2**31:
                        raise ValueError("the frame size is out of range")
                case "SAVE_RP":
                    procedure.saves_rp = True
                case "ENTRY_FR":
                    procedure.saves_fp = True
                case "CALLS" | "CALLER" | "NO_CALLS" | "SAVE_SP" | "MILLICODE":
                    pass
                case "ENTRY_GR" | "ENTRY_SR":
                    self._constant(value)
                case _:
                    raise ValueError(f"unknown operand {operand!r}")

    def _encode(self, statement: Statement) -> bytes:
        width = _WIDTHS.get(statement.head.lower())
        if width is None:
            word = _syntax.assemble(statement.head, statement.rest, self._here, self._evaluate)
            return word.to_bytes(4)
        content = b""
        for operand in split(statement.rest):
            value = self._constant(operand)
            if not -(256**width) // 2 <= value < 256**width:
                raise ValueError(f"{value} does not fit in {8 * width} bits")
            content += (value % 256**width).to_bytes(width)
        return content

    def _constant(self, text: str) -> int:
        return self._evaluate(text)[0]

    def _evaluate(self, text: str) -> tuple[int, bool]:
        symbolic = False

        def lookup(name: str) -> int:
            nonlocal symbolic
            value, from_address = self._constants.get(name) or (self._address_of(name), True)
            symbolic |= from_address
            return value

        selector = _SELECTOR.fullmatch(text)
        if not selector or not (selector[1] or selector[2]):
            return evaluate(text, lookup), symbolic
        value = evaluate(selector[3], lookup) % 2**32
        left = value
        if selector[2].upper() == "P":
            left = value = self._label(value)
        elif selector[2]:  # rounds the constant, so that nearby addresses can share a left part
            constant = evaluate(selector[3], lambda name: 0)
            left += (constant + 0x1000 & ~0x1FFF) - constant
        left &= ~0x7FF
        return {"": value, "L": left, "R": value - left}[selector[1].upper()], symbolic

    def _address_of(self, name: str) -> int:
        if name == ".":
            return self._here
        if re.fullmatch(r"[0-9]+[bf]", name):
            places = self._numbered[name[:-1]]
            index = bisect.bisect(places, (self._serial,)) - (name[-1] == "b")
            if 0 <= index < len(places):
                return places[index][1]
        for table in (self.symbols, self._outside):
            if name in table:
                return table[name]
        raise ValueError(f"{name} is not defined")
