"""The functions that the simulator supplies, and what compilers write around them."""

import contextlib
import io
import itertools
import pickle

import pytest

from qt import hppa
from qt.hppa import Machine
from tests.cross import binutil, cross
from tests.hppa.hppa_code import LIBRARY, RETURN, compiled, names, procedure, routine
from tests.toolchain import PROGRAMS

WORDS = [0, 1, -1, 2, 7, -7, 1000003, 2**31 - 1, -(2**31), -(2**31) + 1]


def caller(m, name):
    return routine(m, f"bl {name},%rp ! nop", 64, name="caller")


def millicode(m, name):
    """Calls it, and holds it to the registers that compilers let it change."""
    code = routine(m, f"bl {name},%r31 ! nop ! bv %r0(%rp) ! nop", name="caller")
    kept = [*range(3, 25), 28]

    def call(*arguments):
        for number in kept:
            m.gr[number] = number
        code(*arguments)
        assert [m.gr[number] for number in kept] == kept
        return m.gr[29]

    return call


def truncated(a, b):
    return abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1)


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("$$divI", truncated),
        ("$$remI", lambda a, b: a - b * truncated(a, b)),
        ("$$divU", lambda a, b: a % 2**32 // (b % 2**32)),
        ("$$remU", lambda a, b: a % 2**32 % (b % 2**32)),
        ("$$mulI", lambda a, b: a * b),
    ],
)
def test_millicode_is_right_and_spares_the_callers_registers(m, name, function):
    call = millicode(m, name)
    for a, b in itertools.product(WORDS, WORDS[1:]):
        assert call(a, b) == function(a, b) % 2**32, (a, b)


@pytest.mark.parametrize("divisor", [3, 5, 6, 7, 9, 10, 12, 14, 15])
def test_millicode_divides_by_a_constant(m, divisor):
    assert millicode(m, f"$$divI_{divisor}")(-100) == truncated(-100, divisor) % 2**32
    assert millicode(m, f"$$divU_{divisor}")(-100) == (2**32 - 100) // divisor


@pytest.mark.parametrize("name", ["$$divI", "$$remU", "__divdi3", "__umoddi3"])
def test_division_by_zero_is_a_trap(m, name):
    with pytest.raises(hppa.Trap, match=r"^division by zero\n") as caught:
        (millicode if name[0] == "$" else caller)(m, name)(1, 0, 0, 0)
    assert names(caught.value.backtrace) == [name, "caller", "<main>"]


def stored(m, content):
    address = m.allocate(len(content) + 1)
    m.write(address, content)
    return address


def test_copies_and_fills_touch_just_their_bytes(m):
    move, copy, fill = (caller(m, name) for name in ("memmove", "memcpy", "memset"))
    for target, source, size in itertools.product(range(4), range(4), range(4)):
        expected = bytearray(b"abcdefgh")
        at, other = stored(m, expected), stored(m, b"ABCDEFGH")
        expected[target : target + size] = expected[source : source + size]
        assert (move(at + target, at + source, size), m.read(at, 8)) == (at + target, expected)
        expected[target : target + size] = b"ABCDEFGH"[source : source + size]
        assert (copy(at + target, other + source, size), m.read(at, 8)) == (at + target, expected)
        expected[target : target + size] = b"\xfe" * size
        assert (fill(at + target, -2, size), m.read(at, 8)) == (at + target, expected)


def test_strings_are_measured_compared_and_copied_as_unsigned_bytes(m):
    def sign(number):
        return (number > 0) - (number < 0)

    strlen, strcmp, strcpy, memcmp = (
        caller(m, n) for n in ("strlen", "strcmp", "strcpy", "memcmp")
    )
    for a, b in itertools.product([b"", b"a", b"ab", b"ac", b"a\xff"], repeat=2):
        left, right, size = stored(m, a), stored(m, b), min(len(a), len(b))
        assert strlen(left) == len(a)
        assert sign(strcmp(left, right, signed=True)) == (a > b) - (a < b)
        expected = (a[:size] > b[:size]) - (a[:size] < b[:size])
        assert sign(memcmp(left, right, size, signed=True)) == expected
        room = stored(m, b"....")
        assert (strcpy(room, left), m.read(room, 4)) == (room, (a + b"\0").ljust(4, b"."))


