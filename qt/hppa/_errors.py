"""What the assembler and the machine raise."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class SourceLine:
    """The line of assembly that an instruction came from."""

    file: str | None  # the name that Machine.load was given
    number: int
    text: str
    origin: str = ""  # the compiler's own file and line, as "main.c:12", if it was given -g

    def __str__(self) -> str:
        place = f"{self.file}:{self.number}" if self.file else f"line {self.number}"
        return f"{place}, from {self.origin}" if self.origin else place


@dataclass(frozen=True)
class Frame:
    """One line of a backtrace: a procedure, how far it has come, and the end of its frame."""

    name: str
    offset: int
    pc: int
    sp: int
    source: SourceLine | None = field(default=None, compare=False)  # of a caller, that of its call

    def __str__(self) -> str:
        return f"{self.name} + {self.offset:#x}" if self.offset else self.name


class AssemblyError(ValueError):
    """The source cannot be assembled. The message names the line."""

    __module__ = "qt.hppa"


class MachineError(RuntimeError):
    """Guest code did something that the machine does not allow."""

    __module__ = "qt.hppa"

    def __init__(
        self,
        reason: str,
        address: int,
        instruction: str,
        backtrace: list[Frame],
        gr: tuple[int, ...],
        source: SourceLine | None = None,
    ) -> None:
        super().__init__(reason, address, instruction, backtrace, gr)
        self.reason = reason
        self.address = address
        self.instruction = instruction
        self.backtrace = backtrace
        self.gr = gr
        self.source = source

    def __str__(self) -> str:
        """It shows the lines of programs that were loaded with a name."""
        lines = [self.reason, f"  at {self.address:#010x}: {self.instruction}"]
        sources = [self.source, *(frame.source for frame in self.backtrace)]
        if source := next((source for source in sources if source and source.file), None):
            lines.append(f"  {source}: {source.text}")
        frames = [
            f"  {depth} {frame}"
            + (f" ({frame.source})" if frame.source and frame.source.file else "")
            for depth, frame in enumerate(self.backtrace)
        ]
        if len(frames) > 20:
            frames[15:-4] = ["  ..."]
        return "\n".join(lines + frames)


class ConventionError(MachineError):
    """Guest code broke the calling convention."""

    __module__ = "qt.hppa"


class AddressError(MachineError):
    """A load, store or jump had a wild or misaligned address."""

    __module__ = "qt.hppa"


class IllegalInstruction(MachineError):
    """A word is no instruction, or none that the simulator has."""

    __module__ = "qt.hppa"


class Trap(IllegalInstruction):
    """An instruction trapped, as on a division by zero or at __builtin_trap."""

    __module__ = "qt.hppa"


class Aborted(MachineError):
    """Guest code called abort."""

    __module__ = "qt.hppa"


class ProgramExit(Exception):
    """Guest code called exit. That ends the call from Python, and not the interpreter."""

    __module__ = "qt.hppa"

    def __init__(self, status: int, backtrace: list[Frame]) -> None:
        super().__init__(status, backtrace)
        self.status = status
        self.backtrace = backtrace

    def __str__(self) -> str:
        return f"the program called exit({self.status})"


class StepLimitError(MachineError):
    """The machine ran for Machine.step_limit steps without returning."""

    __module__ = "qt.hppa"
