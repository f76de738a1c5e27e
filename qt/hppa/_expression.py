"""Integer expressions, with the GNU assembler's operators and precedence."""

import operator
import re
from collections.abc import Callable


def _divide(left: int, right: int) -> int:
    if right == 0:
        raise ValueError("division by zero")
    return abs(left) // abs(right) * (-1 if (left < 0) != (right < 0) else 1)


def _distance(bits: int) -> int:
    if not 0 <= bits < 64:
        raise ValueError(f"cannot shift by {bits}")
    return bits


# From loosest to tightest. Unlike in C, the bitwise operators bind tighter than + and -.
_LEVELS: list[dict[str, Callable[[int, int], int]]] = [
    {"+": operator.add, "-": operator.sub},
    {"|": operator.or_, "&": operator.and_, "^": operator.xor},
    {
        "*": operator.mul,
        "/": _divide,
        "<<": lambda left, right: left << _distance(right),
        ">>": lambda left, right: left % 2**64 >> _distance(right),
    },
]
_UNARY: dict[str, Callable[[int], int]] = {"-": operator.neg, "+": operator.pos, "~": operator.inv}
_DEEPEST = 40


def signed(value: int, bits: int) -> int:
    """The two's complement reading of the low `bits` bits."""
    half = 1 << bits - 1
    return (value + half) % (2 * half) - half


def evaluate(text: str, lookup: Callable[[str], int]) -> int:
    """The value of `text`. `lookup` is asked for symbols, `.` and local labels such as `1f`."""
    tokens = ["", *reversed(re.findall(r"[\w.$]+|<<|>>|\S", text))]

    def binary(level: int, depth: int) -> int:
        if level == len(_LEVELS):
            return primary(depth + 1)
        value = binary(level + 1, depth)
        while function := _LEVELS[level].get(tokens[-1]):
            tokens.pop()
            value = signed(function(value, binary(level + 1, depth)), 64)
        return value

    def primary(depth: int) -> int:
        if depth > _DEEPEST:
            raise ValueError("the expression is nested too deeply")
        token = tokens.pop()
        if token in _UNARY:
            return _UNARY[token](primary(depth + 1))
        if token == "(":
            value = binary(0, depth)
            if tokens.pop() != ")":
                raise ValueError("a ) is missing")
            return value
        if re.fullmatch(r"0[0-7]+", token):
            return int(token, 8)
        if re.fullmatch(r"0|[1-9][0-9]*|0[xX][0-9a-fA-F]+|0[bB][01]+", token):
            return int(token, 0)
        if re.fullmatch(r"[\w.$]+", token):
            return lookup(token)
        raise ValueError(f"expected a number or a symbol, not {text.strip()!r}")

    value = binary(0, 0)
    if tokens[-1]:
        raise ValueError(f"unexpected {tokens[-1]!r}")
    return value
