"""The simulated machine. What it shares with the host is in test_conformance.py."""

import gc
import os
import signal
import struct
import subprocess
import sys
import threading
import weakref
from xml.etree import ElementTree

import pytest

import qt
from qt import hppa
from qt.guard import StackCorruption, StackGuard, checking
from qt.hppa import Counts, Machine, _tour
from tests.hppa.hppa_code import DYNCALL, LIBRARY, RETURN, keep, names, procedure, routine
from tests.support import check_python, on_thread
from tests.toolchain import ROOT


def thread(m, only, u=0, t=0, stack=None):
    return m.QT_ARGS(m.QT_SP(stack or m.Stack()), u, t, None, only)


def parked(m, stack=None):
    """A Python thread that has run, and blocks back for ever."""

    def echo(box, t, userf):
        while True:
            m.QT_BLOCK(keep, box, None, box.pop())

    box = []
    m.QT_BLOCK(keep, box, None, thread(m, echo, box, stack=stack))
    return box


# The processor.


def test_memory_is_big_endian(m):
    cell = m.allocate(8)
    body = "stw %arg1,0(%arg0) ! bv %r0(%rp) ! ldb 0(%arg0),%ret0"
    assert routine(m, body)(cell, 0x11223344) == 0x11
    assert m.read(cell, 4) == b"\x11\x22\x33\x44"


def test_ldcwx_scales_its_index_by_eight_and_leaves_zero(m):
    words = m.allocate(32)
    m.write_word(words + 16, 7)
    take = m.load("take: bv %r0(%rp) ! ldcwx,s %arg1(%arg0),%ret0")["take"]
    assert (take(words, 2), take(words, 2)) == (7, 0)


def test_delay_slots_run_unless_nullified_and_everything_is_counted(m):
    code = routine(
        m,
        """b 1f ! ldi 1,%ret0 ! ldi 100,%ret0
        1: b,n 2f ! ldi 100,%ret0
        2: addi,tr 2,%ret0,%ret0 ! ldi 100,%ret0
           stw %ret0,-36(%sp) ! bv %r0(%rp) ! ldw -36(%sp),%ret0""",
    )
    steps, before = [], m.counts
    m.trace = steps.append
    assert code() == 3
    assert m.counts - before == Counts(instructions=7, loads=1, stores=1, nullified=2)
    assert [step.offset for step in steps if step.nullified] == [16, 24]
    assert (steps[0].address, steps[0].instruction) == (code.address, "b routine+0xc")


def test_space_registers_hold_their_values(m):
    body = "mtsp %arg0,%sr1 ! mfsp %sr2,%r1 ! ldsid (%sr1,%r0),%ret0 ! add %r1,%ret0,%ret0"
    m.sr[2] = 30
    assert routine(m, f"{body} ! {RETURN}")(12) == 42
    assert m.sr[1] == 12


def test_dyncall_takes_a_label_or_an_address_and_python_too(m):
    target = routine(m, "bv %r0(%rp) ! ldo 1(%arg1),%ret0", name="target")
    call = routine(m, f"copy %arg0,%r22 ! {DYNCALL}", 64)
    assert (target.label & 2, m.read_word(target.label - 2)) == (2, target.address)
    python = m.function(lambda _, n: target(0, n), 2)
    assert [call(f, 4) for f in (target.label, target.address, python)] == [5, 5, 5]


def test_millicode_returns_through_r31_and_needs_no_frame(m):
    routine(m, "bv %r0(%r31) ! add %arg0,%arg0,%ret1", name="$$twice")
    assert routine(m, "bl $$twice,%r31 ! nop ! bv %r0(%rp) ! copy %ret1,%ret0")(21) == 42


