"""The C simulator with its address space: registers, memory, loading and running."""

import bisect
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass, field
from importlib import resources
from typing import Any, SupportsIndex, overload

from qt._clib import ffi, lib
from qt.hppa._assembler import Assembly
from qt.hppa._errors import (
    AddressError,
    ConventionError,
    Frame,
    IllegalInstruction,
    MachineError,
    SourceLine,
    StepLimitError,
    Trap,
)
from qt.hppa._sections import GUARD, Segment
from qt.hppa._symbols import Linker
from qt.hppa._syntax import spell
from qt.hppa._unwind import Procedure

TEXT, TEXT_SIZE = 0x0010_0000, 256 << 10  # as far as a `bl` reaches
LABELS, HOST, TABLE_SIZE = 0x0200_0000, 0x0300_0000, 8 << 20
DATA, DATA_SIZE = 0x1000_0000, 16 << 20
RETURN = HOST + 4  # the return address of every call from Python
RP, TABLE_POINTER, ARG0, DP, RET0, RET1, SP = 2, 19, 26, 27, 28, 29, 30

_SLICE = 1 << 20  # steps between looks at signals
_FAULTS: dict[int, type[MachineError]] = {
    lib.QT_HPPA_ILLEGAL_: IllegalInstruction,
    lib.QT_HPPA_ADDRESS_: AddressError,
    lib.QT_HPPA_CONVENTION_: ConventionError,
    lib.QT_HPPA_TRAP_: Trap,
    lib.QT_HPPA_OFF_END_: IllegalInstruction,
}
_PRIVILEGES = {
    "qt_blocki": lib.QT_HPPA_LOSES_FP_,
    "qt_abort": lib.QT_HPPA_LOSES_FP_ | lib.QT_HPPA_ABORTS_,
    "qt_args": lib.QT_HPPA_PREPARES_,
    "qt_vargs_array": lib.QT_HPPA_PREPARES_,
    "qt_discard": lib.QT_HPPA_PREPARES_,
}


@dataclass(frozen=True)
class Counts:
    """What the machine has executed. Subtract two readings to measure what lay between."""

    instructions: int = 0
    loads: int = 0
    stores: int = 0
    nullified: int = 0

    def __sub__(self, earlier: "Counts") -> "Counts":
        return Counts(*map(operator.sub, astuple(self), astuple(earlier)))


@dataclass(frozen=True)
class Step:
    """The instruction that the machine is about to execute, or to skip if it is `nullified`."""

    address: int
    instruction: str
    procedure: str
    offset: int
    nullified: bool
    source: SourceLine | None = field(default=None, compare=False)


def to_word(value: SupportsIndex, bits: int = 32) -> int:
    """An integer, signed or not, as an unsigned word."""
    number = operator.index(value)
    if not -(1 << bits - 1) <= number < 1 << bits:
        raise OverflowError(f"{number} does not fit in {bits} bits")
    return number % (1 << bits)


@functools.cache
def packaged(name: str) -> str:
    return resources.files("qt.hppa").joinpath(name).read_text(encoding="utf-8")


def _assemble(
    source: str,
    defines: tuple[str, ...],
    text: int,
    data: int,
    symbols: tuple[tuple[str, int], ...],
    label: Callable[[int], int],
) -> Assembly:
    code = Segment(".text", text, TEXT + TEXT_SIZE, GUARD)
    variables = Segment(".data", data, DATA + DATA_SIZE)
    return Assembly(source, defines, code, variables, Linker(dict(symbols), label, DATA))


_assemble_once = functools.lru_cache(maxsize=16)(_assemble)


class Registers(Sequence[int]):
    """A bank of registers, as unsigned integers."""

    def __init__(self, processor: "Processor", bank: str, bits: int) -> None:
        self._processor, self._bank, self._bits = processor, bank, bits
        self._array = getattr(processor.c, bank)

    def __len__(self) -> int:
        return len(self._array)

    def __iter__(self) -> Iterator[int]:
        return iter(list(self._array))

    @overload
    def __getitem__(self, index: int) -> int: ...
    @overload
    def __getitem__(self, index: slice) -> list[int]: ...
    def __getitem__(self, index: int | slice) -> int | list[int]:
        return list(self)[index]

    def __setitem__(self, index: int, value: SupportsIndex) -> None:
        number = range(len(self))[operator.index(index)]
        if self._bank == "gr" and number in (0, SP):
            raise ValueError(f"r{number} cannot be set: r0 is zero, and r30 is the stack pointer")
        self._array[number] = to_word(value, self._bits)

    def __repr__(self) -> str:
        return f"<{self._bank} {' '.join(f'{value:x}' for value in self)}>"


