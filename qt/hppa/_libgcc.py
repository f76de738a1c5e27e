"""The arithmetic for which GCC calls a function rather than writing instructions.

A signature has the letters of `struct` for the parameters, then a colon and the result's. Results
wrap around. A ValueError stands for a trap.
"""

import cmath
import math
import operator
import struct
from collections.abc import Callable
from typing import Any

from qt.hppa._expression import divide, remainder

Atomic = Callable[..., tuple[int, int]]  # from the old value: the new one, and the result


def pack(kind: str, value: float) -> bytes:
    """The bytes of a float or a double. PA-RISC's quiet NaN has the second bit of its fraction."""
    if math.isnan(value):
        return bytes.fromhex("7fa00000" if kind == "f" else "7ff4000000000000")
    try:
        return struct.pack(f">{kind}", value)
    except OverflowError:
        return pack(kind, math.copysign(math.inf, value))


def _ratio(left: float, right: float) -> float:
    return left / right if right else left * math.copysign(math.inf, right)


def _power(kind: str, base: float, exponent: int) -> float:
    def rounded(value: float) -> float:
        return float(struct.unpack(f">{kind}", pack(kind, value))[0])

    result = 1.0
    for bit in reversed(f"{abs(exponent):b}"):
        result = rounded(result * base) if bit == "1" else result
        base = rounded(base * base)
    return _ratio(1, result) if exponent < 0 else result


def _is_lost(z: complex) -> bool:
    return math.isnan(z.real) and math.isnan(z.imag)


def _direction(z: complex) -> complex:
    """A finite number that points where `z` does. One infinite part makes `z` an infinity."""
    parts = z.real, z.imag
    if cmath.isinf(z):
        return complex(*(math.copysign(math.isinf(part), part) for part in parts))
    return complex(*(0.0 if math.isnan(part) else part for part in parts))


def _scaled(z: complex, factor: float) -> complex:
    return complex(z.real * factor, z.imag * factor)


def _product(a: float, b: float, c: float, d: float) -> complex:
    """As C has it, an infinity times anything but zero is an infinity."""
    z, left, right = complex(a * c - b * d, a * d + b * c), complex(a, b), complex(c, d)
    if _is_lost(z) and (cmath.isinf(left) or cmath.isinf(right)):
        return _scaled(_direction(left) * _direction(right), math.inf)
    return z


def _quotient(a: float, b: float, c: float, d: float) -> complex:
    """Smith's method, which divides through by the larger part of the divisor."""
    left, right = complex(a, b), complex(c, d)
    if not right:
        return _scaled(left, math.copysign(math.inf, c))
    if abs(c) < abs(d):
        a, b, c, d = b, -a, d, -c
    slope = _ratio(d, c)
    z = complex(_ratio(a + b * slope, c + d * slope), _ratio(b - a * slope, c + d * slope))
    if _is_lost(z) and cmath.isinf(left) and cmath.isfinite(right):
        return _scaled(_direction(left) * right.conjugate(), math.inf)
    if _is_lost(z) and cmath.isfinite(left) and cmath.isinf(right):
        return _scaled(left * _direction(right).conjugate(), 0.0)
    return z


def _order(left: int, right: int) -> int:
    return (left > right) + (left >= right)


def _of_bits(bits: int) -> dict[str, Callable[[int], int]]:
    return {
        "clz": lambda n: bits - n.bit_length(),
        "ctz": lambda n: (n & -n).bit_length() - 1,
        "ffs": lambda n: (n & -n).bit_length(),
        "clrsb": lambda n: bits - 1 - min(n, 2**bits - 1 - n).bit_length(),
        "popcount": int.bit_count,
        "parity": lambda n: n.bit_count() % 2,
    }


ARITHMETIC: dict[str, tuple[str, Callable[..., Any]]] = {
    "__muldi3": ("qq:q", operator.mul),
    "__divdi3": ("qq:q", divide),
    "__udivdi3": ("QQ:Q", divide),
    "__moddi3": ("qq:q", remainder),
    "__umoddi3": ("QQ:Q", remainder),
    "__negdi2": ("q:q", operator.neg),
    "__ashldi3": ("qI:q", lambda value, count: value << count % 64),
    "__ashrdi3": ("qI:q", lambda value, count: value >> count % 64),
    "__lshrdi3": ("QI:Q", lambda value, count: value >> count % 64),
    "__cmpdi2": ("qq:i", _order),
    "__ucmpdi2": ("QQ:i", _order),
    "__bswapsi2": ("I:I", lambda value: int.from_bytes(value.to_bytes(4), "little")),
    "__bswapdi2": ("Q:Q", lambda value: int.from_bytes(value.to_bytes(8), "little")),
    "__powisf2": ("fi:f", lambda base, exponent: _power("f", base, exponent)),
    "__powidf2": ("di:d", lambda base, exponent: _power("d", base, exponent)),
    "__mulsc3": ("ffff:F", _product),
    "__muldc3": ("dddd:D", _product),
    "__divsc3": ("ffff:F", _quotient),
    "__divdc3": ("dddd:D", _quotient),
    **{f"__{name}si2": ("I:i", function) for name, function in _of_bits(32).items()},
    **{f"__{name}di2": ("Q:i", function) for name, function in _of_bits(64).items()},
}


def swapped(old: int, expected: int, new: int) -> tuple[int, int]:
    """The one atomic operation whose result is a truth value, whatever the size."""
    return new if old == expected else old, old == expected


def _updates(name: str, update: Callable[[int, int], int]) -> dict[str, tuple[int, Atomic]]:
    return {
        f"fetch_and_{name}": (1, lambda old, value: (update(old, value), old)),
        f"{name}_and_fetch": (1, lambda old, value: (update(old, value),) * 2),
    }


# By name: how many operands follow the address, and the operation.
ATOMICS: dict[str, tuple[int, Atomic]] = {
    "bool_compare_and_swap": (2, swapped),
    "val_compare_and_swap": (2, lambda old, expected, new: (swapped(old, expected, new)[0], old)),
}
ATOMICS["lock_test_and_set"] = 1, lambda old, value: (value, old)
ATOMICS["lock_release"] = 0, lambda old: (0, 0)
ATOMICS |= _updates("add", operator.add) | _updates("sub", operator.sub)
ATOMICS |= _updates("and", operator.and_) | _updates("nand", lambda old, value: ~(old & value))
ATOMICS |= _updates("or", operator.or_) | _updates("xor", operator.xor)