@pytest.mark.parametrize(
    ("body", "error", "reason"),
    [
        ("ldw 0(%r0),%r1", hppa.AddressError, "load from 0x00000000, which is not mapped"),
        ("ldw -4(%r0),%r1", hppa.AddressError, "load from 0xfffffffc"),
        ("ldw 2(%dp),%r1", hppa.AddressError, "misaligned load"),
        ("stw %r0,64(%r0)", hppa.AddressError, "store to 0x00000040, which is not mapped"),
        ("ldil L%routine,%r1 ! stw %r0,0(%r1)", hppa.AddressError, "read-only"),
        ("bv,n %r0(%dp)", hppa.AddressError, "no code"),
        ("ldil L%0x03004000,%r1 ! bv,n %r0(%r1)", hppa.AddressError, "no code"),
        (".word 0xffffffff", hppa.IllegalInstruction, "0xffffffff is not in the simulated subset"),
        ("nop", hppa.IllegalInstruction, "ran off the end of routine"),
        ("nop ! .word 0", hppa.IllegalInstruction, "0x00000000 is not in the simulated subset"),
        ("b,n .", hppa.StepLimitError, "step limit"),
        ("b . ! b .", hppa.StepLimitError, "step limit"),
    ],
)
def test_wild_program_raises_and_the_machine_goes_on(m, body, error, reason):
    m.step_limit = 10_000
    with pytest.raises(error, match=reason):
        routine(m, body)()
    box = parked(m)
    assert isinstance(box[0], hppa.SP)


def test_python_function_that_returns_into_itself_meets_the_step_limit():
    m = Machine(check=False, step_limit=5000)
    calls = []
    entry = m.read_word(m.function(lambda: calls.append(None), 0) - 2)
    with pytest.raises(hppa.StepLimitError):
        routine(m, f"copy %arg0,%rp ! {RETURN}")(entry)
    assert len(calls) == 50


# The port.


@pytest.mark.parametrize("abi", ["linux", "hpux"])
@pytest.mark.parametrize("switch", ["qt_block", "qt_blocki"])
def test_guest_and_python_threads_take_turns(abi, switch):
    m = Machine(abi)
    code = m.load(
        LIBRARY
        + procedure(
            "squares",  # yields u * u, and so on upwards, with the switch t
            """copy %arg0,%r3 ! copy %arg1,%r4
            1: stw %r3,-56(%sp) ! ldo -56(%sp),%r1 ! fldws 0(%r1),%fr4
               xmpyu %fr4,%fr4,%fr5 ! fstds %fr5,0(%r1) ! ldw 4(%r1),%arg1
               bl swap,%rp ! copy %r4,%arg0
               b 1b ! ldo 1(%r3),%r3""",
            64,
        )
    )
    m.write_word(code["parked"], thread(m, code["squares"], 3, m.port[switch]))
    results = [m.QT_BLOCK(code["park"], 0, 0, m.read_word(code["parked"])) for _ in range(3)]
    assert results == [9, 16, 25]


@pytest.mark.parametrize("abi", ["linux", "hpux"])
def test_parked_frames_are_those_of_figures_12_and_13(abi):
    def look(old, a0, a1):
        frames.append(m.read(int(old) - 256, 256))
        box.append(old)

    def only(u, t, userf):
        for n in range(3, 20):
            m.gr[n] = 0
        for n in range(12, 22):
            m.fr[n] = 0
        m.sr[3] = 0
        m.QT_ABORT(keep, [], None, box.pop())

    m, frames, box = Machine(abi), [], []
    sp = thread(m, only)
    for n in range(3, 20):
        m.gr[n] = 100 + n
    for n in range(12, 22):
        m.fr[n] = n << 32 | n
    m.sr[3] = 333
    m.QT_BLOCK(look, 0, 0, sp)
    assert struct.unpack_from(">10Q", frames[0]) == tuple(n << 32 | n for n in range(12, 22))
    saved = struct.unpack_from(">17I", frames[0], 128)
    assert saved == (*range(103, 119), 333 if abi == "hpux" else 119)
    assert m.gr[3:19] == list(range(103, 119))
    assert m.fr[12:22] == [n << 32 | n for n in range(12, 22)]
    assert (m.sr[3] if abi == "hpux" else m.gr[19]) == saved[-1]


def test_new_frames_are_those_of_figures_14_and_15(m):
    def words(sp, *offsets):
        return [m.read_word(int(sp) + offset) for offset in offsets]

    a, b, c = (routine(m, RETURN, name=name) for name in "abc")
    stack = m.Stack()
    sp = m.QT_ARGS(m.QT_SP(stack), 1, 2, a, b)
    assert int(sp) == stack.base + 64 + 128
    assert words(sp, -68, -72, -76, -80) == [1, 2, a.label, b.label]
    assert words(sp, -148)[0] & ~3 == m.port["qt_start"].address + 4

    for count, size in [(0, 64), (8, 64), (9, 128), (100, 448)]:
        stack = m.Stack()
        sp = m.QT_VARGS(m.QT_SP(stack), range(count), 2, a, b, c)
        assert int(sp) == stack.base + size + 128
        assert words(sp, -68, -72, -76, -80) == [c.label, b.label, a.label, 2]
        assert words(sp, *range(-164, -164 - 4 * count, -4)) == list(range(count))


