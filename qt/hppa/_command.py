"""`python -m qt hppa FILE`: runs an assembly file as a process would."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from qt.hppa import _figures, _options
from qt.hppa._errors import AssemblyError, Frame, MachineError, ProgramExit, StepLimitError
from qt.hppa._figures import Figure
from qt.hppa._machine import Machine, Program, Routine
from qt.hppa._stepping import Narrator
from qt.hppa._text import printable

STACK_SIZE = 8 << 20  # as on Linux
FAULT = 1  # an exit status


def _listed(machine: Machine, program: Program, table: str, *, plain_first: bool) -> list[int]:
    """The code of each function in a table's sections, which have a priority in their names."""
    names = sorted(name for name in program._sections if name.startswith(f"{table}."))
    names = [table, *names] if plain_first else [*names, table]
    words = [machine.read_word(at) for name in names for at in program._sections.get(name, [])[::4]]
    return [machine._processor.code_of(word) for word in words]


def run_as_process(machine: Machine, program: Program, entry: str, words: Sequence[int]) -> int:
    """Calls the constructors, `entry` and the destructors. Returns the result, or exit's code."""
    first = _listed(machine, program, ".init_array", plain_first=False)
    first += reversed(_listed(machine, program, ".ctors", plain_first=True))
    last = _listed(machine, program, ".dtors", plain_first=True)
    last += reversed(_listed(machine, program, ".fini_array", plain_first=False))
    try:
        for constructor in first:
            machine.call(constructor, *words)
        status = machine.call(program[entry], *words, signed=True)
    except ProgramExit as end:
        status = end.status
    try:
        for destructor in last:
            machine.call(destructor)
    except ProgramExit as end:
        status = end.status
    return status


def arguments_of_main(machine: Machine, name: str) -> list[int]:
    """argc, argv and an empty environment."""
    text = os.fsencode(name)
    argv = machine.allocate(8 + len(text) + 1)
    machine.write_word(argv, argv + 8)
    machine.write(argv + 8, text)
    return [1, argv, argv + 4]


class _Camera:
    """Keeps the frames of the moment when the most calls were in progress, or of a fault."""

    def __init__(self, machine: Machine) -> None:
        self.figures: list[Figure] = []
        self._machine, self._cpu = machine, machine._processor.c
        machine._processor.watcher = self._at_end_of_call
        self._cpu.watched_depth = 1

    def _at_end_of_call(self) -> None:
        stack = self._cpu.stack
        innermost, *callers = self._machine._processor.walk(self._cpu.fault_pc)
        self.take([replace(innermost, sp=stack.calls[stack.depth].top), *callers])
        self._cpu.watched_depth = stack.depth + 1

    def take(self, backtrace: list[Frame]) -> None:
        self.figures = _figures.call_frames(self._machine, backtrace)


def _load(parser: argparse.ArgumentParser, machine: Machine, name: str, entry: str) -> Program:
    path, name = (0, "<stdin>") if name == "-" else (name, name)
    try:
        with open(path, "rb", closefd=path != 0) as file:
            program = machine.load(file.read(), name)
    except OSError as error:
        parser.exit(2, f"{parser.prog}: cannot read {name}: {error.strerror}\n")
    except AssemblyError as error:
        parser.exit(2, f"{name}: {error}\n")
    if not isinstance(program.get(entry), Routine):
        names = [name for name, value in program.items() if isinstance(value, Routine)]
        choices = ", ".join(names[:10] + ["..."] * (len(names) > 10))
        advice = f"give --entry one of {choices}" if names else "it has no code with a label"
        parser.exit(2, f"{name}: there is no routine called {entry}; {advice}\n")
    return program


def _c_line(path: Path, number: int) -> str:
    lines = path.read_bytes().splitlines()[number - 1 : number]
    return printable(b"".join(lines).decode(errors="replace").strip())


def _report(error: MachineError, assembly: str) -> None:
    lines = f"{type(error).__name__}: {error}".splitlines()
    if isinstance(error, StepLimitError):
        lines[0] = lines[0].replace("Machine.step_limit", "--max-steps")
    origins = (frame.source.origin for frame in error.backtrace if frame.source)
    file, _, number = next(filter(None, origins), "").rpartition(":")
    path = next(filter(os.path.isfile, [Path(assembly).parent / file, Path(file)]), None)
    if number.isdecimal() and path:
        lines.insert(3, f"  {file}:{number}: {_c_line(path, int(number))}")
    print(*lines, sep="\n", file=sys.stderr)


def run(
    parser: argparse.ArgumentParser,
    options: argparse.Namespace,
    draw: Callable[[list[Figure]], None],
) -> int:
    """Returns the exit status."""
    entry = options.entry or "main"
    with Machine(
        options.abi or "linux",
        check=not options.no_check,
        step_limit=options.max_steps or _options.STEP_LIMIT,
        stack_size=STACK_SIZE,
    ) as machine:
        program = _load(parser, machine, options.file, entry)
        words = options.integers
        if entry == "main" and not words:
            words = arguments_of_main(machine, options.file)
        camera = _Camera(machine) if options.svg else None
        narrator = Narrator(machine) if options.step else None
        try:
            status = run_as_process(machine, program, entry, words)
        except MachineError as error:
            status = FAULT
            if narrator:
                narrator.finish(failed=True)
            if camera:
                camera.take(error.backtrace)
            _report(error, options.file)
        else:
            if narrator:
                narrator.finish(failed=False)
            if options.entry or status != status % 256:  # the exit status has only eight bits
                print(f"{entry}: {status} ({status % 2**32:#x})", file=sys.stderr)
        if camera:
            draw(camera.figures)
    return status % 256