def test_output_is_bytes_in_order_with_pythons(m, capfdbinary):
    print("first")
    assert caller(m, "putchar")(0x1E9) == 0xE9
    assert caller(m, "puts")(stored(m, b"t\xe9")) > 0
    print("last")
    assert capfdbinary.readouterr().out == b"first\n\xe9t\xe9\nlast\n"
    with contextlib.redirect_stdout(io.StringIO()) as text:
        caller(m, "puts")(stored(m, "é".encode()))
    assert text.getvalue() == "é\n"


@pytest.mark.parametrize("name", ["puts", "strlen", "memset", "__sync_fetch_and_add_4"])
def test_null_pointer_is_the_callers_fault(m, name):
    with pytest.raises(hppa.AddressError, match="0x00000000, which is not mapped") as caught:
        caller(m, name)(0, 1, 1)
    assert names(caught.value.backtrace) == [name, "caller", "<main>"]


def test_exit_and_abort_end_the_call_and_not_the_machine(m):
    with pytest.raises(hppa.ProgramExit, match=r"exit\(-3\)") as caught:
        caller(m, "exit")(-3)
    end = pickle.loads(pickle.dumps(caught.value))
    assert (end.status, names(end.backtrace)) == (-3, ["exit", "caller", "<main>"])
    park = m.load(LIBRARY)["park"]
    with pytest.raises(hppa.Aborted, match="called abort") as caught:
        m.QT_BLOCK(park, 0, 0, m.QT_ARGS(m.QT_SP(m.Stack()), 0, 0, None, caller(m, "abort")))
    assert names(caught.value.backtrace) == ["abort", "caller", "qt_start"]
    assert caller(m, "strlen")(stored(m, b"on")) == 2


def test_program_may_bring_its_own(m):
    m.load(procedure("puts", "bv %r0(%rp) ! ldi 7,%ret0"))
    assert caller(m, "puts")(0) == 7


def test_function_that_returns_into_itself_meets_the_step_limit():
    body = f"ldil L%__ffssi2,%rp ! ldo R%__ffssi2(%rp),%rp ! {RETURN}"
    with pytest.raises(hppa.StepLimitError):
        routine(Machine(check=False, step_limit=500), body)()


@pytest.mark.once
@pytest.mark.parametrize("flags", ["-O0", "-O2", "-Os"])
def test_arithmetic_gives_what_libgcc_gives(m, flags, capsys):
    toolchain = cross("hppa", flags, "-static")
    expected = toolchain.check(toolchain.build("hppa_arithmetic.c", layers=()))
    m.step_limit = 10**8
    assembly = binutil("hppa", "gcc", flags, "-S", "-o-", PROGRAMS / "hppa_arithmetic.c")
    assert m.load(assembly)["main"]() == 0
    assert capsys.readouterr().out.splitlines() == expected.splitlines()


@pytest.mark.once
@pytest.mark.parametrize("kind", ["char", "short", "int", "long long"])
def test_atomic_operations_give_what_plain_ones_do(m, kind):
    source = """
        #define SAME(call, result, value) \\
            if (x = 12, __sync_##call != (T)(result) || x != (T)(value)) return __LINE__;
        #define BOTH(name, value) \\
            SAME(fetch_and_##name(&x, -6), 12, value) SAME(name##_and_fetch(&x, -6), value, value)
        T x;
        int f(void) {
            BOTH(add, 6) BOTH(sub, 18) BOTH(and, 8) BOTH(or, -2) BOTH(xor, -10) BOTH(nand, -9)
            SAME(val_compare_and_swap(&x, 12, -1), 12, -1)
            SAME(val_compare_and_swap(&x, 1, 2), 12, 12)
            SAME(bool_compare_and_swap(&x, 12, 3), 1, 3)
            SAME(bool_compare_and_swap(&x, 1, 2), 0, 12)
            SAME(lock_test_and_set(&x, -1), 12, -1)
            __sync_lock_release(&x);
            return x;
        }"""
    assert m.load(compiled(source, "-O2", f"-DT={kind}"))["f"]() == 0


