"""Calls between Python and guest code, in both directions and across switches.

Python frames cannot be parked on a simulated stack. So each simulated thread that has any gets an
OS thread to carry them, and the machine's user carries the main thread. Only one of them runs at a
time. It drives the processor until that stops for Python, and then hands over to the carrier of
whichever stack sp is in.
"""

import threading
from collections.abc import Callable, Sequence
from typing import SupportsIndex

from qt._clib import lib
from qt._glue import FiberExit, SwitchError
from qt.hppa import _stacks
from qt.hppa._errors import AddressError
from qt.hppa._labels import Function, Labels
from qt.hppa._processor import ARG0, RET0, RETURN, RP, SP, Processor, to_word
from qt.hppa._stacks import ALIGNMENT, Activation, Thread, Threads, issue

# Guest code can make one Python function return into the next, without a step in between.
_STEPS_PER_PYTHON_CALL = 100


class Abort(FiberExit):
    """Unwinds a thread's Python frames for QT_ABORT."""


def _qt_error() -> None:
    raise SwitchError("a thread's `only` or `cleanup` function returned; it must end in QT_ABORT")


class Runner:
    def __init__(self, stack_size: SupportsIndex) -> None:
        self.processor = Processor(lambda pc: self.threads.backtrace(pc))
        self.threads: Threads = Threads(self.processor)
        self.labels = Labels(self.processor)
        self.labels.hold(Function(_qt_error, 0))  # first, which is where runtime.S looks for it
        self.step_limit = 0
        self.closed = False
        self.in_flight: list[int] = []  # labels that the next Python function will have read
        self.main = self.threads.add(stack_size)
        self.main.activations.append(Activation("<main>", 0, self.main.base))
        self._cpu = self.processor.c
        self._cpu.stack = self.main.region
        self._cpu.gr[SP] = self.main.base + ALIGNMENT
        self._cpu.pc = RETURN
        self._driver: int | None = threading.get_ident()
        self._acting = self.main  # whose Python code is running
        self._last_step = 0
        self._interruption: BaseException | None = None
        self._result: tuple[int, object, list[int]] | None = None  # word, value, loans

    def require_open(self) -> None:
        """Only one OS thread at a time may touch the C structures."""
        if self.closed:
            raise ValueError("the machine is closed")
        if threading.get_ident() != self._driver:
            raise SwitchError("the machine belongs to another OS thread")

    def require_ready(self) -> None:
        self.require_open()
        if self._acting.closing or self.processor.tracing:
            raise SwitchError("cannot run the machine from a trace or a thread that is closing")

    # From Python to guest code.

    def call(self, address: int, words: Sequence[int], locals_: bytes = b"") -> int:
        """Calls guest code from the running Python function. `locals_` will lie at today's sp."""
        self.require_ready()
        cpu, thread = self._cpu, self._acting
        if thread is self.main and len(thread.activations) == 1:
            self._last_step = self.processor.steps + self.step_limit
        gr, fr, sr = list(cpu.gr), list(cpu.fr), list(cpu.sr)
        depth = thread.region.depth
        try:
            self.begin_call(address, words, locals_)
            while True:
                self._wait_for_turn(thread)
                if cpu.pc == RETURN:
                    break
                self._serve(thread)
        except BaseException:
            # The guest's frames are abandoned, as by longjmp.
            if not thread.closing and not self.closed:
                cpu.gr, cpu.fr, cpu.sr, cpu.pc = gr, fr, sr, RETURN
                thread.region.depth = min(depth, thread.region.depth)
                thread.ticket = None
            raise
        cpu.gr[SP] = gr[SP]
        result: int = cpu.gr[RET0]
        return result

    def begin_call(self, address: int, words: Sequence[int], locals_: bytes = b"") -> None:
        cpu, processor = self._cpu, self.processor
        start = cpu.gr[SP]
        if locals_ or len(words) > 8:  # which is what a Python function's own frame has room for
            size = len(locals_) + 32 + 4 * max(len(words), 4)
            size += -size % ALIGNMENT
            if not processor.region(start, size):
                raise ValueError(f"the running thread's stack has no room for {size} more bytes")
            cpu.gr[SP] += size
            processor.write(start, locals_)
        for number, word in enumerate(words):
            if number < 4:
                cpu.gr[ARG0 - number] = word
            else:
                processor.write(cpu.gr[SP] - 36 - 4 * number, word.to_bytes(4))
        self._result = None  # guest code may have kept the word, so its label stays
        lib.qt_hppa_jump_(cpu, RETURN, address, True)

    def take_result(self, word: int) -> object:
        """What a result word stands for: if Python has just returned it, that very value."""
        result, self._result = self._result, None
        if result and result[0] == word:
            self.labels.drop(result[2])
            return result[1]
        return self.labels.value_of(word)

    # From guest code to Python.

    def _serve(self, thread: Thread) -> None:
        """Runs the Python function that the processor has stopped at, and returns from it."""
        cpu = self._cpu
        pc, sp, back = cpu.pc, cpu.gr[SP], cpu.gr[RP] & ~3
        function = self.labels.function_at(pc)
        assert function
        arguments = self._arguments(function)
        self.labels.drop(self.in_flight)
        thread.activations.append(Activation(function.name, back, sp, function.role))
        self._last_step -= _STEPS_PER_PYTHON_CALL
        try:
            self.processor.require(lib.qt_hppa_enter_(cpu, function.count))
            value = function.callable(*arguments)
        finally:
            thread.activations.pop()
        if thread.farewell or thread.closing:  # it caught what was meant to unwind it
            raise Abort
        if function.role == "startup" or (function.role == "helper" and not thread.region.pc):
            value = None  # the start routines ignore it, so it needs no label
        loans: list[int] = []
        word = self._word_for(value, loans)
        self._result = word, value, loans
        cpu.gr[RET0], cpu.gr[SP] = word, sp
        lib.qt_hppa_jump_(cpu, pc, back, False)

    def _word_for(self, value: object, loans: list[int]) -> int:
        """A result's word. Whatever does not fit in one gets a label."""
        if value is None:
            return 0
        if isinstance(value, int | _stacks.SP) and -(2**31) <= int(value) < 2**32:
            return to_word(value)
        loans.append(self.labels.hold(value))
        return loans[-1]

    def _arguments(self, function: Function) -> list[object]:
        cpu = self._cpu
        words = [cpu.gr[ARG0 - number] for number in range(min(function.count, 4))]
        try:
            words += [
                self.processor.word(cpu.gr[SP] - 36 - 4 * n) for n in range(4, function.count)
            ]
        except ValueError as error:
            raise self.processor.error(AddressError, str(error), cpu.fault_pc) from None
        arguments = [self.labels.value_of(word) for word in words]
        if function.role == "helper":
            old = self.threads.at(words[0])
            arguments[0] = issue(old, words[0]) if old else words[0] or None
        elif function.role == "cleanup":
            arguments[1] = self.take_result(words[1])
        return arguments

    # Taking turns.

    def _drive(self) -> tuple[Thread, BaseException | None]:
        """Runs until Python is due. Returns on which thread, and what it must raise if anything."""
        try:
            while True:
                self._raise_interruption()
                if self.processor.run(self._last_step):
                    break
            thread, pc = self.threads.current, self._cpu.pc
            if not (thread.activations if pc == RETURN else self.labels.function_at(pc)):
                reason = f"jump to {pc:#010x}, where there is no code"
                raise self.processor.error(AddressError, reason, self._cpu.fault_pc)
            return thread, None
        except BaseException as error:
            thread = self.threads.current
            return (thread if thread.activations else self._bury(thread)), error

    def _bury(self, thread: Thread) -> Thread:
        """Ends a thread that has failed. The main thread goes on, without being switched to."""
        self.end(thread)
        self._unmark(self.main)
        self._cpu.stack = self.main.region
        return self.main

    def _hand_over(self, thread: Thread, error: BaseException | None) -> None:
        self._driver = None
        if thread.is_lost:
            error = SwitchError("the thread has ended: its Python frames did not survive fork")
            thread = self._bury(thread)
        if thread is self.main or thread.carrier:
            thread.inbox.put(error)
            return
        name = f"qt.hppa {thread.base:#x}"
        thread.carrier = threading.Thread(target=self._carry, args=[thread], name=name, daemon=True)
        try:
            thread.carrier.start()
        except RuntimeError as refusal:
            thread.carrier = None
            self._hand_over(self._bury(thread), refusal)

    def _take_over(self, thread: Thread) -> None:
        self._driver, self._acting = threading.get_ident(), thread

    def _wait_for_turn(self, me: Thread) -> None:
        thread, error = self._drive()
        if thread is not me:
            self._hand_over(thread, error)
            error = self._receive(me)
            self._take_over(me)
        if error:
            raise error
        if me is self.main:
            self._raise_interruption()

    def _receive(self, me: Thread) -> BaseException | None:
        """A signal handler's exception is passed to the driver. A second one gives up on it."""
        while True:
            try:
                return me.inbox.get()
            except BaseException as interruption:
                if self._interruption:
                    self.closed = True
                    raise
                self._interruption = interruption

    def _raise_interruption(self) -> None:
        interruption, self._interruption = self._interruption, None
        if interruption:
            raise interruption

    def _carry(self, me: Thread) -> None:
        """The life of a carrier: until its thread is left with no Python frames on it."""
        self._take_over(me)
        successor, error = me, None
        try:
            while successor is me:
                self._serve_outermost(me)
                successor, error = self._drive()
        except BaseException as failure:
            if me.closing:
                me.failure = None if isinstance(failure, FiberExit) else failure
                return
            successor, error = self._bury(me), failure
        me.carrier = None
        self._hand_over(successor, error)

    def _serve_outermost(self, me: Thread) -> None:
        try:
            me.context.run(self._serve, me)
        except Abort:
            farewell, me.farewell = me.farewell, None
            if me.closing or not farewell:
                raise
            self.labels.drop(me.loans)
            farewell()

    # The end of a thread.

    def abort(self, farewell: Callable[[], None]) -> Abort:
        """What to raise so that `farewell` begins the call of qt_abort, with the frames gone."""
        self.require_open()
        if self._acting is self.main:
            raise SwitchError("cannot abort the main thread: only one from QT_ARGS or QT_VARGS can")
        self._acting.farewell = farewell
        return Abort()

    @property
    def closing(self) -> bool:
        return self._acting.closing

    def end(self, thread: Thread) -> None:
        """Forgets the thread on a stack, after raising FiberExit in its Python frames if any."""
        if thread.is_lost:
            thread.carrier, thread.activations = None, []
        elif thread.carrier and thread.activations:
            acting, thread.closing = self._acting, True
            self._hand_over(thread, FiberExit())
            try:
                thread.carrier.join()
            except BaseException:
                self.closed = True  # since the carrier may still be driving
                raise
            thread.carrier, thread.closing = None, False
            self._take_over(acting)
        self._unmark(thread)
        lib.qt_hppa_end_thread_(thread.region)
        thread.ticket = thread.farewell = None
        self.labels.drop(thread.loans)
        failure, thread.failure = thread.failure, None
        if failure:
            raise failure

    def _unmark(self, thread: Thread) -> None:
        if thread.region.sp >= thread.base + 4:
            self.processor.write(thread.region.sp - 4, bytes(4))
