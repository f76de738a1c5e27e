"""`--step`: a line for each instruction, with what it changed."""

import sys

from qt.hppa._machine import Machine
from qt.hppa._processor import Step
from qt.hppa._syntax import GENERAL_NAMES


def wait_for_enter(line: str) -> None:
    print(line, end="", flush=True)
    if not (sys.stdin and sys.stdin.readline() and sys.stdin.isatty()):
        print()  # a terminal has echoed the newline


def registers(machine: Machine) -> dict[str, int]:
    state = {GENERAL_NAMES[n]: value for n, value in enumerate(machine.gr)}
    return (
        state | {f"%fr{n}": value for n, value in enumerate(machine.fr)} | {"%sr3": machine.sr[3]}
    )


def changes(before: dict[str, int], after: dict[str, int]) -> list[str]:
    return [f"{name} = {value:#x}" for name, value in after.items() if value != before[name]]


class Narrator:
    """Follows the programs that were loaded with a name. A call out of them gets one line."""

    def __init__(self, machine: Machine) -> None:
        self._machine, self._cpu = machine, machine._processor.c
        self._step: Step | None = None  # its line waits until its effects are known
        self._registers: dict[str, int] = {}
        self._stores = 0
        machine.trace = self._before

    def _before(self, step: Step) -> None:
        if self._step and (_is_named(step) or _is_named(self._step)):
            self._tell(self._step, self._effects(self._step))
        elif self._step:
            return
        self._step, self._registers = step, registers(self._machine)
        self._stores = self._machine.counts.stores

    def _effects(self, step: Step) -> str:
        effects = changes(self._registers, registers(self._machine))
        stores = self._machine.counts.stores - self._stores
        if stores == 1:
            content = self._machine.read(self._cpu.stored_at, self._cpu.stored_size)
            effects.append(f"[{self._cpu.stored_at:#x}] = {int.from_bytes(content):#x}")
        elif stores:
            effects.append(f"{stores} stores")
        return "(nullified)" if step.nullified else ", ".join(effects)

    def _tell(self, step: Step, effects: str) -> None:
        if step.source and _is_named(step):
            place = f"{step.procedure}+{step.offset:#x}"
            line = f"{step.source.number:5}  {place:15} {step.instruction:26} {effects}"
        else:
            line = f"{'':5}  {step.procedure:15} {'(the whole call)':26} {effects}"
        wait_for_enter(line.rstrip())

    def finish(self, *, failed: bool) -> None:
        """Tells of the last step. One that ended the program has had its registers put back."""
        if self._step:
            ended = failed or not _is_named(self._step)
            self._tell(self._step, "" if ended else self._effects(self._step))


def _is_named(step: Step) -> bool:
    return bool(step.source and step.source.file)
