"""gdb commands for parked threads and fibers. This file runs in gdb's Python, and imports no qt.

It reads the library's own lists through their debug information, and never writes to the program
or calls into it, so a core file is as good as a live process. To show a parked thread, an unwinder
tells gdb that the thread is the caller of the innermost real frame.
"""

from __future__ import annotations

import bisect
import contextlib
import os
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass

import gdb
import gdb.unwinder

# For each CPU: the size of a parked frame, and its registers by offset. See csrc/arch.
FRAMES = {
    "i386:x86-64": (32, {"rbp": 8, "pc": 16}),
    "aarch64": (176, {"x29": 16, "pc": 24, **{f"x{19 + i}": 32 + 8 * i for i in range(10)}}),
}
WORD = (1 << 64) - 1


@dataclass
class Thread:
    name: str
    state: str
    sp: int = 0  # while it is parked or ready to start
    base: int = 0
    size: int = 0  # 0 for an OS thread's own stack, or for none yet


# Finding threads.


def read(address: int, length: int) -> bytes:
    return bytes(gdb.selected_inferior().read_memory(address, length))


def word_at(address: int) -> int:
    return int.from_bytes(read(address, 8), "little")


def members(head: gdb.Value, pointer: gdb.Type) -> Iterator[gdb.Value]:
    """The objects of an intrusive list, whose links are their field `link`."""
    offset = int(gdb.Value(0).cast(pointer)["link"].address or 0)
    link = head["next"]
    while link != head.address:
        yield gdb.Value(int(link) - offset).cast(pointer)
        link = link["next"]


def python_string(value: gdb.Value) -> str:
    header = value.cast(gdb.lookup_type("PyASCIIObject").pointer())
    kind, is_ascii = int(header["state"]["kind"]), int(header["state"]["ascii"])
    before = gdb.lookup_type("PyASCIIObject" if is_ascii else "PyCompactUnicodeObject").sizeof
    data = read(int(value) + before, int(header["length"]) * kind)
    return data.decode({1: "latin-1", 2: "utf-16-le", 4: "utf-32-le"}[kind], "replace")


def fibers() -> Iterator[Thread]:
    symbol = gdb.lookup_global_symbol("fiber_reporter")
    if not symbol:
        return
    library = symbol.symtab.objfile
    homes, home_find = (library.lookup_global_symbol(name) for name in ("homes", "home_find"))
    assert homes and home_find and home_find.type
    for home in members(homes.value(), home_find.type.target()):
        for fiber in members(home["fibers"], home["main"].type):
            name = repr(python_string(fiber["name"])) if fiber["name"] else None
            sp, is_new = int(fiber["sp"]), str(fiber["state"]) == "FIBER_NEW"
            state = "new" if is_new else "parked" if sp else "running"
            thread = Thread(f"<Fiber {name or f'at {int(fiber):#x}'}>", state)
            thread.sp = sp
            if memory := fiber["stack"] or fiber["storage"]:
                thread.base, thread.size = int(memory["base"]), int(memory["size"])
            yield thread


def slots_in_use() -> Iterator[gdb.Value]:
    for symbol in gdb.lookup_static_symbols("qt_arenas_"):  # one for each copy of the library
        arena = symbol.value()
        while arena:
            for index in range(int(arena["count"])):
                slot = arena["slots"][index]
                if str(slot["state"]) == "QT_SLOT_IN_USE":
                    yield slot
            arena = arena["next"]


def used_parts(base: int, size: int) -> Iterator[tuple[int, bytes]]:
    """The address and contents of each part of a stack that is not all zero, from the top."""
    step, end = 64 << 10, base + size
    while end > base and step >= 4096:
        start = max(base, end - step)
        try:
            data, end = read(start, end - start), start
        except gdb.MemoryError:  # a growing stack is mapped only as far as it has grown
            step //= 2
            continue
        if data != bytes(len(data)):
            yield start, data


def find_parked_frame(base: int, size: int) -> int:
    """The outermost address that holds its own complement, as a parked frame does, or 0."""
    for start, data in used_parts(base, size):
        for index, (mark,) in reversed(list(enumerate(struct.iter_unpack("<Q8x", data)))):
            if mark ^ WORD == start + 16 * index:
                return int(mark ^ WORD)
    return 0


