"""The machine as its user sees it: the QuickThreads operations, on the port's own code."""

import contextlib
import contextvars
import operator
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NoReturn, Self, SupportsIndex

from qt._glue import SwitchError
from qt.hppa import _library, _processor, _stacks, _text
from qt.hppa._assembler import Assembly
from qt.hppa._errors import Frame
from qt.hppa._expression import signed as to_signed
from qt.hppa._labels import Function
from qt.hppa._processor import Counts, Registers, Step, packaged, to_word
from qt.hppa._runner import Runner
from qt.hppa._stacks import SP, Thread

_ABIS = {"linux": (), "hpux": ("QT_HPPA_HPUX",)}
_PREDEFINED = ("__hppa__", "__ASSEMBLER__")
_OPERATIONS = ("qt_args", "qt_vargs_array", "qt_block", "qt_blocki", "qt_abort")


def port_source() -> str:
    """The text of csrc/arch/hppa.S, which every machine assembles."""
    return packaged("hppa.S")


class Routine:
    """PA-RISC code in a machine. Calling it runs it, and returns ret0."""

    __module__ = "qt.hppa"

    def __init__(self, machine: "Machine", name: str, address: int) -> None:
        self._machine = machine
        self.name = name
        self.address = address

    @property
    def label(self) -> int:
        """Its procedure label: what a function pointer is in a dynamically linked program."""
        return self._machine._label(self.address)

    def __call__(self, *arguments: object, signed: bool = False) -> int:
        return self._machine.call(self, *arguments, signed=signed)

    def __repr__(self) -> str:
        return f"<hppa.Routine {self.name} at {self.address:#x}>"


class Program(Mapping[str, Any]):
    """The symbols of a loaded source: a Routine for each in .text, an address for each in .data."""

    __module__ = "qt.hppa"

    def __init__(self, symbols: dict[str, Routine | int], address: int, code: bytes) -> None:
        self._symbols = symbols
        self._sections: dict[str, range] = {}  # the addresses of those in the data segment
        self.address = address
        self.code = code

    def __getitem__(self, name: str) -> Any:
        return self._symbols[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._symbols)

    def __len__(self) -> int:
        return len(self._symbols)