def test_first_four_words_arrive_in_both_kinds_of_register_as_in_figure_16(m):
    def userf(*words):
        seen.extend([m.gr[26:22:-1], [fr >> 32 for fr in m.fr[4:8]], [m.fr[5], m.fr[7]]])

    seen, code = [], m.load(LIBRARY)
    sp = m.QT_VARGS(m.QT_SP(m.Stack()), [1, 2, 3, 4], 0, None, userf, code["finish"])
    m.QT_BLOCK(code["park"], 0, 0, sp)
    assert seen == [[1, 2, 3, 4], [1, 2, 3, 4], [2 << 32 | 1, 4 << 32 | 3]]


def test_backtrace_in_a_helper_has_the_shape_of_figure_17(m):
    def helper(old, a0, a1):
        seen.append(m.backtrace())
        m.write_word(code["parked"], old)

    seen = []
    body = """ldil L%parked,%r1 ! ldw R%parked(%r1),%arg3
              ldil LP%park,%arg0 ! bl qt_block,%rp ! ldo RP%park(%arg0),%arg0"""
    code = m.load(LIBRARY + procedure("body", f"{body} ! bl finish,%rp ! nop", 128))
    m.QT_BLOCK(code["park"], 0, 0, thread(m, code["body"]))
    sp = m.read_word(code["parked"])
    assert names(m.backtrace(sp)) == ["qt_blocki", "qt_block", "body", "qt_start"]
    m.QT_BLOCK(helper, 0, 0, sp)
    assert names(seen[0]) == ["helper", "qt_blocki", "qt_block", "body", "qt_start"]
    assert [sp - frame.sp for frame in seen[0]] == [-64, 0, 128, 256, 384]


def test_backtrace_tells_abort_from_blocki(m):
    def only(u, t, userf):
        m.QT_ABORT(lambda *_: names(m.backtrace()), None, None, box.pop())

    box = []
    seen = m.QT_BLOCK(keep, box, None, thread(m, only))
    assert seen == ["<lambda>", "qt_abort", "qt_block", "<main>"]


def test_checksum_guard_finds_a_stray_store_by_guest_code():
    with Machine(shared_stacks=True) as m, StackGuard(2) as guard:
        store = routine(m, f"stb %arg1,0(%arg0) ! {RETURN}")
        stacks = {name: m.Stack() for name in "ab"}
        for name, stack in stacks.items():
            [sp] = parked(m, stack)
            guard.create(name, stack.memory, sp, base=stack.base, grows_up=True)
        store(int(sp), 1)  # the first dead byte
        guard.check()
        store(int(sp) - 128, 1)
        with pytest.raises(StackCorruption) as caught:
            guard.check()
        assert caught.value.victim == "b"


@pytest.mark.parametrize("started", [False, True])
def test_checking_refuses_to_resume_a_damaged_thread(m, started):
    with checking():
        stack, other = m.Stack(), parked(m)
        sp = parked(m, stack).pop() if started else thread(m, pytest.fail, stack=stack)
        for offset in range(int(sp) - stack.base):
            stack.memory[offset] ^= 1 << offset % 8
            with pytest.raises(StackCorruption) as caught:
                m.QT_BLOCK(keep, [], None, sp)
            assert caught.value.victim is sp
            stack.memory[offset] ^= 1 << offset % 8
        assert m.QT_BLOCK(lambda old, *_: other.append(old), 0, 0, other.pop()) is None


# Lifetime and misuse.


def test_closing_unwinds_python_threads_and_ends_their_os_threads():
    def only(u, t, userf):
        try:
            m.QT_BLOCK(keep, box, None, box.pop())
        finally:
            log.append(u)

    before, box, log = threading.active_count(), [], []
    with Machine() as m:
        for n in range(3):
            m.QT_BLOCK(keep, box, None, thread(m, only, n))
    assert (sorted(log), threading.active_count()) == ([0, 1, 2], before)
    with pytest.raises(ValueError, match="closed"):
        m.Stack()


