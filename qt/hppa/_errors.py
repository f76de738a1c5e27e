"""What the assembler and the machine raise."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Frame:
    """One line of a backtrace: a procedure, how far it has come, and the end of its frame."""

    name: str
    offset: int
    pc: int
    sp: int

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
    ) -> None:
        super().__init__(reason, address, instruction, backtrace, gr)
        self.reason = reason
        self.address = address
        self.instruction = instruction
        self.backtrace = backtrace
        self.gr = gr

    def __str__(self) -> str:
        frames = [f"  {depth} {frame}" for depth, frame in enumerate(self.backtrace)]
        if len(frames) > 20:
            frames[15:-4] = ["  ..."]
        return "\n".join([self.reason, f"  at {self.address:#010x}: {self.instruction}", *frames])


class ConventionError(MachineError):
    """Guest code broke the calling convention."""

    __module__ = "qt.hppa"


class AddressError(MachineError):
    """A load, store or jump had a wild or misaligned address."""

    __module__ = "qt.hppa"


class IllegalInstruction(MachineError):
    """A word is no instruction, or none that the simulator has."""

    __module__ = "qt.hppa"


class StepLimitError(MachineError):
    """The machine ran for Machine.step_limit steps without returning."""

    __module__ = "qt.hppa"
