"""The text of one instruction, both ways. The forms and their bits are in csrc/hppa/forms.c."""

import contextlib
import functools
import itertools
import operator
import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple, SupportsIndex

from qt._clib import ffi, lib
from qt.hppa._expression import signed
from qt.hppa._source import split
from qt.hppa._spellings import respell
from qt.hppa._symbols import Undefined

Fields = dict[str, int]
Evaluate = Callable[[str], tuple[int, bool]]  # a value, and whether it depends on an address


def _conditions(names: str) -> dict[str, Fields]:
    """The conditions in the order of their numbers, and then their negations. _ is no name."""
    half = len(names.split()) // 2
    return {
        "" if number == 0 else name: {"c": number % half, "f": number // half}
        for number, name in enumerate(names.split())
        if number == 0 or name != "_"
    }


_ORDERS = """false? false ? !<=> = =t ?= !<> !?>= < ?< !>= !?> <= ?<= !>
    !?<= > ?> !<= !?< >= ?>= !< !?= <> != !=t !? <=> true? true"""
_COMPLETERS: dict[str, dict[str, Fields]] = {
    "compare": _conditions("_ = < <= << <<= sv od tr <> >= > >>= >> nsv ev"),
    "sum": _conditions("_ = < <= nuv znv sv od tr <> >= > uv vnz nsv ev"),
    "logic": _conditions("_ = < <= _ _ _ od tr <> >= > _ _ _ ev"),
    "shift": _conditions("_ = < od tr <> >= ev"),
    "unit": _conditions("_ _ sbz shz tr _ nbz nhz"),
    "order": {name: {"q": number} for number, name in enumerate(_ORDERS.split())},
    "bit": {"<": {"f": 0}, ">=": {"f": 1}},
    "nullify": {"": {"n": 0}, "n": {"n": 1}},
    "modify": {"": {"m": 0}, "ma": {"m": 1, "u": 0}, "mb": {"m": 1, "u": 1}},
    "index": {"s" * u + "m" * m: {"u": u, "m": m} for u in (0, 1) for m in (0, 1)},
    "part": {"b": {"u": 0}, "e": {"u": 1}, "": {"u": 0}},
    "update": {"": {"m": 0}, "m": {"m": 1}},
    "format": {"sgl": {"d": 0}, "dbl": {"d": 1}, "": {"d": 0}},
    "result": {"sgl": {"e": 0}, "dbl": {"e": 1}},
}

_ROLES = {"rp": 2, "arg3": 23, "arg2": 24, "arg1": 25, "arg0": 26}
_ROLES |= {"dp": 27, "ret0": 28, "ret1": 29, "sp": 30}
_GENERAL = {f"%r{n}": n for n in range(32)} | {f"%{name}": n for name, n in _ROLES.items()}
GENERAL_NAMES = {n: name for name, n in _GENERAL.items()}
_GENERAL |= {"%mrp": 31} | {f"%t{n}": 23 - n for n in range(1, 5)}
_SPACE = {f"%sr{n}": n for n in range(8)}
_FLOAT = {f"%fr{n}": n for n in range(32)} | {f"%farg{n}": 4 + n for n in range(4)} | {"%fret": 4}
_CONTROL = {"sar": {"%sar": 11, "%cr11": 11}, "cr27": {"%cr27": 27, "%tr3": 27}}
C_LIBRARY = ["abort", "exit", "putchar", "puts", "strlen", "strcmp", "strcpy"]
C_LIBRARY += ["memcpy", "memset", "memmove", "memcmp"]
_C_WORDS = {"char", "double", "extern", "int", "long", "static", "struct", "typedef", "void"}
_HALVES = {"fa": "x", "fb": "y", "ft": "z"}


class _Form(NamedTuple):
    pointer: Any
    names: list[str]
    completers: list[str]
    operands: list[str]


def _read_form(pointer: Any) -> _Form:
    names, completers, operands = (
        ffi.string(text).decode()  # type: ignore[union-attr]
        for text in (pointer.names, pointer.completers, pointer.operands)
    )
    return _Form(pointer, names.split(), completers.split(), split(operands))


@functools.cache
def forms() -> list[_Form]:
    pointers = itertools.takewhile(bool, map(lib.qt_hppa_form_, itertools.count()))
    return [_read_form(pointer) for pointer in pointers]


@functools.cache
def _forms_by_name() -> dict[str, list[_Form]]:
    by_name = defaultdict(list)
    for form in forms():
        for name in form.names:
            by_name[name].append(form)
    return dict(by_name)


def _address_parts(text: str) -> list[str] | None:
    """The displacement, the space if there is one, and the base of `d(s,b)`."""
    match = re.fullmatch(r"(.*)\(([^()]*)\)", text)
    return [match[1].strip(), *split(match[2])] if match else None


class _Parser:
    """Fills in the fields of an instruction at `address`."""

    def __init__(self, address: int, evaluate: Evaluate) -> None:
        self._address = address
        self._evaluate = evaluate
        self.fields: Fields = {}

    def completers(self, kinds: list[str], given: list[str]) -> None:
        given = given.copy()
        for kind in kinds:
            choices = _COMPLETERS[kind]
            choice = given.pop(0) if given and given[0] in choices else ""
            if choice not in choices:
                raise ValueError(f"needs one of the completers {', '.join(choices)}")
            self.fields |= choices[choice]
        if given:
            raise ValueError(f"cannot take the completer ,{given[0]}")

    def operand(self, kind: str, text: str) -> None:
        if kinds := _address_parts(kind):
            self._memory(kinds, text)
        elif kind in ("a", "b", "t"):
            self.fields[kind] = self._register(_GENERAL, text, "a general register")
        elif kind in ("s", "sr"):
            self.fields["s"] = self._register(_SPACE, text, "a space register")
        elif kind in _CONTROL:
            self._register(_CONTROL[kind], text, "%sar, or to read from, %cr27")
        elif kind in _HALVES:
            half = re.fullmatch(r"(%\w+[0-9]|[0-9]+)([lr])", text.lower())
            number = self._register(_FLOAT, half[1] if half else text, "a floating-point register")
            self.fields |= {kind[1]: number, _HALVES[kind]: bool(half and half[2] == "r")}
        else:
            self._number(kind, *self._evaluate(text))

    def _memory(self, kinds: list[str], text: str) -> None:
        parts = _address_parts(text) or []
        if len(parts) == 2 and kinds[1] in ("s", "sr"):
            parts.insert(1, "0")
        if len(parts) != len(kinds) or (parts[0] and not kinds[0]):
            raise ValueError(f"expected an address such as 0(%sr4,%r1) or 0(%r1), not {text!r}")
        for kind, part in zip(kinds, parts, strict=True):
            if kind:
                self.operand(kind, part or "0")

    def _register(self, names: dict[str, int], text: str, what: str) -> int:
        """A register goes by a name, or by its bare number."""
        name = re.sub(r"(?<=[a-z])0+(?=[0-9])", "", text.lower())
        if name in names:
            return names[name]
        with contextlib.suppress(ValueError):
            number, symbolic = self._evaluate(text)
            if number in names.values() and not symbolic:
                return number
        hint = f"; write %{name}" if f"%{name}" in names else ""
        raise ValueError(f"expected {what}, not {text!r}{hint}")

    def _number(self, kind: str, value: int, symbolic: bool) -> None:
        if kind == "short" and symbolic:
            raise ValueError("an address is too long for a short displacement")
        if not -(2**31) <= value < 2**32:
            raise ValueError(f"{value} does not fit in a word")
        if kind == "target":
            # As with the GNU linker, a call of a weak symbol that nobody defines does nothing.
            value = 0 if symbolic and value == 0 else value - self._address - 8
        if kind in ("target", "words") and value % 4:
            raise ValueError("the target is not a multiple of 4")
        field, value = {
            "short": ("i", value),
            "left": ("i", signed(value, 32) >> 11),
            "target": ("i", value // 4),
            "words": ("i", value // 4),
            "31-p": ("p", 31 - value),
            "32-l": ("l", 32 - value),
        }.get(kind, (kind, value))
        self.fields[field] = signed(value, 32)


def encode(form: _Form, fields: Fields) -> int | None:
    """The word, or None if the fields do not fit the form."""
    insn: Any = ffi.new("qt_hppa_insn_t *")
    word = ffi.new("uint32_t *")
    insn.form = form.pointer
    for letter, value in fields.items():
        insn.field[ord(letter) - ord("a")] = value
    return word[0] if lib.qt_hppa_encode_(insn, word) else None


def assemble(head: str, rest: str, address: int, evaluate: Evaluate) -> int:
    """The word of an instruction, in the first form that takes it. Raises ValueError."""
    if late := re.fullmatch(r"(,\S+)\s*(.*)", rest):  # as in `b ,n there`
        head, rest = head + late[1], late[2]
    name, *completers = head.lower().split(",")
    name, completers, operands = respell(
        name, completers, split(rest), lambda text: evaluate(text)[0]
    )
    complaint, furthest = "not an instruction of the simulated subset of PA-RISC 1.1", -1
    if name not in _forms_by_name() and rest.partition(" ")[0] in _forms_by_name():
        complaint += "; a label needs a colon"
    elif name in _C_WORDS:
        complaint = "this looks like C; compile it with `hppa-linux-gnu-gcc -S`"
    for form in _forms_by_name().get(name, []):
        parser, progress = _Parser(address, evaluate), 0
        try:
            parser.completers(form.completers, completers)
            if len(operands) != len(form.operands):
                raise ValueError(f"takes {len(form.operands)} operands")
            for kind, text in zip(form.operands, operands, strict=True):
                progress += 1
                parser.operand(kind, text)
            progress += 1
            if (word := encode(form, parser.fields)) is None:
                raise ValueError("an operand is out of range, or the completer is not simulated")
            return word
        except ValueError as error:
            if progress >= furthest:
                complaint, furthest = str(error), progress
            if isinstance(error, Undefined) and name == "bl":
                complaint += f"; of the C library, there is only {', '.join(C_LIBRARY)}"
    raise ValueError(complaint)


def _show(kind: str, fields: Fields, target: Callable[[int], str]) -> str:
    if kinds := _address_parts(kind):
        first, *inner = (_show(part, fields, target) for part in kinds)
        return f"{first}({','.join(filter(None, inner))})"
    if kind in ("a", "b", "t"):
        return GENERAL_NAMES[fields[kind]]
    if kind in _HALVES:
        return f"%fr{fields[kind[1]]}{'R' * fields[_HALVES[kind]]}"
    if kind == "target":
        return target(8 + 4 * fields["i"])
    texts = {
        "": "",
        "s": f"%sr{fields['s']}" if fields["s"] else "",
        "sr": f"%sr{fields['s']}",
        "sar": "%sar",
        "cr27": "%cr27",
        "short": fields["i"],
        "left": f"L%{(fields['i'] << 11) % 2**32:#x}",
        "words": 4 * fields["i"],
        "31-p": 31 - fields["p"],
        "32-l": 32 - fields["l"],
    }
    return str(texts[kind] if kind in texts else fields[kind])


def spell(word: int, target: Callable[[int], str]) -> str:
    """Disassembles a word. `target` names the place that is some bytes away from it."""
    insn: Any = ffi.new("qt_hppa_insn_t *")
    if not lib.qt_hppa_decode_(word, insn):
        return f".word {word:#010x}"
    form = _read_form(insn.form)
    fields = {chr(ord("a") + number): value for number, value in enumerate(insn.field)}
    completers = [
        name
        for kind in form.completers
        for name, values in _COMPLETERS[kind].items()
        if name and values.items() <= fields.items()
    ]
    operands = ",".join(_show(kind, fields, target) for kind in form.operands)
    return f"{','.join([form.names[0], *completers])} {operands}".strip()


def disassemble(word: SupportsIndex) -> str:
    """The text of a machine word, which assembles again. Outside the subset, that is a .word."""
    number = operator.index(word)
    if not 0 <= number < 2**32:
        raise OverflowError(f"{number} is not a 32-bit word")
    return spell(number, lambda distance: f".{distance:+}")
