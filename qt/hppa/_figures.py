"""The frames of a thread, read from a machine's memory and named as in the thesis's figures."""

from dataclasses import dataclass
from typing import NamedTuple

from qt.hppa._errors import Frame
from qt.hppa._machine import Machine
from qt.hppa._processor import LABELS, TABLE_SIZE, TEXT, TEXT_SIZE

_PARKED = 128  # the size of qt_blocki's frame, and of qt_block's
_MOST_FRAMES, _MOST_ROWS = 12, 48


class Row(NamedTuple):
    offset: int  # of its lowest byte, from the figure's sp
    size: int
    area: str  # "marker", "arguments", "registers" or "filler"
    label: str
    content: str


@dataclass
class Figure:
    title: str
    sp: int
    frames: dict[str, list[Row]]  # by name, from the highest address down


class _Reader:
    """Reads rows downwards from `sp`. `roles` says what the words at some offsets are for."""

    def __init__(self, machine: Machine, sp: int, roles: dict[int, str]) -> None:
        self._machine, self._sp, self._roles = machine, sp, roles
        self.offset = 0

    def row(self, size: int, area: str, label: str) -> Row:
        self.offset -= size
        data = self._machine.read(self._sp + self.offset, size)
        content = data.hex(" ", 4) if size <= 8 else f"{size} bytes" + ", all 0" * (not any(data))
        role = self._roles.get(self.offset, "")
        name = self._name(int.from_bytes(data)) if size == 4 else ""
        return Row(self.offset, size, area, label, " ".join(filter(None, [content, role, name])))

    def _name(self, word: int) -> str:
        if LABELS <= word < LABELS + TABLE_SIZE and word & 2:
            return "(procedure label)"
        if not TEXT <= word < TEXT + TEXT_SIZE:
            return ""
        name, offset = self._machine._processor.locate(word & ~3)
        return f"{name}+{offset:#x}" if offset else name

    def base(self, *, words: bool = False, fp_status: bool = False) -> list[Row]:
        """The 48 bytes that end every frame."""
        rows = [self.row(4, "marker", "Frame Marker: Previous SP")]
        if fp_status:
            rows += [self.row(8, "marker", "Frame Marker"), self.row(4, "marker", "Frame Marker")]
        else:
            rows.append(self.row(12, "marker", "Frame Marker"))
        rows += [
            self.row(4, "marker", "Frame Marker: Current RP"),
            self.row(8, "marker", "Frame Marker"),
            self.row(4, "marker", "Frame Marker: LPT"),
        ]
        if not words:
            return [*rows, self.row(16, "arguments", "Fixed Arguments")]
        return rows + [self.row(4, "arguments", f"Fixed Arguments: arg word {n}") for n in range(4)]

    def parked(self, *, each: bool) -> list[Row]:
        """qt_blocki's frame. Unless `each` is set, r3 to r14 share a row."""
        extra = "callee-saves %sr3" if self._machine.abi == "hpux" else "linkage table %r19"
        rows = [*self.base(), self.row(12, "filler", "Filler"), self.row(4, "registers", extra)]
        for number in range(18, 2 if each else 14, -1):
            rows.append(self.row(4, "registers", f"callee-saves %r{number}"))
        return rows if each else [*rows, self.row(48, "registers", "callee-saves %r14 to %r3")]

    def rest(self, base: int) -> list[Row]:
        size = self._sp + self.offset - base
        return [self.row(size, "filler", "Filler")] if size else []


def _roles(*r15_to_r18: str) -> dict[int, str]:
    return {-4: "parked mark"} | {-80 + 4 * n: role for n, role in enumerate(r15_to_r18)}


def blocki_frame(machine: Machine, sp: int) -> Figure:
    rows = _Reader(machine, sp, _roles()).parked(each=True)
    return Figure("Figure 12: the frame of qt_blocki", sp, {"qt_blocki": rows})


def block_frame(machine: Machine, sp: int) -> Figure:
    """`sp` is that of a thread parked by qt_block, whose frame lies below qt_blocki's."""
    reader = _Reader(machine, sp - _PARKED, {-16: "FP status"})
    rows = reader.base(fp_status=True)
    rows += [reader.row(8, "registers", f"callee-saves %fr{n}") for n in range(21, 11, -1)]
    return Figure("Figure 13: the frame of qt_block", sp - _PARKED, {"qt_block": rows})


def args_frames(machine: Machine, sp: int, base: int) -> Figure:
    reader = _Reader(machine, sp, _roles("only", "userf", "t", "u"))
    frames = {"Stack Frame 1": reader.parked(each=False)}
    frames["Stack Frame 0"] = reader.base() + reader.rest(base)
    return Figure("Figure 14: the frames from QT_ARGS", sp, frames)


def vargs_frames(machine: Machine, sp: int, base: int, count: int) -> Figure:
    roles = _roles("t", "startup", "userf", "cleanup")
    roles |= {-_PARKED - 36 - 4 * n: f"Argument {n}" for n in range(count)}
    reader = _Reader(machine, sp, roles)
    frames = {"Stack Frame 1": reader.parked(each=False)}
    rows = reader.base(words=True)
    rows += [reader.row(4, "arguments", "Variable Arguments") for _ in range(4, count)]
    frames["Stack Frame 0"] = rows + reader.rest(base)
    return Figure("Figure 15: the frames from QT_VARGS", sp, frames)


def _call_frame(machine: Machine, depth: int, frame: Frame, base: int) -> Figure:
    title = f"{depth} {frame}" + (f", line {frame.source.number}" if frame.source else "")
    size = frame.sp - base
    if size <= 0 or size % 4 or not machine._processor.region(base, size):
        return Figure(f"{title}: no frame", frame.sp, {})
    reader = _Reader(machine, frame.sp, {})
    rows = reader.base(words=True) if size >= 48 else []
    while left := size + reader.offset:
        content = machine.read(base, left)
        zeros = (left - len(content.rstrip(b"\0"))) // 4 * 4
        span = left if len(rows) >= _MOST_ROWS else zeros or 4
        rows.append(reader.row(span, "filler" if zeros else "registers", "Locals, saved registers"))
    return Figure(title, frame.sp, {frame.name: rows})


def call_frames(machine: Machine, backtrace: list[Frame]) -> list[Figure]:
    """A figure for each frame of the main thread. Of a long backtrace, only its two ends."""
    bases = [frame.sp for frame in backtrace[1:]] + [backtrace[-1].sp - machine.QT_STKALIGN]
    depths = range(len(backtrace))
    shown = sorted({*depths[: _MOST_FRAMES // 2], *depths[-_MOST_FRAMES // 2 :]})
    return [_call_frame(machine, depth, backtrace[depth], bases[depth]) for depth in shown]