class Processor:
    """`walk` makes a backtrace from a program counter, for errors."""

    def __init__(self, walk: Callable[[int], list[Frame]]) -> None:
        pointer = lib.qt_hppa_new_()
        if not pointer:
            raise MemoryError("no memory for a machine")
        self.c: Any = ffi.gc(pointer, lib.qt_hppa_free_)
        self.exported: dict[str, int] = {}
        self.trace: Callable[[Step], object] | None = None
        self.tracing = False
        self.services: dict[int, Callable[[Processor], None]] = {}  # by address; see _library.py
        self.watcher: Callable[[], None] | None = None  # for the return at c.watched_depth
        self.has_linkage_table = False
        self.walk = walk
        self._memory: dict[int, Any] = {}  # by base address; C only borrows it
        self._text_end, self._data_end = TEXT, DATA
        self._names: list[tuple[int, str]] = []
        self._procedures: list[Procedure] = []
        self._programs: list[tuple[Assembly, str | None]] = []  # each with its file's name
        self.map(TEXT, TEXT_SIZE, lib.QT_HPPA_TEXT_)
        self.map(LABELS, TABLE_SIZE, lib.QT_HPPA_LABELS_)
        self.map(HOST, TABLE_SIZE, lib.QT_HPPA_HOST_)
        self.map(DATA, DATA_SIZE, lib.QT_HPPA_DATA_)
        self.c.gr[DP] = self.c.gr[TABLE_POINTER] = DATA

    # Memory.

    def map(self, base: int, size: int, kind: int) -> Any:
        memory = ffi.NULL if kind == lib.QT_HPPA_HOST_ else ffi.new("uint8_t[]", size)
        region = lib.qt_hppa_map_(self.c, base, size, kind, memory)
        if not region:
            raise MemoryError(f"no memory to map {size} bytes")
        self._memory[base] = memory
        return region

    def unmap(self, region: Any) -> None:
        base = region.base
        lib.qt_hppa_unmap_(self.c, region)
        del self._memory[base]

    def region(self, address: int, size: int) -> Any:
        """The region that has all of these bytes, or None."""
        if not (0 <= address < 2**32 and 0 <= size < 2**32):
            return None
        region = lib.qt_hppa_region_(self.c, address, size)
        return region if region and region.bytes else None

    @staticmethod
    def is_writable(region: Any) -> bool:
        return region.kind in (lib.QT_HPPA_DATA_, lib.QT_HPPA_STACK_)

    def view(self, address: int, size: int) -> memoryview:
        """Live memory. The view keeps it allocated."""
        region = self.region(address, size)
        if not region:
            raise ValueError(f"the {size} bytes at {address:#x} are not in the machine's memory")
        offset = address - region.base
        return memoryview(ffi.buffer(self._memory[region.base]))[offset : offset + size]

    def write(self, address: int, content: bytes | bytearray) -> None:
        self.view(address, len(content))[:] = content

    def word(self, address: int) -> int:
        return int.from_bytes(self.view(address, 4))

    def code_of(self, pointer: int) -> int:
        """Where a function pointer leads, be it a procedure label or an address."""
        return self.word(pointer - 2) if pointer & 2 and self.region(pointer - 2, 4) else pointer

    def allocate(self, size: int) -> int:
        if size < 0:
            raise ValueError(f"cannot allocate {size} bytes")
        if size > DATA + DATA_SIZE - self._data_end:
            raise MemoryError(f"the machine's data segment has no room for {size} bytes")
        address = self._data_end
        self._data_end += size + -size % 8
        return address

    # Programs.

    def load(
        self,
        source: str,
        defines: tuple[str, ...],
        label: Callable[[int], int] | None,
        file: str | None = None,
    ) -> Assembly:
        """Without `label`, the source takes no procedure label, and other machines share it."""
        arguments = source, defines, self._text_end, self._data_end, tuple(self.exported.items())
        assembly = _assemble(*arguments, label) if label else _assemble_once(*arguments, int)
        text, data = assembly.text, assembly.data
        self.write(text.start, text.content)
        self.write(self.allocate(len(data.content)), data.content)
        if text.content:
            self._text_end = text.end + -text.end % 4 + GUARD
            self._programs.append((assembly, file))
        self.has_linkage_table |= assembly.has_linkage_table
        for name, address in assembly.symbols.items():
            if name in assembly.exported:
                self.exported[name] = address
            if text.start <= address < text.end and not name.startswith(".L"):
                bisect.insort(self._names, (address, name))
        for procedure in assembly.procedures:
            flags = _PRIVILEGES.get(procedure.name, 0) | lib.QT_HPPA_SAVES_FP_ * procedure.saves_fp
            flags |= lib.QT_HPPA_GROWS_ * procedure.saves_sp
            entry = procedure.start, procedure.end, procedure.frame, flags
            if not lib.qt_hppa_describe_(self.c, entry):
                raise MemoryError("no memory for the unwind table")
        self._procedures += assembly.procedures
        return assembly

    def procedure_at(self, address: int) -> Procedure | None:
        index = bisect.bisect(self._procedures, address, key=lambda procedure: procedure.start)
        found = self._procedures[index - 1] if index else None
        return found if found and address < found.end else None

    def locate(self, address: int) -> tuple[str, int]:
        """The name of the procedure or label that an address is in, and the offset there."""
        if procedure := self.procedure_at(address):
            return procedure.name, address - procedure.start
        index = bisect.bisect(self._names, address, key=lambda entry: entry[0])
        if not index or address >= self._text_end:
            return f"{address:#010x}", 0
        start, name = self._names[index - 1]
        return name, address - start

    def source_at(self, address: int) -> SourceLine | None:
        index = bisect.bisect(self._programs, address, key=lambda entry: entry[0].text.start)
        if not index:
            return None
        assembly, file = self._programs[index - 1]
        return assembly.line_at(address, file)

    def instruction(self, address: int) -> str:
        def target(distance: int) -> str:
            name, offset = self.locate((address + distance) % 2**32)
            return f"{name}+{offset:#x}" if offset else name

        if is_host(address) or address in self.services:
            return "(Python)"
        if not self.region(address, 4):
            return "(no code)"
        return spell(self.word(address), target)

    # Running.

    @property
    def counts(self) -> Counts:
        counts = self.c.counts
        return Counts(counts.instructions, counts.loads, counts.stores, counts.nullified)

    @property
    def steps(self) -> int:
        steps: int = self.c.counts.instructions + self.c.counts.nullified
        return steps

    def run(self, last_step: int) -> bool:
        """Runs for a while, up to step number `last_step`. True if Python is due."""
        self.require(lib.qt_hppa_run_(self.c, 0))  # lands a jump of the host's
        steps = min(last_step - self.steps, _SLICE)
        at_host = is_host(self.c.pc) and not self.c.nullify
        if steps <= 0 and not (at_host and self.c.pc == RETURN):
            reason = "the step limit was reached; Machine.step_limit sets it"
            raise self.error(StepLimitError, reason, self.c.pc)
        if self.trace and not at_host:
            self._announce(self.trace)
            steps = 1
        status = lib.qt_hppa_run_(self.c, max(steps, 1))
        if status == lib.QT_HPPA_AT_HOST_:
            return True
        if status == lib.QT_HPPA_ILLEGAL_ and self.c.pc == self.c.fault_pc in self.services:
            self._serve(self.c.pc)
            return False
        self.require(status)
        if self.c.at_watched_return and self.watcher:
            self.watcher()
        return False

    def _serve(self, address: int) -> None:
        self.services[address](self)
        self.c.counts.instructions += 1  # or one that returns into itself would meet no limit
        lib.qt_hppa_jump_(self.c, address, self.c.gr[RP], False)

    def _announce(self, trace: Callable[[Step], object]) -> None:
        pc = self.c.pc
        self.tracing = True
        try:
            nullified = bool(self.c.nullify)
            trace(Step(pc, self.instruction(pc), *self.locate(pc), nullified, self.source_at(pc)))
        finally:
            self.tracing = False

    def require(self, status: int) -> None:
        """Raises the fault that a status stands for, if it does."""
        if status == lib.QT_HPPA_RUNNING_:
            return
        reason = ffi.string(self.c.message).decode()  # type: ignore[union-attr]
        if status not in _FAULTS:
            raise MemoryError(reason)
        address = self.c.fault_pc
        if last := self._ran_off(status, address):
            raise self.error(IllegalInstruction, self._explain_end(last), last)
        if status == lib.QT_HPPA_TRAP_ and self.locate(address)[0].startswith(("$$div", "$$rem")):
            reason = "division by zero"
        astray = status == lib.QT_HPPA_ADDRESS_ and not TEXT <= self.c.pc < TEXT + TEXT_SIZE
        innermost = self.c.pc if astray and not is_host(self.c.pc) else None
        raise self.error(_FAULTS[status], reason, address, innermost)

    def _ran_off(self, status: int, address: int) -> int | None:
        """The last instruction of a routine, if the fault is that it ran on past that."""
        if status == lib.QT_HPPA_OFF_END_:
            return address
        if status != lib.QT_HPPA_ILLEGAL_ or self._is_code(address):
            return None
        return next(filter(self._is_code, (address - 4, address - 8)), None)

    def _is_code(self, address: int) -> bool:
        return self.source_at(address) is not None

    def _explain_end(self, last: int) -> str:
        name = self.locate(last)[0]
        if self.c.next_pc != self.c.pc + 4:
            return f"ran off the end of {name}: its last branch needs a delay slot, or ,n"
        return f"ran off the end of {name}: it needs a return, such as bv,n %r0(%rp)"

    def error(
        self, kind: type[MachineError], reason: str, address: int, innermost: int | None = None
    ) -> MachineError:
        backtrace = self.walk(address if innermost is None else innermost)
        registers, source = tuple(self.c.gr), self.source_at(address)
        return kind(reason, address, self.instruction(address), backtrace, registers, source)


def is_host(address: int) -> bool:
    return HOST <= address < HOST + TABLE_SIZE
