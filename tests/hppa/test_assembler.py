"""The simulator's assembler, and fuzzing. test_proof.py checks the encodings."""

import os
import random
import shutil
import subprocess
import sys

import pytest

from qt.hppa import AssemblyError, Machine, disassemble
from tests.hppa import hppa_fuzz
from tests.toolchain import ROOT, Toolchain

SANITIZE = ("-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def test_directives_lay_out_data():
    m = Machine()
    program = m.load(r"""
        #define TWO 2
        .equ SIZE, 1 + TWO | 4   ; as in the GNU assembler, | binds tighter than +
        .data
        start: .byte SIZE, -1
        .align 4
        .irp n, 1, 2
        .half \n << 8
        .endr
        .asciz "a;!\n"
        .align 4
        .word end - start, P%code
        end:
        .text
        code: nop
    """)
    expected = b"\7\xff\0\0\1\0\2\0a;!\n\0\0\0\0\0\0\0\x18" + program["code"].label.to_bytes(4)
    assert m.read(program["start"], 24) == expected
    assert disassemble(int.from_bytes(program.code)) == "nop"


def test_later_programs_see_only_global_symbols():
    m = Machine()
    m.load(".globl public\npublic: private: nop")
    m.load("b public")
    with pytest.raises(AssemblyError, match="private is not defined"):
        m.load("b private")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("nop\nldwas 0(%r1),%r2", "line 2: ldwas .* not an instruction of the simulated subset"),
        ("ldi 8192,%r1", "out of range"),
        ("add %r1,%r2", "takes 3 operands"),
        ("add,<< %r1,%r2,%r3", "cannot take the completer"),
        ("copy %r32,%r1", "expected a general register"),
        ("a: a: nop", "defined twice"),
        (".byte 1\nnop", "must be aligned"),
        (".word 1/0", "division by zero"),
        (".space 1<<30", "no room"),
        (".proc", "no .procend"),
        ("#include <a.h>", "not understood"),
        (".macro m\nm\n.endm\nm", "nested more than"),
        (".rept 1<<40\n.endr", "expands to more than"),
        (".word " + "(" * 900, "nested too deeply"),
    ],
)
def test_bad_source_is_refused_and_loads_nothing(source, message):
    m = Machine()
    end = m.load("").address
    with pytest.raises(AssemblyError, match=message):
        m.load(source)
    assert m.load("").address == end


def test_damaged_source_and_code_raise_only_documented_errors():
    assert set(hppa_fuzz.fuzz_assembler(random.Random(0), 200)) == {"assembled", "refused"}
    assert len(hppa_fuzz.fuzz_port(random.Random(0), 8)) > 1
    hppa_fuzz.fuzz_disassembler(random.Random(0), 200)


@pytest.mark.once
@pytest.mark.slow
def test_decoder_and_processor_under_the_sanitizers():
    toolchain = Toolchain("gcc", SANITIZE)
    toolchain.check(toolchain.build("hppa_fuzz.c", layers=("hppa",)), 1, 600)


@pytest.mark.once
@pytest.mark.slow
def test_assembler_and_machine_under_the_sanitizers(tmp_path):
    Toolchain("gcc", SANITIZE).need()
    for name in ("csrc", "qt", "tests"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("*.so"))
    for name in ("setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)

    def run(*command, **env):
        options = {"cwd": tmp_path, "env": os.environ | env, "timeout": 600}
        done = subprocess.run(command, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    flags = " ".join([*SANITIZE, "-O0", "-g0"])
    run(sys.executable, "setup.py", "build_ext", "--inplace", CC="gcc", CFLAGS=flags)
    output = run(
        *(sys.executable, "-m", "tests.hppa.hppa_fuzz", "1", "3000"),
        LD_PRELOAD=run("gcc", "-print-file-name=libasan.so"),
        PYTHONMALLOC="malloc",
        ASAN_OPTIONS="detect_leaks=0",  # the interpreter does not free everything at exit
    )
    assert output.startswith(str(tmp_path))