class Machine:
    """A PA-RISC 1.1 processor with the QuickThreads port loaded.

    Each function given to an operation is a Python callable, or PA-RISC code from `load`.
    """

    __module__ = "qt.hppa"

    QT_STKALIGN = _stacks.ALIGNMENT
    QT_STKBASE = 192

    def __init__(
        self,
        abi: str = "linux",
        *,
        decoded_helpers: bool = False,
        check: bool = True,
        shared_stacks: bool = False,
        step_limit: SupportsIndex = 10_000_000,
        stack_size: SupportsIndex = 1 << 20,
        source: str | None = None,
    ) -> None:
        if abi not in _ABIS:
            raise ValueError(f"abi must be 'linux' or 'hpux', not {abi!r}")
        self._abi, self._decoded = abi, bool(decoded_helpers)
        self._defines = _PREDEFINED + _ABIS[abi] + ("QT_HPPA_DECODED",) * self._decoded
        self._runner = runner = Runner(stack_size)
        self._processor, self._threads = runner.processor, runner.threads
        self._labels = runner.labels
        self._processor.c.check = bool(check)
        self._processor.c.shared_stacks = bool(shared_stacks)
        self._processor.c.hpux = abi == "hpux"
        self.step_limit = step_limit
        self.gr = Registers(self._processor, "gr", 32)
        self.fr = Registers(self._processor, "fr", 64)
        self.sr = Registers(self._processor, "sr", 32)
        self._processor.load(packaged("runtime.S"), (), None)
        library = self._processor.load(_library.source(), (), None).symbols
        self._processor.services = {library[n]: f for n, f in _library.SERVICES.items()}
        if source is None:
            self.port = self._program(self._processor.load(port_source(), self._defines, None))
        else:
            self.port = self.load(source)
        if missing := [op for op in _OPERATIONS if not isinstance(self.port.get(op), Routine)]:
            raise ValueError(f"the port's source does not define {', '.join(missing)}")

    # The processor.

    @property
    def abi(self) -> str:
        """Either "linux" or "hpux"."""
        return self._abi

    @property
    def counts(self) -> Counts:
        """Instructions, loads and stores so far. Python functions count for nothing."""
        return self._processor.counts

    @property
    def step_limit(self) -> int:
        """How many steps one call from the main thread may take, on all threads together."""
        return self._runner.step_limit

    @step_limit.setter
    def step_limit(self, steps: SupportsIndex) -> None:
        if operator.index(steps) < 1:
            raise ValueError(f"step_limit must be positive, not {steps}")
        self._runner.step_limit = operator.index(steps)

    @property
    def trace(self) -> Callable[[Step], object] | None:
        """None, or a function to call before each step."""
        return self._processor.trace

    @trace.setter
    def trace(self, function: Callable[[Step], object] | None) -> None:
        if function is not None and not callable(function):
            raise TypeError(f"trace must be callable or None, not {function!r}")
        self._processor.trace = function

    def backtrace(self, sp: SupportsIndex | None = None) -> list[Frame]:
        """The frames of the running thread, or of the one parked at `sp`, innermost first."""
        self._runner.require_open()
        if sp is None:
            return self._threads.backtrace(self._processor.c.pc)
        thread = self._parked(sp)
        pc = thread.region.pc or self.port["qt_blocki"].address
        return thread.backtrace(self._processor, pc, operator.index(sp))

    # Memory and code.

    def allocate(self, size: SupportsIndex) -> int:
        """The address of `size` new bytes in the data segment, aligned to 8."""
        self._runner.require_open()
        return self._processor.allocate(operator.index(size))

    def read(self, address: SupportsIndex, size: SupportsIndex) -> bytes:
        """Bytes of the machine's memory."""
        address, size = operator.index(address), operator.index(size)
        self._runner.require_open()
        return bytes(self._processor.view(address, size))

    def write(self, address: SupportsIndex, data: Any) -> None:
        """Changes the machine's memory as a debugger would: anywhere, and unchecked."""
        address, content = operator.index(address), bytes(memoryview(data))
        self._runner.require_open()
        self._processor.write(address, content)

    def read_word(self, address: SupportsIndex, *, signed: bool = False) -> int:
        """The big-endian word at an address."""
        return int.from_bytes(self.read(address, 4), signed=signed)

    def write_word(self, address: SupportsIndex, value: object) -> None:
        """Stores whatever guest code can take as an argument."""
        self.write(address, self._word(value).to_bytes(4))

    def load(self, source: str | bytes, name: str | None = None) -> Program:
        """Assembles `source` into memory. It can use the .globl symbols of all earlier loads.

        With `name`, that of its file, errors show its lines.
        """
        if not isinstance(source, str | bytes):
            raise TypeError(f"source must be a str or bytes, not {type(source).__name__}")
        if not isinstance(name, str | None):
            raise TypeError(f"name must be a str or None, not {type(name).__name__}")
        self._runner.require_open()
        text = _text.plain_text(source)
        return self._program(self._processor.load(text, self._defines, self._label, name))

    def _program(self, assembly: Assembly) -> Program:
        symbols: dict[str, Routine | int] = {
            name: Routine(self, name, address) if address < _processor.DATA else address
            for name, address in assembly.symbols.items()
            if not name.startswith(".L")
        }
        program = Program(symbols, assembly.text.start, bytes(assembly.text.content))
        program._sections = assembly.data.spans()
        return program

    def function(self, function: Callable[..., object], arguments: SupportsIndex) -> int:
        """A procedure label by which guest code calls Python, with this many argument words."""
        if not _is_python(function):
            raise TypeError(f"function must be a Python callable, not {function!r}")
        if not 0 <= operator.index(arguments) < 1 << 16:
            raise ValueError(f"a function cannot take {arguments} arguments")
        self._runner.require_open()
        return self._function(function, "function", operator.index(arguments), [])

    def call(
        self, routine: Routine | SupportsIndex, *arguments: object, signed: bool = False
    ) -> int:
        """Calls a routine, or the code at an address, on the running thread. Returns ret0."""
        address = self._own(routine).address if isinstance(routine, Routine) else to_word(routine)
        words = [self._word(argument) for argument in arguments]
        if self._processor.has_linkage_table:  # a caller of position-independent code owes it this
            self._runner.require_ready()
            self.gr[_processor.TABLE_POINTER] = _processor.DATA
        result = self._runner.call(address, words)
        return to_signed(result, 32) if signed else result

    # The QuickThreads operations.

    def Stack(self, size: SupportsIndex | None = None) -> _stacks.Stack:
        """A new stack of `size` bytes, 64 KiB by default."""
        self._runner.require_open()
        for thread in self._threads.abandoned():
            self._close_stack(thread, False)
        thread = self._threads.add(size)
        memory = self._processor.view(thread.base, thread.size)
        stack = _stacks.Stack(thread, memory, self._close_stack)
        self._threads.watch(stack, thread)
        return stack

    def QT_SP(self, storage: _stacks.Stack, size: SupportsIndex | None = None) -> SP:
        """The sp of an empty stack. Stacks grow up, so `size` makes no difference to it."""
        if not isinstance(storage, _stacks.Stack):
            raise TypeError(f"storage must come from Machine.Stack, not {type(storage)}")
        if size is not None and not 0 < operator.index(size) <= storage.size:
            raise ValueError(f"{storage!r} cannot have a size of {size}")
        self._require_free(storage._thread)
        return SP(storage._thread, storage.base, storage)

    def QT_ARGS(self, sp: SP, u: object, t: object, userf: Any, only: Any) -> SP:
        """Prepares a thread that will run only(u, t, userf), which must end in QT_ABORT."""
        with self._preparing(sp, 0) as loans:
            words = [self._value(value, [only], loans) for value in (u, t)]
            if _is_python(only):
                words.append(self._labels.lend(userf, loans))
            else:
                words.append(0 if userf is None else self._function(userf, "userf", 1, loans))
            words.append(self._function(only, "only", 3, loans))
            return self._prepare(sp, "qt_args", words)

    def QT_VARGS(
        self, sp: SP, args: Iterable[object], t: object, startup: Any, userf: Any, cleanup: Any
    ) -> SP:
        """Prepares a thread that will run startup(t), then cleanup(t, userf(*args))."""
        args = tuple(args)
        with self._preparing(sp, len(args)) as loans:
            array = struct.pack(f">{len(args)}I", *(self._value(a, [userf], loans) for a in args))
            words = [
                len(args),
                self.gr[_processor.SP],
                self._value(t, [cleanup] if startup is None else [startup, cleanup], loans),
                0 if startup is None else self._function(startup, "startup", 1, loans),
                self._function(userf, "userf", len(args), loans),
                self._function(cleanup, "cleanup", 2, loans),
            ]
            return self._prepare(sp, "qt_vargs_array", words, array)

    def QT_BLOCK(self, helper: Any, a0: object, a1: object, sp: SupportsIndex) -> Any:
        """Parks the running thread, calls helper(old_sp, a0, a1) on the stack of `sp`, and resumes
        that thread. Its own QT_BLOCK returns the helper's result."""
        return self._block("qt_block", helper, a0, a1, sp)

    def QT_BLOCKI(self, helper: Any, a0: object, a1: object, sp: SupportsIndex) -> Any:
        """QT_BLOCK without the floating-point registers."""
        return self._block("qt_blocki", helper, a0, a1, sp)

    def QT_ABORT(self, helper: Any, a0: object, a1: object, sp: SupportsIndex) -> NoReturn:
        """Unwinds and ends the running thread, calls helper(None, a0, a1) on the stack of `sp`, and
        resumes that thread."""

        def farewell() -> None:
            words = self._switch_words(helper, a0, a1, sp)
            self._runner.begin_call(self.port["qt_abort"].address, words)

        if not self._runner.closing:
            self._switch_words(helper, a0, a1, sp, rehearsal=True)
        raise self._runner.abort(farewell)

    def close(self) -> None:
        """Unwinds the Python frames of every parked thread, and closes every stack."""
        runner = self._runner
        if runner.closed:
            return
        runner.require_ready()
        if self._threads.current is not runner.main or len(runner.main.activations) > 1:
            raise SwitchError("cannot close the machine while it is running")
        with contextlib.ExitStack() as closers:
            closers.callback(self._labels.clear)
            closers.callback(setattr, runner, "closed", True)
            for thread in self._threads.all():
                if thread is not runner.main:
                    closers.callback(self._close_stack, thread, True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    # Values and functions, as words.

    def _label(self, address: int) -> int:
        self._runner.require_open()
        return self._labels.hold(
            Routine(self, self._processor.locate(address)[0], address), address
        )

    def _own(self, routine: Routine) -> Routine:
        if routine._machine is not self:
            raise ValueError(f"{routine!r} belongs to another machine")
        return routine

    def _word(self, value: Any) -> int:
        """A value for guest code, which may keep it for ever."""
        if isinstance(value, float):
            raise TypeError("guest code takes words: pass the bits of a float, from struct.pack")
        if isinstance(value, Routine):
            return self._own(value).label
        if value is None or hasattr(type(value), "__index__"):
            return 0 if value is None else to_word(value)
        self._runner.require_open()
        return self._labels.hold(value)

    def _value(self, value: object, receivers: list[Any], loans: list[int]) -> int:
        if all(map(_is_python, receivers)):
            return self._labels.lend(value, loans)
        return self._word(value)

    def _function(self, function: Any, role: str, count: int, loans: list[int]) -> int:
        if _is_python(function):
            return self._labels.lend(Function(function, count, role), loans)
        if not isinstance(function, Routine | int):
            raise TypeError(f"{role} must be callable or PA-RISC code, not {function!r}")
        if not function:
            raise ValueError(f"{role} is a null function pointer")
        return self._word(function)

    # Threads.

    def _require_free(self, thread: Thread) -> None:
        self._runner.require_open()
        if not thread.region:
            raise ValueError("the stack is closed")
        if self._threads.at(thread.base) is not thread:
            raise ValueError("the stack belongs to another machine")
        if self._threads.is_busy(thread):
            raise SwitchError("the stack is already in use by a thread")

    def _close_stack(self, thread: Thread, force: bool) -> None:
        if not thread.region:
            return
        self._runner.require_open()
        if thread is self._threads.current or thread.closing:
            raise SwitchError("the stack is already in use by a running thread")
        if not force and thread.region.pc:  # one that has not started has nothing to lose
            self._require_free(thread)
        try:
            self._runner.end(thread)
        finally:
            if not self._runner.closed:
                self._threads.remove(thread)

    @contextlib.contextmanager
    def _preparing(self, sp: SP, count: int) -> Iterator[list[int]]:
        """Checks an empty sp. Yields a list for the labels that the new thread will hold."""
        if not isinstance(sp, SP):
            raise TypeError(f"sp must be the result of QT_SP, not {type(sp).__name__}")
        if not sp._stack:
            state = "is already in use" if sp._parked else "has already been used"
            raise SwitchError(f"this sp {state}; get an empty one from QT_SP")
        thread = sp._thread
        self._require_free(thread)
        self._runner.require_ready()
        if thread.size < self.QT_STKBASE + 4 * count + -4 * count % self.QT_STKALIGN:
            raise ValueError(f"a stack of {thread.size} bytes is too small for {count} arguments")
        self._runner.end(thread)
        loans: list[int] = []
        try:
            yield loans
        except BaseException:
            self._labels.drop(loans)
            raise
        thread.loans, thread.context = loans, contextvars.copy_context()

    def _prepare(self, empty: SP, routine: str, words: list[int], array: bytes = b"") -> SP:
        address = self._runner.call(self.port[routine].address, [int(empty), *words], array)
        empty._stack = None
        empty._thread.region.sp = address
        return _stacks.issue(empty._thread, address)

    def _parked(self, sp: SupportsIndex) -> Thread:
        """Guest code has only addresses, so one will do if qt_is_parked would say so."""
        if isinstance(sp, SP):
            return _stacks.redeem(self._threads, sp)
        if not isinstance(sp, int):
            raise TypeError(f"sp must be a qt.hppa.SP or an address, not {sp!r}")
        thread = self._threads.at(sp)
        if (
            not thread
            or thread is self._threads.current
            or sp < thread.base + 4
            or self.read_word(sp - 4) != ~sp % 2**32
        ):
            raise SwitchError(f"no thread is parked at {sp:#x}")
        return thread

    def _switch_words(
        self, helper: Any, a0: object, a1: object, sp: SupportsIndex, rehearsal: bool = False
    ) -> list[int]:
        """Checks the arguments of a switch, and unless in rehearsal uses up the sp."""
        self._runner.require_ready()
        if any(activation.role == "helper" for activation in self._threads.current.activations):
            raise SwitchError("cannot switch inside a helper: the last switch is not complete")
        loans = self._runner.in_flight
        self._labels.drop(loans)
        label = self._function(helper, "helper", 3, loans)
        if self._decoded:
            label = self._processor.code_of(label)
        words = [label, self._value(a0, [helper], loans), self._value(a1, [helper], loans)]
        target = self._parked(sp)
        if not rehearsal:
            target.ticket = None
        return [*words, operator.index(sp)]

    def _block(self, routine: str, helper: Any, a0: object, a1: object, sp: SupportsIndex) -> Any:
        words = self._switch_words(helper, a0, a1, sp)
        return self._runner.take_result(self._runner.call(self.port[routine].address, words))


def _is_python(function: object) -> bool:
    return callable(function) and not isinstance(function, Routine)
