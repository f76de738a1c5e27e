"""Each rule of the calling convention, with a routine that breaks it."""

import pickle

import pytest

from qt.hppa import ConventionError, Machine, port_source
from tests.hppa.hppa_code import DYNCALL, LIBRARY, RETURN, keep, names, procedure, routine


def edited_port(*replacements):
    source = port_source()
    for old, new in replacements:
        assert source.count(old) == 1
        source = source.replace(old, new)
    return source


def test_error_has_the_address_the_instruction_and_a_backtrace(m):
    inner = routine(m, "bv %r0(%rp) ! ldi 7,%r9", name="inner")
    outer = routine(m, "bl inner,%rp ! nop", 64, name="outer")
    with pytest.raises(ConventionError) as caught:
        outer()
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.address, error.instruction, error.gr[9]) == (inner.address, "bv %r0(%rp)", 7)
    assert str(error).splitlines() == [
        "callee-saves register r9 was clobbered: 0x0 became 0x7",
        f"  at {inner.address:#010x}: bv %r0(%rp)",
        "  0 inner",
        "  1 outer + 0x10",
        "  2 <main>",
    ]
    assert m.gr[9] == 0
    assert routine(m, f"ldi 5,%ret0 ! {RETURN}")() == 5


def clobbers(m, instruction):
    try:
        routine(m, f"{instruction} ! {RETURN}")()
    except ConventionError as error:
        assert "was clobbered" in error.reason
        return True
    return False


def test_exactly_the_callee_saves_registers_must_be_kept():
    m = Machine("hpux")
    m.fr[4], m.gr[1] = 1, 1
    general = [n for n in range(1, 32) if n not in (2, 30) and clobbers(m, f"ldi 99,%r{n}")]
    assert general == list(range(3, 19))
    assert [n for n in range(4, 32) if clobbers(m, f"fcpy,dbl %fr4,%fr{n}")] == list(range(12, 22))
    assert [n for n in range(4) if clobbers(m, f"mtsp %r1,%sr{n}")] == [3]


def test_sr3_is_the_kernels_on_linux(m):
    with pytest.raises(ConventionError, match="sr3 belongs to the kernel"):
        routine(m, f"mtsp %r1,%sr3 ! {RETURN}")()
    with pytest.raises(ConventionError, match="sr3 belongs to the kernel"):
        wrong = Machine("linux", source="#define QT_HPPA_HPUX\n" + port_source())
        wrong.QT_BLOCK(keep, [], 0, wrong.QT_ARGS(wrong.QT_SP(wrong.Stack()), 0, 0, 0, print))


@pytest.mark.parametrize(
    ("body", "frame", "reason"),
    [
        ("bl leaf,%rp ! nop", 48, "misaligned frame: sp is 0x40000070 at a call"),
        (f"ldo 64(%sp),%sp ! {RETURN}", 0, "unbalanced frame: sp was 0x40000040 at the call"),
        ("ldo 64(%sp),%sp ! bl leaf,%rp ! nop", 64, "it has 128 bytes .* .callinfo says 64"),
        ("bl leaf,%rp ! nop", 0, "needs a frame of its own"),
        ("ldo -128(%sp),%sp", 0, "unbalanced frame: .* below the thread's stack"),
        ("copy %dp,%sp", 0, "in no stack"),
        (f"ldo 8(%rp),%rp ! {RETURN}", 0, "but the call was to return to"),
        ("bl routine,%rp ! nop", 4096, "stack overflow"),
        ("ldil LP%leaf,%r1 ! ldo RP%leaf(%r1),%r1 ! bv,n %r0(%r1)", 64, "undecoded procedure"),
        ("stw %r0,-128(%sp)", 0, "store outside the thread's stack"),
        ("ldo -128(%sp),%r1 ! stb %r0,0(%r1)", 0, "store outside the thread's stack"),
    ],
)
def test_broken_routine_is_caught(m, body, frame, reason):
    routine(m, RETURN, name="leaf")
    with pytest.raises(ConventionError, match=reason) as caught:
        routine(m, body, frame)()
    assert names(caught.value.backtrace)[0] == "routine"
    assert names(caught.value.backtrace)[-1] == "<main>"


def test_label_as_a_resume_address_is_caught():
    """What 5.2.5 of the thesis warns of: `bv` does not decode."""
    new = "    ldil lp%\\entry,%r20\n    ldo rp%\\entry(%r20),%r20\n"
    m = Machine(source=edited_port(("    bl .+8,%r20\n    ldo \\entry-.-4(%r20),%r20\n", new)))
    with pytest.raises(ConventionError, match="undecoded procedure label") as caught:
        m.QT_BLOCK(keep, [], 0, m.QT_ARGS(m.QT_SP(m.Stack()), 0, 0, None, pytest.fail))
    assert caught.value.instruction == "bv %r0(%rp)"


