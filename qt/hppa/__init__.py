"""A PA-RISC 1.1 simulator that runs the PA-RISC port of QuickThreads. See docs/pa-risc.md."""

from qt.hppa._errors import (
    Aborted,
    AddressError,
    AssemblyError,
    ConventionError,
    Frame,
    IllegalInstruction,
    MachineError,
    ProgramExit,
    SourceLine,
    StepLimitError,
    Trap,
)
from qt.hppa._machine import Machine, Program, Routine, port_source
from qt.hppa._processor import Counts, Step
from qt.hppa._stacks import SP, Stack
from qt.hppa._syntax import disassemble

__all__ = [
    "SP",
    "Aborted",
    "AddressError",
    "AssemblyError",
    "ConventionError",
    "Counts",
    "Frame",
    "IllegalInstruction",
    "Machine",
    "MachineError",
    "Program",
    "ProgramExit",
    "Routine",
    "SourceLine",
    "Stack",
    "Step",
    "StepLimitError",
    "Trap",
    "disassemble",
    "port_source",
]
