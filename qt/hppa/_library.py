"""The functions that guest code is supplied with in Python. library.S has the others.

Each has one word in the text, which is no instruction. The processor stops there, and the function
works on its registers as the calling convention says.
"""

import functools
import struct
import sys
from collections.abc import Callable
from typing import Any, NoReturn

from qt.hppa import _libgcc
from qt.hppa._errors import Aborted, AddressError, ProgramExit, Trap
from qt.hppa._expression import signed
from qt.hppa._processor import ARG0, RET0, RET1, SP, Processor, packaged

_Service = Callable[[Processor], None]


def _memory(processor: Processor, address: int, size: int, *, store: bool = False) -> memoryview:
    region = processor.region(address, size)
    if not region or (store and not processor.is_writable(region)):
        access = "store to" if store else "load from"
        reason = f"{access} {address:#010x}, which is {'read-only' if region else 'not mapped'}"
        raise processor.error(AddressError, reason, processor.c.pc)
    return processor.view(address, size)


def _arguments(processor: Processor, kinds: str) -> list[Any]:
    """The arguments, by their letters in `struct`. One of 8 bytes starts at an even word."""
    cpu, word = processor.c, 0
    values: list[Any] = []
    for kind in kinds:
        size = struct.calcsize(f">{kind}")
        word += word % 2 + 1 if size == 8 else 0  # now the word that has its high bits
        if word > 3:
            content = bytes(_memory(processor, cpu.gr[SP] - 36 - 4 * word, size))
        elif kind in "fd":
            content = cpu.fr[4 + word].to_bytes(8)
        else:
            content = struct.pack(">II", cpu.gr[ARG0 - word], cpu.gr[ARG0 - word + 1])
        values += struct.unpack_from(f">{kind}", content)
        word += 1
    return values


def _give(processor: Processor, kind: str, value: Any) -> None:
    """Leaves a result where the caller looks for it. F and D are the complex types."""
    cpu = processor.c
    if kind in "fd":
        cpu.fr[4] = int.from_bytes(_libgcc.pack(kind, value).ljust(8, b"\0"))
    elif kind in "FD":
        content = b"".join(_libgcc.pack(kind.lower(), part) for part in (value.real, value.imag))
        if kind == "D":
            _memory(processor, cpu.gr[RET0], 16, store=True)[:] = content
        else:
            cpu.gr[RET0], cpu.gr[RET1] = struct.unpack(">II", content)
    elif kind in "qQ":
        cpu.gr[RET0], cpu.gr[RET1] = divmod(value % 2**64, 2**32)
    else:
        cpu.gr[RET0] = value % 2**32


def _calculate(signature: str, function: Callable[..., Any], processor: Processor) -> None:
    parameters, result = signature.split(":")
    try:
        value = function(*_arguments(processor, parameters))
    except ValueError as error:
        raise processor.error(Trap, str(error), processor.c.pc) from None
    _give(processor, result, value)


def _atomically(size: int, count: int, operation: _libgcc.Atomic, processor: Processor) -> None:
    kind = "Q" if size == 8 else "I"
    address, *operands = _arguments(processor, "I" + kind * count)
    memory = _memory(processor, address, size, store=True)
    new, result = operation(int.from_bytes(memory), *(value % 256**size for value in operands))
    memory[:] = (new % 256**size).to_bytes(size)
    _give(processor, kind if operation is not _libgcc.swapped else "I", result % 256**size)


def _write(content: bytes) -> None:
    """Writes to whatever sys.stdout is by now, in order with what Python prints."""
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(content)
        sys.stdout.flush()
    else:
        print(content.decode(errors="backslashreplace"), end="")


def _putchar(processor: Processor) -> None:
    byte = processor.c.gr[RET0] = processor.c.gr[ARG0] % 256
    _write(bytes([byte]))


def _puts(processor: Processor) -> None:
    address, line = processor.c.gr[ARG0], bytearray()
    while byte := _memory(processor, address + len(line), 1)[0]:
        line.append(byte)
    _write(bytes(line) + b"\n")
    processor.c.gr[RET0] = len(line) + 1


def _abort(processor: Processor) -> NoReturn:
    raise processor.error(Aborted, "the program called abort", processor.c.pc)


def _exit(processor: Processor) -> NoReturn:
    """For a watcher, this is the end of a call as a return is."""
    if processor.watcher and processor.c.stack.depth >= processor.c.watched_depth:
        processor.watcher()
    raise ProgramExit(signed(processor.c.gr[ARG0], 32), processor.walk(processor.c.pc))


SERVICES: dict[str, _Service] = {"abort": _abort, "exit": _exit, "puts": _puts}
SERVICES |= {"putchar": _putchar, "putc": _putchar}
SERVICES |= {
    name: functools.partial(_calculate, signature, function)
    for name, (signature, function) in _libgcc.ARITHMETIC.items()
}
SERVICES |= {
    f"__sync_{name}_{size}": functools.partial(_atomically, size, count, operation)
    for name, (count, operation) in _libgcc.ATOMICS.items()
    for size in (1, 2, 4, 8)
}


@functools.cache
def source() -> str:
    words = [f".globl {name}\n{name}: .space 4\n" for name in SERVICES]
    return packaged("library.S") + "".join(words)
