"""The bytes that the data directives stand for."""

import re
import struct

from qt.hppa._sections import Section
from qt.hppa._symbols import Symbols

STRING = r'"(?:[^"\\\n]|\\.)*"'

WIDTHS = {".byte": 1, ".octa": 16}
WIDTHS |= dict.fromkeys([".half", ".short", ".hword", ".2byte"], 2)
WIDTHS |= dict.fromkeys([".word", ".long", ".int", ".4byte"], 4)
WIDTHS |= dict.fromkeys([".dword", ".quad", ".8byte"], 8)
_REALS = {".float": ">f", ".single": ">f", ".double": ">d"}
# On PA-RISC, .string adds no NUL.
_TERMINATORS = {".ascii": b"", ".string": b"", ".asciz": b"\0", ".stringz": b"\0"}

_ESCAPE = re.compile(rb"\\(?:([0-7]{1,3})|[xX]([0-9a-fA-F]+)|(.))", re.DOTALL)
_CONTROLS = {b"b": b"\b", b"f": b"\f", b"n": b"\n", b"r": b"\r", b"t": b"\t", b"v": b"\v"}


def unescape(text: str, two_digits: bool = False) -> bytes:
    """In PA-RISC's own .string, a hexadecimal escape ends after two digits."""

    def replace(escape: re.Match[bytes]) -> bytes:
        octal, hexadecimal, other = escape.groups()
        if other:
            return _CONTROLS.get(other, other)
        if hexadecimal and two_digits:
            return bytes([int(hexadecimal[:2], 16)]) + hexadecimal[2:]
        return bytes([(int(octal, 8) if octal else int(hexadecimal, 16)) % 256])

    return _ESCAPE.sub(replace, text.encode("utf-8", "surrogateescape"))


def string(operand: str, two_digits: bool = False) -> bytes:
    """Strings that stand side by side are one."""
    if not re.fullmatch(rf"(?:{STRING}\s*)+", operand):
        raise ValueError("expected a string in double quotes")
    return b"".join(unescape(part[1:-1], two_digits) for part in re.findall(STRING, operand))


def integer(value: int, width: int) -> bytes:
    if not -(256**width) // 2 <= value < 256**width:
        raise ValueError(f"{value} does not fit in {8 * width} bits")
    return value.to_bytes(width, signed=value < 0)


def real(operand: str, layout: str) -> bytes:
    try:
        return struct.pack(layout, float(re.sub(r"^0[fFdDrR]", "", operand)))
    except OverflowError:
        raise ValueError(f"{operand} is too large") from None


def leb128(value: int, signed: bool) -> bytes:
    """Seven bits to a byte, the lowest first."""
    content = bytearray()
    if not signed:
        value %= 2**64
    while not (-64 <= value < 64 if signed else value < 128):
        content.append(value & 127 | 128)
        value >>= 7
    return bytes([*content, value & 127])


def emit(section: Section, head: str, operands: list[str], symbols: Symbols) -> bool:
    """Follows a directive whose bytes are known in the first pass, if this is one."""

    def number(index: int, default: int) -> int:
        return symbols.optional(operands, index, default)

    match head:
        case ".align" | ".balign" | ".p2align":
            alignment = 1 << number(0, 0) % 64 if head == ".p2align" else number(0, 8) or 1
            section.align(alignment, integer(number(1, 0), 1), number(2, 0) or None)
        case ".space" | ".skip" | ".block" | ".blockz" | ".zero":
            if operands and re.fullmatch(r"\$\w+\$", operands[0]):
                raise ValueError("spaces are HP's syntax; use .text and .data")
            section.add(integer(number(1, 0), 1), number(0, 0))
        case ".org" if operands:
            value = symbols.evaluate(operands[0])
            here = section.here.address if value.symbolic else section.here.offset
            section.add(integer(number(1, 0), 1), value.number - here)
        case ".fill" if operands and 1 <= (width := number(1, 1)) <= 8:
            section.add(integer(number(2, 0), min(width, 4)).ljust(width, b"\0"), number(0, 0))
        case ".uleb128" | ".sleb128":
            for index in range(len(operands)):
                section.add(leb128(number(index, 0), head == ".sleb128"))
        case _ if head in _TERMINATORS:
            for operand in operands:
                section.add(string(operand, head.startswith(".string")) + _TERMINATORS[head])
        case _ if head in _REALS:
            for operand in operands:
                section.add(real(operand, _REALS[head]))
        case ".include" | ".incbin":
            raise ValueError("other files are not read; put the content here")
        case ".err" | ".error":
            raise ValueError("the source stops here")
        case _:
            return False
    return True
