"""Integer expressions, with the operators and precedence of the GNU assembler or of C."""

import operator
import re
from collections.abc import Callable

_Level = dict[str, Callable[[int, int], int]]


def divide(left: int, right: int) -> int:
    """The quotient, rounded towards zero."""
    if right == 0:
        raise ValueError("division by zero")
    return abs(left) // abs(right) * (-1 if (left < 0) != (right < 0) else 1)


def remainder(left: int, right: int) -> int:
    return left - divide(left, right) * right


def _distance(bits: int) -> int:
    if not 0 <= bits < 64:
        raise ValueError(f"cannot shift by {bits}")
    return bits


def _tests(true: int, names: str) -> _Level:
    def test(function: Callable[[int, int], bool]) -> Callable[[int, int], int]:
        return lambda left, right: true * function(left, right)

    functions = {"==": "eq", "!=": "ne", "<>": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
    return {name: test(getattr(operator, functions[name])) for name in names.split()}


_LOGIC: list[_Level] = [
    {"||": lambda left, right: int(bool(left or right))},
    {"&&": lambda left, right: int(bool(left and right))},
]
_BITS: _Level = {"|": operator.or_, "^": operator.xor, "&": operator.and_}
_SUMS: _Level = {"+": operator.add, "-": operator.sub}
_PRODUCTS: _Level = {"*": operator.mul, "/": divide, "%": remainder}
_SHIFTS: _Level = {
    "<<": lambda left, right: left << _distance(right),
    ">>": lambda left, right: left % 2**64 >> _distance(right),
}
# From loosest to tightest. The assembler's bitwise operators bind tighter than + and -.
_ASSEMBLER = [*_LOGIC, _tests(-1, "== != <> < <= > >="), _SUMS, _BITS, _PRODUCTS | _SHIFTS]
_C = [*_LOGIC, *({name: function} for name, function in _BITS.items())]
_C += [_tests(1, "== !="), _tests(1, "< <= > >="), _SHIFTS, _SUMS, _PRODUCTS]

_UNARY: dict[str, Callable[[int], int]] = {"-": operator.neg, "+": operator.pos, "~": operator.inv}
_UNARY["!"] = lambda value: int(not value)
_BRACKETS = {"(": ")", "[": "]"}
_TOKEN = re.compile(r"[\w.$]+|<<|>>|<>|[<>=!]=|&&|\|\||\S")
_NUMBER = re.compile(r"(?:(0[0-7]+)|(0|[1-9][0-9]*|0x[0-9a-f]+|0b[01]+))u?l{0,2}", re.IGNORECASE)
_DEEPEST = 40


def signed(value: int, bits: int) -> int:
    """The two's complement reading of the low `bits` bits."""
    half = 1 << bits - 1
    return (value + half) % (2 * half) - half


def _parse(text: str, lookup: Callable[[str], int], levels: list[_Level]) -> int:
    tokens = ["", *reversed(_TOKEN.findall(text))]

    def binary(loosest: int, depth: int) -> int:
        value = primary(depth + 1)
        while found := [n for n in range(loosest, len(levels)) if tokens[-1] in levels[n]]:
            function = levels[found[0]][tokens.pop()]
            value = signed(function(value, binary(found[0] + 1, depth + 1)), 64)
        return value

    def primary(depth: int) -> int:
        if depth > _DEEPEST:
            raise ValueError("the expression is nested too deeply")
        token = tokens.pop()
        if token in _UNARY:
            return _UNARY[token](primary(depth + 1))
        if token in _BRACKETS:
            value = binary(0, depth)
            if tokens.pop() != _BRACKETS[token]:
                raise ValueError(f"a {_BRACKETS[token]} is missing")
            return value
        if number := _NUMBER.fullmatch(token):
            return int(number[1], 8) if number[1] else int(number[2], 0)
        if re.fullmatch(r"[\w.$]+", token):
            return lookup(token)
        raise ValueError(f"expected a number or a symbol, not {text.strip()!r}")

    value = binary(0, 0)
    if tokens[-1]:
        raise ValueError(f"unexpected {tokens[-1]!r}")
    return value


def evaluate(text: str, lookup: Callable[[str], int]) -> int:
    """The value of `text`. `lookup` is asked for symbols, `.` and local labels such as `1f`."""
    return _parse(text, lookup, _ASSEMBLER)


def evaluate_in_c(text: str) -> int:
    """The value of the condition of an #if, in which any name is 0."""
    return _parse(text, lambda name: 0, _C)
