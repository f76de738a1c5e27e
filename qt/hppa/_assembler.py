"""A two-pass assembler for the GNU syntax, which also links: it knows the final addresses."""

import contextlib
import re
from collections.abc import Iterable

from qt.hppa import _data, _syntax, _text
from qt.hppa._errors import AssemblyError, SourceLine
from qt.hppa._macros import Expander
from qt.hppa._sections import SWITCHES, Cursor, Place, Section, Segment
from qt.hppa._source import Statement, blame, preprocess, split
from qt.hppa._symbols import Linker, Position, Symbols
from qt.hppa._unwind import Descriptions

# These say something only to a linker, a debugger, a listing or HP's assembler. On PA-RISC,
# the GNU assembler reads on after .end.
_IGNORED = re.compile(
    r"""\.(cfi_\w+|type|size|hidden|internal|protected|level|import|entry|exit|call|ident|version
    |copyright|param|label|(begin|end)_(brtab|try)|stab[sdn]|loc_\w+|gnu_attribute|warning|print
    |(no)?list|eject|end|title|sbttl|psize)""",
    re.VERBOSE,
)
_NAME = re.compile(r"(?![0-9]|\.$)[\w.$]+")


class Assembly:
    """Assembles `source` into the two segments."""

    def __init__(
        self, source: str, defines: Iterable[str], text: Segment, data: Segment, linker: Linker
    ) -> None:
        self.text, self.data = text, data
        self.exported: set[str] = set()
        self._source = source.split("\n")
        self._lines: dict[int, tuple[int, str]] = {}  # by address: the line, and where it is from
        self._local: set[str] = set()
        self._registers: dict[str, str] = {}  # from .reg
        self._pending: list[tuple[Statement, Position, str]] = []
        self._symbols = Symbols(linker, data, Position(0, text.section(".text").here))
        self._descriptions = Descriptions(self._symbols.constant)

        self._lay_out_all(Expander(self._symbols).expand(preprocess(source, defines)))
        self._symbols.settle()
        for statement, position, origin in self._pending:
            self._symbols.position = position
            with blame(statement):
                self._encode(statement, position.place, origin)
        self._pending.clear()
        self.symbols = self._symbols.addresses(text, data)
        self.procedures = sorted(self._descriptions.procedures, key=lambda p: (p.start, p.size))
        self.has_linkage_table = bool(self._symbols.table)

    def line_at(self, address: int, file: str | None) -> SourceLine | None:
        """The line of the instruction at an address, if there is one."""
        if address not in self._lines:
            return None
        number, origin = self._lines[address]
        return SourceLine(file, number, _text.printable(self._source[number - 1]), origin)

    # The first pass.

    def _lay_out_all(self, statements: Iterable[Statement]) -> None:
        cursor = Cursor(self.text, self.data, self._symbols.constant)
        for serial, statement in enumerate(statements, 1):
            head = statement.head.lower()
            with blame(statement):
                if head in SWITCHES:
                    cursor.switch(head, split(statement.rest))
                elif cursor.section:
                    self._lay_out(cursor.section, head, statement)
                else:
                    self._declare(head, split(statement.rest), statement)
            # The expander may evaluate a condition or a count before it yields the next statement.
            place = cursor.section.here if cursor.section else self._symbols.position.place
            self._symbols.position = Position(serial, place)
        if self._descriptions.open:
            raise AssemblyError(f"the .proc of {self._descriptions.open.name} has no .procend")
        try:
            self.text.join()
            self.data.join()
        except ValueError:
            raise AssemblyError("there is no room for the sections, once aligned") from None

    def _lay_out(self, section: Section, head: str, statement: Statement) -> None:
        if head.endswith(":"):
            self._label(statement.head[:-1], section.here)
        elif head in _data.WIDTHS:
            self._defer(statement)
            section.add(bytes(_data.WIDTHS[head]), len(split(statement.rest)))
        elif not head.startswith("."):
            if section.here.address % 4:
                raise ValueError("an instruction must be aligned; use .align 4")
            self._defer(statement._replace(rest=self._with_registers(statement.rest)))
            section.add(bytes(4))
        elif not _IGNORED.fullmatch(head):
            operands = split(statement.rest)
            code = section.here if section.segment is self.text else None
            if not (
                _data.emit(section, head, operands, self._symbols)
                or self._declare(head, operands, statement)
                or self._descriptions.follow(head, operands, code)
            ):
                raise ValueError("unknown directive, wrong operands, or out of place")

    def _defer(self, statement: Statement) -> None:
        self._pending.append((statement, self._symbols.position, self._descriptions.origin))

    def _with_registers(self, text: str) -> str:
        if not self._registers:
            return text
        return re.sub(r"%?[\w.$]+", lambda name: self._registers.get(name[0], name[0]), text)

    def _label(self, name: str, place: Place) -> None:
        if not (name.isdigit() or _NAME.fullmatch(name)):
            raise ValueError("a label is a number, or a name of letters, digits, _ . and $")
        self._symbols.define(name, place)
        self._descriptions.label(name, place)

    def _declare(self, head: str, operands: list[str], statement: Statement) -> bool:
        """Follows a directive about symbols."""
        match head, operands:
            case ".globl" | ".global" | ".weak" | ".export", [_, *_]:
                names = operands[:1] if head == ".export" else operands
                self.exported.update(names)
                self._symbols.weak.update(names if head == ".weak" else [])
            case ".local", _:
                self._local.update(operands)
            case ".reg", [name, register] if re.fullmatch(r"%?[\w.$]+", register):
                self._registers[name] = self._with_registers(register)
            case ".equ" | ".set" | ".equiv" | ".eqv" | ".weakref", [name, value]:
                if not _NAME.fullmatch(name):
                    raise ValueError(f"{name} is not a name")
                self._symbols.equate(name, value, again=head in (".equ", ".set"))
                self._symbols.weak.update([value] if head == ".weakref" else [])
                self._defer(statement)
                with contextlib.suppress(ValueError):  # the second pass knows more
                    self._symbols.resolve(name)
            case ".comm" | ".lcomm", [name, size, *_] if _NAME.fullmatch(name):
                common = self.data.section("COMMON")
                common.align(max(self._symbols.optional(operands, 2, 0), 8))
                self._symbols.define(name, common.here)
                common.add(b"\0", self._symbols.constant(size))
                if head == ".comm" and name not in self._local:
                    self.exported.add(name)
            case _:
                return False
        return True

    # The second pass.

    def _encode(self, statement: Statement, place: Place, origin: str) -> None:
        head, symbols, segment = statement.head.lower(), self._symbols, place.section.segment
        if width := _data.WIDTHS.get(head):
            for index, operand in enumerate(split(statement.rest)):
                here = Place(place.section, place.offset + index * width)
                symbols.position = Position(symbols.position.serial, here)
                segment.write(here.address, _data.integer(symbols.constant(operand), width))
        elif head.startswith("."):
            symbols.resolve(split(statement.rest)[0])
            return
        else:
            word = _syntax.assemble(head, statement.rest, place.address, symbols.evaluate)
            segment.write(place.address, word.to_bytes(4))
        if segment is self.text:
            self._lines[place.address] = statement.line, origin