@pytest.mark.once
@pytest.mark.parametrize("flags", ["-O0", "-O2", "-O2 -g", "-O2 -fPIC"])
@pytest.mark.parametrize(
    "source",
    [
        "int f(int a, int b) { switch (b) { case 0: return 1; case 1: return a * 3;"
        " case 2: return a + 2; case 3: return a << 2; case 4: return a ^ 5; } return 0; }",
        "__attribute__((noipa)) int g(int *p) { return p[1]; }"
        " int f(int a, int b) { int v[a]; v[1] = a + b; return g(v); }",
        "int f(int a, int b) { char *p = __builtin_alloca(a); __builtin_memset(p, b, a);"
        " int *volatile q = __builtin_alloca(999); return *q = a + p[a - 1]; }",
        "extern int absent(void) __attribute__((weak));"
        " int f(int a, int b) { return absent ? absent() : a + b; }",
        "int one(void) { return 1; } int (*volatile p)(void) = one;"
        " int f(int a, int b) { return a + (p == one) + p() + (p == (void *)-1); }",
        '#include <string.h>\nchar to[9], *volatile from = "ab";'
        " int f(int a, int b) { strcpy(to, from); return a + strlen(to); }",
    ],
    ids=["switch", "array", "alloca", "weak", "pointers", "strings"],
)
def test_ordinary_c_runs(m, source, flags):
    m.gr[19] = 0  # as earlier code may leave it
    assert m.load(compiled(source, *flags.split()))["f"](40, 2) == 42


@pytest.mark.once
@pytest.mark.parametrize("flags", ["-O2", "-fPIC", "-O2 -fPIC", "-fPIC -ftls-model=initial-exec"])
def test_thread_local_variables_are_plain_ones(m, flags):
    source = """
        extern __thread int start;
        static __thread int more = 10, sum;
        int f(int a) { return start + more++ + (sum += a); }
    """
    m.load(compiled("__thread int start = 30;"))
    f = m.load(compiled(source, *flags.split()))["f"]
    assert (f(1), f(1)) == (41, 43)


@pytest.mark.once
@pytest.mark.parametrize("flags", ["-O0", "-O2"])
def test_c11_atomics_and_fences_run(m, flags):
    source = """
        _Atomic int total;
        int f(int a, int b) { total = a; __sync_synchronize(); total += b; return total; }
    """
    assert m.load(compiled(source, flags))["f"](40, 2) == 42


@pytest.mark.once
def test_function_that_is_not_supplied_is_named(m):
    with pytest.raises(hppa.AssemblyError, match=r"printf is not defined.* memcpy"):
        m.load(compiled('int printf(const char *, ...); int f(int a) { return printf("%d", a); }'))


@pytest.mark.once
@pytest.mark.parametrize(
    "instruction",
    [
        *(f"{name} %r1,%r1,%r28" for name in ("addo", "addco")),
        *(f"{name} %r1,%r26,%r28" for name in ("subo", "subbo", "subto", "subt,>")),
        *(f"{name} 1,%r1,%r28" for name in ("addio", "addito", "addit,ev")),
        "subio -2,%r1,%r28",
    ],
)
def test_instruction_traps_as_under_qemu(m, tmp_path, instruction):
    body = f"ldil L%0x80000000,%r1 ! ldo -1(%r1),%r1 ! ldi -9,%r26 ! {instruction}"
    with pytest.raises(hppa.Trap) as caught:
        routine(m, f"ldi 5,%r28 ! {body} ! {RETURN}")()
    assert caught.value.gr[28] == 5

    toolchain = cross("hppa", "-static")
    source = "#include <signal.h>\n#include <unistd.h>\nint main(void) { signal(SIGFPE, _exit);"
    source += f' __asm__ ("{body}"); return 0; }}'
    (tmp_path / "trap.c").write_text(source)
    assert toolchain.run(toolchain.build(tmp_path / "trap.c", layers=())).returncode == 8
