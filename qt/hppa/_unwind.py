"""What a program says of itself for checks and backtraces: its procedures and its source lines."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from qt.hppa import _data, _text
from qt.hppa._sections import Place


@dataclass
class Procedure:
    """An entry of the unwind table: what .callinfo says of the code from .proc to .procend."""

    name: str
    first: Place
    size: int = 0
    frame: int = 0
    saves_rp: bool = False
    saves_fp: bool = False
    saves_sp: bool = False

    @property
    def start(self) -> int:
        return self.first.address

    @property
    def end(self) -> int:
        return self.start + self.size


class Descriptions:
    def __init__(self, constant: Callable[[str], int]) -> None:
        self.procedures: list[Procedure] = []
        self.open: Procedure | None = None
        self.origin = ""  # the compiler's file and line, from the latest .loc
        self._constant = constant
        self._files: dict[str, str] = {}  # by number
        self._name = "?"  # the latest label that could be a procedure's
        self._named: Place | None = None

    def label(self, name: str, place: Place) -> None:
        """A procedure's label stands before .proc, or just after it."""
        if name.isdigit() or name.startswith(".L"):
            return
        if self.open and self.open.first == place != self._named:
            self.open.name = name
        self._name, self._named = name, place

    def follow(self, head: str, operands: list[str], code: Place | None) -> bool:
        """Whether the directive is one of these. `code` is where it stands, if in the text."""
        words = "".join(operands[:1]).split()
        match head:
            case ".proc" if code and not self.open:
                self.open = Procedure(self._name, code)
            case ".callinfo" if self.open:
                self._callinfo(self.open, operands)
            case ".procend" if self.open:
                self.open.size = len(self.open.first.section.content) - self.open.first.offset
                self.procedures.append(self.open)
                self.open, self.origin = None, ""
            case ".file":
                if names := re.findall(_data.STRING, "".join(operands[:1])):
                    name = _data.string(names[-1]).decode(errors="replace")
                    self._files[words[0]] = _text.printable(name)
            case ".loc" if len(words) >= 2:
                known = words[0] in self._files
                self.origin = f"{self._files[words[0]]}:{words[1]}" if known else ""
            case _:
                return False
        return True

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
                case "SAVE_SP":
                    procedure.saves_sp = True
                case "ENTRY_FR":
                    procedure.saves_fp = True
                case "CALLS" | "CALLER" | "NO_CALLS" | "MILLICODE" | "NO_UNWIND" | "HPUX_INT":
                    pass
                case "ENTRY_GR" | "ENTRY_SR":
                    self._constant(value)
                case _:
                    raise ValueError(f"unknown operand {operand!r}")