def c_threads(known: set[int]) -> Iterator[Thread]:
    """The threads on the library's stacks, but for those at the bases in `known`."""
    running = os_thread_sps()
    for stack in (slot["stack"] for slot in slots_in_use()):
        base, size = int(stack["base"]), int(stack["size"])
        if base in known:
            continue
        name = repr(stack["name"].string(errors="replace")) if stack["name"] else f"at {base:#x}"
        if any(base <= sp < base + size for sp in running):
            yield Thread(f"C thread {name}", "running", 0, base, size)
            continue
        saved = stack["saved_sp"]
        sp = int(saved.dereference()) if saved else find_parked_frame(base, size)
        if base <= sp < base + size and word_at(sp) ^ WORD == sp:
            yield Thread(f"C thread {name}", "parked", sp, base, size)


def os_thread_sps() -> list[int]:
    sps = []
    selected, frame = gdb.selected_thread(), gdb.selected_frame()
    for thread in gdb.selected_inferior().threads():
        thread.switch()
        sps.append(int(gdb.newest_frame().read_register("sp")))
    selected.switch()
    frame.select()
    return sps


def all_threads() -> list[Thread]:
    if not gdb.selected_thread():
        raise gdb.GdbError("There is no process or core file.")
    if not gdb.lookup_static_symbols("qt_arenas_"):
        raise gdb.GdbError("quickthreads is not loaded, or was built without debug information.")
    found = list(fibers())
    return found + sorted(c_threads({fiber.base for fiber in found}), key=lambda each: each.base)


# Unwinding one.


@dataclass
class FrameId:
    sp: gdb.Value
    pc: gdb.Value


class Graft(gdb.unwinder.Unwinder):
    """While `sp` is set, makes the thread parked there the caller of the innermost frame."""

    def __init__(self) -> None:
        super().__init__("quickthreads")
        self.sp = 0
        self.host = (0, 0)  # the sp and pc of the innermost frame

    def __call__(self, pending_frame: gdb.PendingFrame) -> gdb.UnwindInfo | None:
        if not self.sp:
            return None
        frame = pending_frame
        sp, pc = frame.read_register("sp"), frame.read_register("pc")
        if (int(sp), int(pc)) != self.host:
            return None
        size, offsets = FRAMES[frame.architecture().name()]
        registers = {name: word_at(self.sp + offset) for name, offset in offsets.items()}
        registers["sp"] = self.sp + size
        # gdb looks up the byte before a return address, but no call precedes this one.
        registers["pc"] += 1
        # gdb stops at a caller whose stack seems to be deeper than its callee's.
        info = frame.create_unwind_info(FrameId(gdb.Value(self.sp).cast(sp.type), pc))
        for name, value in registers.items():
            info.add_saved_register(name, gdb.Value(value).cast(frame.read_register(name).type))
        return info


GRAFT = Graft()
gdb.unwinder.register_unwinder(None, GRAFT, replace=True)


@contextlib.contextmanager
def visiting(thread: Thread) -> Iterator[int]:
    """Selects a parked thread's innermost frame, and gives that frame's level."""
    level, frame = gdb.selected_frame().level(), gdb.newest_frame()
    if frame.architecture().name() not in FRAMES:
        raise gdb.GdbError(f"Parked threads cannot be shown on {frame.architecture().name()}.")
    GRAFT.host = int(frame.read_register("sp")), frame.pc()
    GRAFT.sp = thread.sp
    try:
        gdb.invalidate_cached_frames()
        first: gdb.Frame | None = gdb.newest_frame()
        while first and int(first.read_register("sp")) == GRAFT.host[0]:
            first = first.older()
        if not first:
            raise gdb.GdbError(f"The stack of {thread.name} cannot be read.")
        first.select()
        yield first.level()
    finally:
        GRAFT.sp = 0
        gdb.invalidate_cached_frames()
        gdb.execute(f"select-frame {level}")


# The commands.


def chosen(text: str) -> Iterator[Thread]:
    """Prints the heading of each thread that `text` names, and yields those that have frames."""
    threads = dict(enumerate(all_threads(), 1))
    if text != "all":
        if not text.isdecimal() or int(text) not in threads:
            raise gdb.GdbError(f"Expected `all` or a number from `qt list`, not {text!r}.")
        threads = {int(text): threads[int(text)]}
    for number, thread in threads.items():
        print(f"\n{number}: {thread.name}, {thread.state}")
        if thread.sp:
            yield thread
        elif thread.state == "running":
            print("See `thread apply all bt`.")


