"""CRC-32C and the table of checksums."""

import mmap
import sys
import threading

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qt import ffi, lib
from qt.guard import StackCorruption, StackGuard, crc32c
from tests.toolchain import NATIVE, Toolchain

BASE = 0x7000


@pytest.mark.once
@pytest.mark.parametrize("toolchain", NATIVE, ids=str)
def test_c_program_passes(toolchain):
    toolchain.check(toolchain.build("checksums.c", layers=("arch", "stack")))


@pytest.mark.once
@pytest.mark.skipif(Toolchain.arch != "x86_64", reason="names x86 CPUs")
@pytest.mark.parametrize("cpu", ["core2duo", "Nehalem"], ids=["no crc32", "no pclmulqdq"])
def test_kernel_is_chosen_at_run_time(cpu):
    program = Toolchain("gcc").build("checksums.c", layers=("arch", "stack"))
    Toolchain(runner=("qemu-x86_64", "-cpu", cpu)).check(program)


@pytest.mark.parametrize(
    ("data", "expected"),  # RFC 3720, B.4
    [(bytes(32), 0x8A9136AA), (b"\xff" * 32, 0x62A8AB43), (bytes(range(32)), 0x46DD794E)],
)
def test_crc_has_the_published_values(data, expected):
    assert crc32c(data) == expected


def test_crc_takes_any_buffer_and_refuses_the_rest():
    data = bytes(range(256)) * 1024
    expected = lib.qt_crc32c_portable(2**32 - 1, data, len(data))
    for buffer in data, bytearray(data), memoryview(data).cast("I"):
        assert crc32c(data=buffer, crc=2**32 - 1) == expected
    for error, *args in [
        (TypeError, "text"),
        (TypeError, b"", 1.5),
        (OverflowError, b"", -1),
        (OverflowError, b"", 2**32),
    ]:
        with pytest.raises(error):
            crc32c(*args)


@settings(deadline=None, max_examples=50)
@given(st.binary(max_size=40), st.binary(max_size=99), st.integers(0, 700))
def test_crc_continues_and_matches_the_fallback(head, tail, times):
    whole = head + tail * times
    assert crc32c(tail * times, crc32c(head)) == lib.qt_crc32c_portable(0, whole, len(whole))


@pytest.mark.parametrize("grows_up", [False, True])
def test_only_the_live_part_is_guarded(grows_up):
    memory = bytearray(64)
    guard = StackGuard(1)
    guard.create("a", memory, BASE + 24, base=BASE, grows_up=grows_up)
    caught = []
    for offset in range(64):
        memory[offset] ^= 1
        try:
            guard.check()
        except StackCorruption:
            caught.append(offset)
        memory[offset] ^= 1
    assert caught == list(range(24) if grows_up else range(24, 64))


def test_check_names_the_victim_and_leaves_out_the_running_thread():
    stacks = {name: bytearray(32) for name in "abc"}
    guard = StackGuard(3)
    for name, memory in stacks.items():
        guard.create(name, memory, ffi.from_buffer(memory))
    stacks["b"][5] = 1
    with pytest.raises(StackCorruption, match="'b'") as caught:
        guard.check("a")
    assert caught.value.victim == "b"
    guard.check("b")
    guard.update("b", None)
    guard.check()
    guard.update("b", ffi.from_buffer(stacks["b"]))
    guard.check()


def test_misuse_raises_and_changes_nothing():
    memory = bytearray(32)
    with StackGuard(1) as guard:
        guard.create("a", memory, BASE, base=BASE)
        for error, call, *args in [
            (OverflowError, guard.create, "b", memory),
            (ValueError, guard.create, "a", memory),
            (TypeError, guard.create, None, memory),
            (TypeError, guard.create, [], memory),
            (TypeError, guard.create, "b", 12345),
            (KeyError, guard.update, "b", BASE),
            (KeyError, guard.check, "b"),
            (KeyError, guard.abort, "b"),
            (ValueError, guard.update, "a", BASE - 1),
            (ValueError, guard.update, "a", BASE + 33),
            (TypeError, guard.update, "a", str(BASE)),
        ]:
            with pytest.raises(error):
                call(*args)
        assert len(guard) == 1 and "a" in guard
        memory[0] = 1
        with pytest.raises(StackCorruption):
            guard.check()
        guard.abort("a")
        guard.create("b", memory)
    with pytest.raises(ValueError, match="closed"):
        guard.check()


@pytest.mark.parametrize("size", [0, -1, 2**31, 2**80])
def test_table_size_out_of_range_is_refused(size):
    with pytest.raises(ValueError, match="max_threads"):
        StackGuard(size)


def test_guarded_memory_cannot_be_unmapped():
    memory = mmap.mmap(-1, 4096)
    guard = StackGuard(1)
    guard.create("a", memory, 0, base=0)
    with pytest.raises(BufferError):
        memory.close()
        guard.check()  # PyPy lets it close, so the refusal comes here
    if sys.implementation.name == "cpython":
        assert not memory.closed
        guard.check()
    guard.abort("a")
    memory.close()


def test_os_threads_share_a_table():
    guard = StackGuard(4)
    finished = []

    def churn(name):
        memory = bytearray(256)
        for step in range(200):
            guard.create(name, memory)
            memory[step] = 1
            guard.update(name, ffi.from_buffer(memory))
            guard.check()
            guard.abort(name)
        finished.append(name)

    threads = [threading.Thread(target=churn, args=(name,)) for name in "abcd"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(finished) == 4 and len(guard) == 0
