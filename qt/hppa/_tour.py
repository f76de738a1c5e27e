"""`python -m qt hppa`: one switch, instruction by instruction, and the frames that it leaves.

With a file, _command.py takes over.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

from qt.hppa import _command, _drawing, _figures, _options, _stepping
from qt.hppa._errors import Frame
from qt.hppa._figures import Figure
from qt.hppa._machine import Machine
from qt.hppa._processor import SP, Counts, Step, packaged

_THESIS_CYCLES = {"qt_blocki": 113, "qt_block": 153}  # figure 20, on HP-UX
_STACK_SIZE = 512


class _Moment(NamedTuple):
    """The machine before a step."""

    step: Step
    counts: Counts
    state: dict[str, int]  # registers and stack words, by name
    backtrace: list[Frame]
    thread: str


class _Enough(Exception):
    pass


class _Switch:
    """Two threads take turns. This records the switch by which B first resumes A.

    `helper` says how the helper is passed: as a "label", as an "address", or "decoded".
    """

    def __init__(self, abi: str, routine: str, helper: str) -> None:
        self.machine = m = Machine(abi, decoded_helpers=helper == "decoded")
        self.program = program = m.load(packaged("tour.S"))
        self.moments: list[_Moment] = []
        self.frames: list[Figure] = []
        self._routine = routine
        self._stacks = {"A": m.Stack(_STACK_SIZE), "B": m.Stack(_STACK_SIZE)}
        shared = m.allocate(12)
        self._parked = shared + 8
        a, b = (
            m.QT_ARGS(m.QT_SP(stack), shared, int(name, 16) << 8, None, program["only"])
            for name, stack in self._stacks.items()
        )
        keep_sp = program["keep_sp"]
        m.write_word(shared, m.port[routine].address)
        m.write_word(shared + 4, keep_sp.label if helper == "label" else keep_sp.address)
        m.write_word(self._parked, b)
        m.trace = self._watch
        try:
            m.QT_BLOCK(keep_sp, m.allocate(4), None, a)
        except _Enough:
            m.trace = None

    @property
    def cost(self) -> Counts:
        return self.moments[-1].counts - self.moments[0].counts

    def _watch(self, step: Step) -> None:
        m = self.machine
        thread = "B" if m.gr[SP] >= self._stacks["B"].base else "A"
        if not self.moments and (thread, step.procedure, step.offset) != ("B", self._routine, 0):
            return
        self.moments.append(_Moment(step, m.counts, self._state(), m.backtrace(), thread))
        if step.procedure == "only":
            sp = m.read_word(self._parked)
            self.frames.append(_figures.blocki_frame(m, sp))
            if self._routine == "qt_block":
                self.frames.append(_figures.block_frame(m, sp))
            raise _Enough

    def _state(self) -> dict[str, int]:
        state = _stepping.registers(self.machine)
        for name, stack in self._stacks.items():
            words = stack.memory.hex(" ", 4).split()
            state |= {f"{name}[{4 * n}]": int(word, 16) for n, word in enumerate(words)}
        return state

    def new_frames(self) -> list[Figure]:
        """Prepares a thread in each way, and reads its frames."""
        m, code = self.machine, self.program
        one, other = m.Stack(_STACK_SIZE), m.Stack(_STACK_SIZE)
        words = range(0xA0, 0xA6)
        fixed = m.QT_ARGS(m.QT_SP(one), 0x11, 0x22, code["userf"], code["only"])
        functions = code["startup"], code["userf"], code["cleanup"]
        variable = m.QT_VARGS(m.QT_SP(other), words, 0x22, *functions)
        return [
            _figures.args_frames(m, int(fixed), one.base),
            _figures.vargs_frames(m, int(variable), other.base, len(words)),
        ]


def _narrate(switch: _Switch, say: Callable[[str], None]) -> None:
    for now, then in zip(switch.moments, switch.moments[1:], strict=False):
        step = now.step
        if (step.procedure, step.offset) == ("keep_sp", 0):
            print("\nIn the helper, which runs on A's stack:")
            print(*(f"  {depth} {frame}" for depth, frame in enumerate(now.backtrace)), sep="\n")
            print()
        changes = _stepping.changes(now.state, then.state)
        effect = "(nullified)" if step.nullified else ", ".join(changes)
        place = f"{step.procedure}+{step.offset:#x}"
        say(f"{now.thread}  {place:15} {step.instruction:26} {effect}".rstrip())


def _print_costs() -> None:
    print("| Switch | ABI | Helper | Instructions | Nullified | Loads | Stores | Thesis, cycles |")
    print("|---|---|---|---|---|---|---|---|")
    for routine, cycles in _THESIS_CYCLES.items():
        for abi in ("hpux", "linux"):
            for helper in ("label", "address", "decoded"):
                cost = _Switch(abi, routine, helper).cost
                thesis = cycles if (abi, helper) == ("hpux", "label") else ""
                counts = cost.instructions, cost.nullified, cost.loads, cost.stores
                print("|", " | ".join(map(str, [routine, abi, helper, *counts, thesis])), "|")


def _tour(options: argparse.Namespace, draw: Callable[[list[Figure]], None]) -> None:
    switch = _Switch(options.abi or "hpux", "qt_block", "label")
    figures = switch.frames + switch.new_frames()
    if options.svg:
        draw(figures)
        return
    print("Thread B calls qt_block to resume thread A. Each line shows the stack that sp is in, an")
    print("instruction, and what it changed. B[n] is the word n bytes into B's stack.\n")
    _narrate(switch, _stepping.wait_for_enter if options.step else print)
    cost = switch.cost
    print(f"\n{cost.instructions} instructions, {cost.loads} loads and {cost.stores} stores.")
    print("B is now parked, as figures 12 and 13 show. The other two are of new threads.")
    for figure in figures:
        print(f"\n{_drawing.text(figure)}")


def main(prog: str, arguments: list[str]) -> int:
    parser, options = _options.parse(prog, arguments)

    def draw(figures: list[Figure]) -> None:
        title = f"{'Stack' if options.file else 'QuickThreads stack'} frames on PA-RISC"
        try:
            options.svg.write_text(_drawing.svg(figures, title), encoding="utf-8")
        except OSError as error:
            parser.error(f"cannot write {options.svg}: {error.strerror}")

    try:
        if options.file is not None:
            return _command.run(parser, options, draw)
        if options.counts:
            _print_costs()
        else:
            _tour(options, draw)
    except KeyboardInterrupt:
        print()
        return 130
    except BrokenPipeError:
        raise  # it means that the reader has seen enough
    except OSError as error:
        parser.exit(_command.FAULT, f"{prog}: cannot write the output: {error.strerror}\n")
    return 0