def test_port_for_decoded_helpers_cannot_be_given_a_label():
    m = Machine(decoded_helpers=True)
    library = m.load(LIBRARY)
    sp = m.QT_ARGS(m.QT_SP(m.Stack()), 0, 0, None, pytest.fail)
    with pytest.raises(ConventionError, match="undecoded procedure label"):
        m.port["qt_blocki"](library["park"].label, 0, 0, sp)


def test_store_past_a_threads_stack_ends_that_thread_alone(m):
    stack = m.Stack(512)
    only = routine(m, "stw %r0,1024(%sp)", name="only")
    with pytest.raises(ConventionError, match="store outside the thread's stack") as caught:
        m.QT_BLOCK(keep, [], 0, m.QT_ARGS(m.QT_SP(stack), 0, 0, None, only))
    assert caught.value.instruction == "stw %r0,1024(%sp)"
    assert names(caught.value.backtrace) == ["only", "qt_start"]
    stack.close()


@pytest.mark.parametrize("shared", [False, True])
def test_store_to_another_stack_must_be_allowed(shared):
    m = Machine(shared_stacks=shared)
    other, store = m.Stack(), routine(m, f"stw %arg1,0(%arg0) ! {RETURN}")
    if shared:
        store(other.base, 5)
    else:
        with pytest.raises(ConventionError, match="is in another stack"):
            store(other.base, 5)
    assert m.read_word(other.base) == 5 * shared


# qt_block with qt_blocki's work in line, as section 4.4 of the thesis describes. It restores FP
# registers for whichever thread it resumes, whether or not that thread has saved any.
MERGED = edited_port(
    (
        "    bl .Lblocki,%rp\n    fstds %fr21,0(%r1)\n",
        """
        fstds %fr21,0(%r1)
        stwm %r3,FRAME(%sp)
        stw %rp,RP-FRAME(%sp)
        .irp n, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18
        stw %r\\n,SLOT+4*\\n(%sp)
        .endr
        save_extra %sp ! mark %sp
        copy %arg0,%r22 ! copy %sp,%arg0 ! copy %arg3,%sp
        unmark %sp ! call_label
        .irp n, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18
        ldw SLOT+4*\\n(%sp),%r\\n
        .endr
        ldwm -FRAME(%sp),%r3
        """,
    ),
    ("FRAME=128, CALLS, SAVE_RP, ENTRY_FR", "FRAME=256, CALLS, SAVE_RP, ENTRY_FR"),
)


@pytest.mark.parametrize("source", [None, MERGED], ids=["nested", "merged"])
def test_merged_block_and_blocki_slip_into_the_callers_frame(source):
    def only(u, t, userf):
        m.QT_BLOCK(keep, box, "back", box.pop())

    box = []
    with Machine(source=source) as m:
        sp = m.QT_ARGS(m.QT_SP(m.Stack()), 0, 0, None, only)
        deeper = routine(m, f"copy %arg0,%r22 ! {DYNCALL}", 256)
        run = m.function(lambda: box.append(m.QT_BLOCKI(keep, box, None, sp)), 0)
        if source is None:
            deeper(run)
            assert box[-1] == "back"
        else:
            with pytest.raises(ConventionError, match="unbalanced frame") as caught:
                deeper(run)
            assert names(caught.value.backtrace)[0] == "qt_block"


NO_FRAME_FOR_STARTUP = edited_port(("    ldo 64(%sp),%sp\n", ""), ("    ldo -64(%sp),%sp\n", ""))


def first_argument(**options):
    """What userf sees, after a startup that saves its argument where the convention lets it."""
    m = Machine(**options)
    code = m.load(
        LIBRARY
        + procedure("startup", "bv %r0(%rp) ! stw %arg0,-36(%sp)")
        + procedure("userf", "bv %r0(%rp) ! copy %arg0,%ret0")
    )
    sp = m.QT_VARGS(m.QT_SP(m.Stack()), [42], 7, code["startup"], code["userf"], code["finish"])
    return m.QT_BLOCK(code["park"], 0, 0, sp)


def test_startup_that_overwrites_argument_0_is_caught():
    assert first_argument() == 42
    assert first_argument(source=NO_FRAME_FOR_STARTUP, check=False) == 7
    with pytest.raises(ConventionError, match="argument word 0 was overwritten") as caught:
        first_argument(source=NO_FRAME_FOR_STARTUP)
    assert caught.value.instruction == "ldw 12(%r1),%arg0"
    assert names(caught.value.backtrace) == ["qt_vstart"]