class Command(gdb.Command):
    """Look at the parked threads and fibers of quickthreads."""

    def __init__(self) -> None:
        super().__init__("qt", gdb.COMMAND_STACK, prefix=True)


class List(gdb.Command):
    """List every fiber, and every C thread on a stack from qt_stack_alloc.
    Usage: qt list"""

    def __init__(self) -> None:
        super().__init__("qt list", gdb.COMMAND_STACK)

    def invoke(self, argument: str, from_tty: bool) -> None:
        threads = all_threads()
        print(f"{'Id':<5}{'State':<9}{'In use':>10}{'Stack':>11}  Name")
        for number, thread in enumerate(threads, 1):
            size = f"{thread.size >> 10} KiB" if thread.size else "-"
            live = (
                f"{thread.base + thread.size - thread.sp} B" if thread.sp and thread.size else "-"
            )
            print(f"{number:<5}{thread.state:<9}{live:>10}{size:>11}  {thread.name}")


class Backtrace(gdb.Command):
    """Print the backtrace of a parked thread, or of all of them.
    Usage: qt bt [ID|all] [OPTION...]
    The options are those of `bt`, such as -full."""

    def __init__(self) -> None:
        super().__init__("qt bt", gdb.COMMAND_STACK)

    def invoke(self, argument: str, from_tty: bool) -> None:
        which, _, options = (argument.strip() or "all").partition(" ")
        for thread in chosen(which):
            with visiting(thread) as first:
                text = gdb.execute(f"bt {options}", to_string=True)
            parts = re.split(r"^#(\d+) +", text, flags=re.MULTILINE)
            for level, rest in zip(map(int, parts[1::2]), parts[2::2], strict=True):
                if level >= first:
                    print(f"#{level - first:<2} {rest}", end="")


class Apply(gdb.Command):
    """Run a command with the innermost frame of a parked thread selected, or of each in turn.
    Usage: qt apply ID|all COMMAND
    For example: qt apply 2 frame apply all info locals"""

    def __init__(self) -> None:
        super().__init__("qt apply", gdb.COMMAND_STACK)

    def invoke(self, argument: str, from_tty: bool) -> None:
        which, _, command = argument.strip().partition(" ")
        if not command:
            raise gdb.GdbError("Usage: qt apply ID|all COMMAND")
        for thread in chosen(which):
            with visiting(thread):
                try:
                    gdb.execute(command)
                except gdb.error as error:
                    print(error)


class Gcore(gdb.Command):
    """Save a core file that includes the threads' stacks.
    Usage: qt gcore FILE
    Plain `gcore` gives up on a mapping at its first guard region, and leaves the rest as zeros."""

    def __init__(self) -> None:
        super().__init__("qt gcore", gdb.COMMAND_FILES, gdb.COMPLETE_FILENAME)

    def invoke(self, argument: str, from_tty: bool) -> None:
        if not argument:
            raise gdb.GdbError("Usage: qt gcore FILE")
        gdb.execute(f"gcore {argument}")
        with open(os.path.expanduser(argument), "r+b") as core:
            (table,), (count,) = (
                struct.unpack(form, os.pread(core.fileno(), struct.calcsize(form), at))
                for form, at in [("<Q", 32), ("<H", 56)]  # ELF64's e_phoff and e_phnum
            )
            headers = os.pread(core.fileno(), 56 * count, table)
            segments = sorted(
                (address, offset, length)
                for kind, offset, address, length in struct.iter_unpack("<I4xQQ8xQ16x", headers)
                if kind == 1  # PT_LOAD
            )
            for slot in slots_in_use():
                size = int(slot["stack"]["size"]) + int(slot["arena"]["shape"]["annex"])
                for start, data in used_parts(int(slot["stack"]["base"]), size):
                    address, offset, length = segments[bisect.bisect(segments, (start + 1,)) - 1]
                    if start + len(data) <= address + length:
                        os.pwrite(core.fileno(), data, offset + start - address)


Command()
Gcore()
List()
Backtrace()
Apply()
