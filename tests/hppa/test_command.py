"""`python -m qt hppa FILE`."""

import io
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from qt.hppa import _tour
from tests.hppa.hppa_code import RETURN, compiled, procedure

SUM = "sum: ldw -52(%sp),%r1\n add %arg0,%r1,%ret0\n bv,n %r0(%rp)\n"
FAULTY = procedure("inner", "ldw 0(%r0),%ret0 ; oh") + procedure("main", "bl inner,%rp ! nop", 64)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the exit status, the output and the errors."""

    def run(source, *arguments, keys=""):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "stdin", io.StringIO(keys))
        (tmp_path / "own.s").write_text(source, encoding="utf-16")
        try:
            status = _tour.main("hppa", ["own.s", *arguments])
        except SystemExit as end:
            status = end.code
        return status, *capsys.readouterr()

    return run


def test_file_runs_in_a_process_of_its_own():
    body = "ldi 'A,%arg0 ! bl putchar,%rp ! nop ! ldi 3,%arg0 ! bl exit,%rp ! nop"
    command = [sys.executable, "-m", "qt", "hppa", "-"]
    done = subprocess.run(command, input=procedure("main", body, 64).encode(), capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (3, b"A", b"")


def test_integers_are_the_arguments_and_the_result_is_the_status(run):
    assert run(SUM.replace("sum", "main"), "0x28", "0", "0", "0", "02") == (42, "", "")
    expected = 249, "", "sum: -7 (0xfffffff9)\n"
    assert run(SUM, "-0x9", "0", "--entry", "sum", "0", "0", "2") == expected
    assert run(f"main: ldi 256,%ret0 ! {RETURN}") == (0, "", "main: 256 (0x100)\n")


def test_main_without_integers_gets_its_name(run):
    body = (
        "copy %arg0,%r1 ! stw %r1,-64(%sp) ! bl puts,%rp ! ldw 0(%arg1),%arg0 ! ldw -64(%sp),%ret0"
    )
    assert run(procedure("main", body, 64)) == (1, "own.s\n", "")


def test_fault_shows_the_source_line_and_the_backtrace(run):
    status, output, errors = run(FAULTY)
    first, instruction, *rest = errors.splitlines()
    assert (status, output) == (1, "")
    assert first == "AddressError: load from 0x00000000, which is not mapped"
    assert instruction.endswith(": ldw 0(%r0),%ret0")
    assert rest == [
        "  own.s:5: ldw 0(%r0),%ret0 ; oh",
        "  0 inner (own.s:5)",
        "  1 main + 0x10 (own.s:14)",
        "  2 <main>",
    ]


@pytest.mark.parametrize(
    ("source", "arguments", "status", "message"),
    [
        (procedure("main", "bl abort,%rp ! nop", 64), [], 1, "own.s:7: bl abort,%rp"),
        (f"main: ldi 1,%r3 ! {RETURN}", [], 1, "r3 was clobbered"),
        ("main: b,n main", ["--max-steps", "99"], 1, "--max-steps sets it"),
        ("main: stwm %r3,4096(%sp) ! b,n main", [], 1, "stack overflow"),
        ("main: nop", [], 1, "ran off the end of main"),
        ("\nmain: oops", [], 2, "own.s: line 2: oops: not an instruction"),
        (SUM, [], 2, "no routine called main; give --entry one of sum"),
        (".data\nmain: .word 0", [], 2, "no routine called main"),
        (SUM, ["1.5"], 2, "'1.5' is not an integer"),
        (SUM, [str(2**32)], 2, "does not fit in 32 bits"),
        (SUM, ["--max-steps", "0"], 2, "must be positive"),
        (SUM, ["--counts"], 2, "takes no FILE"),
        (SUM, ["--svg", "own.s"], 2, "would overwrite own.s"),
    ],
)
def test_failure_is_reported_and_is_not_0(run, source, arguments, status, message):
    result = run(source, *arguments)
    assert result[:2] == (status, "")
    assert message in result[2]


def test_output_that_cannot_be_written_is_reported():
    source = procedure("main", "bl putchar,%rp ! nop", 64)
    with open("/dev/full", "wb") as full:
        options = {"input": source, "text": True, "stdout": full, "stderr": subprocess.PIPE}
        done = subprocess.run([sys.executable, "-m", "qt", "hppa", "-"], **options)
    assert done.returncode != 0
    assert "cannot write the output: No space left" in done.stderr


def test_missing_file_is_reported(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        _tour.main("hppa", [str(tmp_path / "none.s")])
    assert "none.s: No such file" in capsys.readouterr().err


def test_checks_can_be_turned_off(run):
    assert run(f"main: ldi 1,%r3 ! ldi 0,%ret0 ! {RETURN}", "--no-check") == (0, "", "")


def test_each_step_shows_its_line_and_its_effects(run):
    source = "main: stw %arg0,-36(%sp)\nbl,n $$remU,%r31\nnop\nbv %r0(%rp)\ncopy %ret1,%ret0"
    status, output, _ = run(source, "47", "5", "--step", keys="\n\n")
    lines = [" ".join(line.split()) for line in output.splitlines()]
    assert (status, len(lines), sys.stdin.read()) == (2, 6, "")
    assert lines[0] == "1 main+0x0 stw %arg0,-36(%sp) [0x4000001c] = 0x2f"
    assert lines[2] == "3 main+0x8 nop (nullified)"
    assert lines[3].startswith("$$remU (the whole call)") and "%ret1 = 0x2" in lines[3]
    assert lines[5] == "5 main+0x10 copy %ret1,%ret0 %ret0 = 0x2"


def test_stepping_ends_at_the_instruction_that_faults(run):
    status, output, errors = run(FAULTY, "--step")
    assert output.splitlines()[-1].split() == ["5", "inner+0x0", "ldw", "0(%r0),%ret0"]
    assert status == 1 and "AddressError" in errors


@pytest.mark.parametrize(
    ("last", "innermost"),
    [("nop", "0 deep"), ("ldw 0(%r0),%r1", "0 deep"), ("bl exit,%rp ! ldi 0,%arg0", "0 exit")],
)
def test_picture_has_the_frames_at_their_deepest(run, tmp_path, last, innermost):
    source = procedure("deep", f"ldi 0x123,%r1 ! stw %r1,-128(%sp) ! {last}", 128)
    source += procedure("middle", "bl deep,%rp ! nop", 64) + procedure("shallow", RETURN)
    source += procedure("main", "bl middle,%rp ! nop ! bl shallow,%rp ! nop", 64)
    run(source, "--svg", "frames.svg")
    texts = [text.text or "" for text in ElementTree.parse(tmp_path / "frames.svg").iter()]
    assert next(text for text in texts if "offsets from" in text).startswith(innermost)
    assert {"deep, 128 bytes", "middle, 64 bytes", "main, 64 bytes", "00000123"} <= set(texts)
    assert any(text.endswith(" middle+0x10") for text in texts)  # the saved return address


@pytest.mark.once
def test_constructors_get_the_arguments_of_main(run):
    program = "int seen; __attribute__((constructor)) void first(int n) { seen = n; }\n"
    assert run(compiled(program + "int main(void) { return seen; }", "-O1"), "6")[0] == 6


@pytest.mark.once
def test_fault_in_c_shows_its_line_too(run, tmp_path):
    program = "int divide(int a, int b)\n{\n    return a / b;\n}\n"
    program += "int main(int n) { char room[n]; return divide(n, room[0] = 0); }\n"
    (tmp_path / "own.c").write_text(program + "/* caf\xe9 */", "latin-1")
    status, _, errors = run(compiled('#line 1 "own.c"\n' + program, "-g"), "200")
    lines = errors.splitlines()
    assert (status, lines[0], lines[3]) == (1, "Trap: division by zero", "  own.c:3: return a / b;")
    assert [line.split()[1] for line in lines[4:]] == ["$$divI", "divide", "main", "<main>"]
    assert lines[6].endswith(", from own.c:5)")


@pytest.mark.once
def test_constructors_and_destructors_run_in_their_order(run):
    program = """
        #include <stdio.h>
        #include <stdlib.h>
        #define SAY(when, c) __attribute__((when)) static void say_##c(void) { putchar(*#c); }
        SAY(constructor, c) SAY(constructor(300), b) SAY(constructor(200), a)
        SAY(destructor(200), z) SAY(destructor, x) SAY(destructor(300), y)
        int main(void) { puts(""); exit(4); }"""
    assert run(compiled(program, "-O2")) == (4, "abc\nxyz", "")