@pytest.mark.parametrize(
    ("line", "register"),
    [("    mtsp %r1,%sr3\n", "sr3"), ("    fldds,ma 8(%r1),%fr\\n\n", "fr12")],
)
def test_port_that_forgets_a_register_is_caught(line, register):
    def only(u, t, userf):
        m.sr[3] = m.fr[12] = 1
        m.QT_BLOCK(keep, box, None, box.pop())

    box = []
    with Machine("hpux", source=edited_port((line, ""))) as m:
        sp = m.QT_ARGS(m.QT_SP(m.Stack()), 0, 0, None, only)
        with pytest.raises(ConventionError, match=f"{register} was clobbered"):
            m.QT_BLOCK(keep, box, None, sp)


def growing(name, body):
    """A procedure with a frame pointer in r3, as GCC writes one that calls alloca."""
    body = f"""stw %rp,-20(%sp) ! copy %r3,%r1 ! copy %sp,%r3 ! stwm %r1,64(%sp)
               {body}
               ldw -20(%r3),%rp ! ldo 64(%r3),%sp ! bv %r0(%rp) ! ldwm -64(%sp),%r3"""
    return procedure(name, body).replace("FRAME=0, NO_CALLS", "FRAME=64, SAVE_RP, SAVE_SP")


@pytest.mark.parametrize(
    ("change", "reason"), [(128, None), (8, "misaligned frame"), (-64, "it has 0 bytes")]
)
def test_frame_with_a_frame_pointer_may_grow_but_not_shrink(m, change, reason):
    call = f"ldo {change}(%sp),%sp ! copy %arg0,%r22 ! {DYNCALL}"
    code = m.load(growing("inner", call) + procedure("outer", "bl inner,%rp ! nop", 64))
    seen = []
    look = m.function(lambda: seen.extend(names(m.backtrace())), 0)
    if reason:
        with pytest.raises(ConventionError, match=reason):
            code["outer"](look)
    else:
        code["outer"](look)
        assert seen == ["<lambda>", "inner", "outer", "<main>"]


def test_memory_from_alloca_is_no_argument_word(m):
    routine(m, "bv %r0(%rp) ! stw %arg0,-36(%sp)", name="spill")
    body = "bl spill,%rp ! nop ! ldo -36(%sp),%r1 ! ldo {}(%sp),%sp ! ldw 0(%r1),%ret0"
    assert m.load(growing("f", body.format(64)))["f"](7) == 7
    with pytest.raises(ConventionError, match="argument word 0 was overwritten"):
        m.load(growing("f", body.format(0)))["f"](7)


@pytest.mark.parametrize("register", ["%r1", "%rp", "%r31"])
def test_jump_table_is_no_return_even_to_where_a_recursive_call_returns(m, register):
    body = f"""ldil L%1f,{register} ! ldo R%1f({register}),{register}
               comiclr,<> 0,%arg0,%ret0 ! bv,n %r0({register})
               bl routine,%rp ! ldo -1(%arg0),%arg0
            1: ldo 1(%ret0),%ret0"""
    assert routine(m, body, 64)(3) == 4


@pytest.mark.parametrize("clean", ["nop", "depi 0,31,2,%r1"])
def test_return_through_any_register_is_checked(m, clean):
    routine(m, f"copy %rp,%r1 ! {clean} ! bv %r0(%r1) ! ldi 7,%r9", name="inner")
    with pytest.raises(ConventionError, match="r9 was clobbered") as caught:
        routine(m, "bl inner,%rp ! nop", 64)()
    assert names(caught.value.backtrace)[0] == "inner"


@pytest.mark.parametrize("register", ["%r19", "%r9"])
def test_goto_to_an_outer_frame_leaves_that_one_checked(m, register):
    goto = "ldil L%out,%r1 ! ldo R%out(%r1),%r1 ! copy %arg0,%sp ! bv %r0(%r1) ! copy %arg1,%r3"
    source = growing("inner", f"ldi 7,{register} ! {goto}")
    source += procedure("middle", "bl inner,%rp ! nop", 64)
    body = "copy %sp,%arg0 ! bl middle,%rp ! copy %r3,%arg1 ! ldi 1,%ret0 ! out: ldi 2,%ret0"
    outer = m.load(source + procedure("outer", body, 64))["outer"]
    if register == "%r19":
        assert outer() == 2
    else:
        with pytest.raises(ConventionError, match="r9 was clobbered") as caught:
            outer()
        assert names(caught.value.backtrace) == ["outer", "<main>"]