def test_values_between_python_threads_are_not_kept(m):
    class Value:
        pass

    def only(u, t, userf):
        m.QT_ABORT(lambda *_: u, t, None, box.pop())

    box, value = [], Value()
    reference = weakref.ref(value)
    assert m.QT_BLOCK(keep, box, value, thread(m, only, value, value)) is value
    del value
    gc.collect()
    assert reference() is None


def test_what_belongs_elsewhere_is_refused(m):
    other = Machine()
    with pytest.raises(ValueError, match="another machine"):
        m.QT_SP(other.Stack())
    with pytest.raises(ValueError, match="another machine"):
        m.call(routine(other, RETURN))
    with pytest.raises(qt.SwitchError, match="another machine"):
        m.QT_BLOCK(keep, [], 0, thread(other, print))
    with pytest.raises(qt.SwitchError, match="another OS thread"):
        on_thread(m.Stack)
    for address in (0, -1, 1 << 40, m.Stack().base + 64):
        with pytest.raises(qt.SwitchError, match="no thread is parked"):
            m.QT_BLOCK(keep, [], 0, address)
    with pytest.raises(ValueError, match="not in the machine's memory"):
        m.read(0, 4)
    with pytest.raises(ValueError, match="too small"):
        m.QT_VARGS(m.QT_SP(m.Stack(256)), range(100), 0, None, print, print)


@pytest.mark.parametrize("where", ["main", "thread"])
def test_signal_handler_interrupts_a_guest_that_spins(where):
    def interrupt(*_):
        raise KeyboardInterrupt

    m = Machine(step_limit=1 << 60)
    spin = routine(m, "b,n .")
    sp = thread(m, lambda *_: signal.setitimer(signal.ITIMER_REAL, 0.02) and spin())
    previous = signal.signal(signal.SIGALRM, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            if where == "thread":
                m.QT_BLOCK(keep, [], 0, sp)
            signal.setitimer(signal.ITIMER_REAL, 0.02)
            spin()
    finally:
        signal.signal(signal.SIGALRM, previous)


def test_fork_and_exit_with_python_threads_parked_do_not_hang():
    output = check_python(
        """
        import os, qt.hppa
        m, box = qt.hppa.Machine(), []
        keep = lambda old, *_: box.append(old)
        only = lambda *_: m.QT_BLOCK(keep, 0, 0, box.pop())
        m.QT_BLOCK(keep, 0, 0, m.QT_ARGS(m.QT_SP(m.Stack()), 0, 0, 0, only))
        if os.fork():
            os.wait()
        else:
            try:
                m.QT_BLOCK(keep, 0, 0, box.pop())
            except qt.SwitchError as error:
                print(error)
            m.close()
        """,
        options=["-Wignore::DeprecationWarning"],
    )
    assert "did not survive fork" in output


# python -m qt hppa


def test_tour_steps_through_a_switch_and_draws_four_figures():
    command = [sys.executable, "-m", "qt", "hppa", "--step"]
    output = subprocess.check_output(command, input="\n" * 5, text=True)
    assert "B  qt_blocki+0x5c  copy %arg3,%sp" in output
    assert "A  qt_blocki+0x78  ldw -124(%sp),%r4          %r4 = 0xa04" in output
    assert "| callee-saves %r18           | 00000b18 " in output
    assert "| Fixed Arguments: arg word 0 | 000000a0 Argument 0 " in output
    assert all(f"Figure {number}: " in output for number in range(12, 16))


@pytest.mark.once
def test_docs_have_todays_picture_and_counts(tmp_path, capsys):
    _tour.main("hppa", ["--svg", os.fspath(tmp_path / "frames.svg")])
    picture = (tmp_path / "frames.svg").read_text()
    assert "callee-saves %fr21" in ElementTree.fromstring(picture).itertext()
    assert picture == (ROOT / "docs" / "pa-risc-frames.svg").read_text()
    _tour.main("hppa", ["--counts"])
    assert capsys.readouterr().out in (ROOT / "docs" / "pa-risc.md").read_text()


def test_picture_that_cannot_be_written_is_a_usage_error(tmp_path, capsys):
    with pytest.raises(SystemExit):
        _tour.main("hppa", ["--svg", os.fspath(tmp_path)])
    assert "cannot write" in capsys.readouterr().err
