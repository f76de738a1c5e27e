"""Source as people save it and spell it."""

import codecs

import pytest

from qt.hppa import AssemblyError, IllegalInstruction, Machine
from tests.cross import binutil
from tests.hppa.hppa_code import RETURN, SPELLINGS, names, procedure
from tests.hppa.test_proof import listing

ADD = "f: bv %r0(%rp) ; café\n add %arg0,%arg1,%ret0\n"
WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize(
    "source",
    [
        "\ufeff" + ADD,
        "nop\n\ufeff" + ADD,
        ("\ufeff" + ADD).encode().decode("latin-1"),
        *(ADD.encode(encoding) for encoding in ["utf-8", "utf-8-sig", "cp1252", "cp437", *WIDE]),
        *(("\ufeff" + ADD).encode(encoding) for encoding in WIDE),
        *(ADD.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", " \t\n\f\n"]),
        ADD.replace(" ", "\xa0"),
        ADD.rstrip() + "\x1a",
        ADD.upper().replace("F:", "f:"),
        ADD + " .end\n",
        ADD.replace(";", "#"),
        '# 1 "add.S"\n#APP\n#####\n#\n' + ADD,
        "# it's \"odd /* to add\n" + ADD,
        "# if it is zero\n# else\n# define add here\n# include the carry\n# error: none\n" + ADD,
        "#if defined(__hppa__) && 1 | 2 == 1\n# define A add\n#elif 1/0\n#else\n#error no\n#endif\n"
        + ADD.replace("add", "A"),
        "#define add sub\n#undef add\n#if 0\n#include <a.h>\n#endif\n" + ADD,
    ],
    ids=repr,
)
def test_source_loads_however_it_was_saved(m, source):
    assert m.load(source)["f"](40, 2) == 42


def test_strings_keep_the_bytes_of_their_file(m):
    for content, expected in [(b'"\xe9"', b"\xe9\0"), ('"é"'.encode(), b"\xc3\xa9")]:
        assert m.read(m.load(b".data\ns: .asciz " + content)["s"], 2) == expected


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (ADD.encode("utf-16").decode("latin-1"), "looks like UTF-16"),
        (codecs.BOM_UTF16_LE + b"n\0o", "damaged UTF-16"),
        (b"\x7fELF\1\2\1", "compiled file"),
        (b"\x1f\x8b\x08\0\0\0", "binary file"),
        ("nop\r\nldi \u22121,%r1", "line 2: .* U.2212 MINUS SIGN"),
        (".ascii \u201ca\u201d", "LEFT DOUBLE QUOTATION MARK"),
        ("f\u200b: nop", "ZERO WIDTH SPACE"),
        (b"ldi \x961,%r1", "byte 0x96 is not UTF-8"),
        ("\x1b[0m nop", r"line 1: \?\[0m nop: the character U.001B"),
        ("int main(void) { return 0; }", "looks like C"),
        ("#include <stdio.h>", "gcc -S"),
        ("#define ENTRY(name) name:", "gcc -E"),
        ("nop\n/* never closed\nnop", r"line 2: this /\* has no"),
        ("\n#ifdef A", "line 2: an #if has no #endif"),
        ("\n.if 1", "line 2: an .if has no .endif"),
        ("copy r3,r4", "write %r3"),
        ("copy 32,4", "expected a general register"),
        ("start ldi 1,%r1", "a label needs a colon"),
        (".SPACE $TEXT$", "HP's syntax"),
        ('.include "other.s"', "other files are not read"),
        (".macro m a:req\n.endm\nm", "needs a value for a"),
        ("a = b\nb = a", "defined by itself"),
        ("a: nop\na = 1", "defined twice"),
    ],
)
def test_refusal_names_the_cause(m, source, message):
    with pytest.raises(AssemblyError, match=message):
        m.load(source)


@pytest.mark.once
def test_spellings_give_the_gnu_assemblers_words(tmp_path):
    binutil("hppa", "as", SPELLINGS, "-o", tmp_path / "in.o")
    binutil("hppa", "objcopy", "-Obinary", "-j.text", tmp_path / "in.o", tmp_path / "text")
    m = Machine()
    m.load(".align 64\n.space 56")  # so that the next begins at a multiple of 64, as a file does
    ours, theirs = m.load(SPELLINGS.read_text()).code, (tmp_path / "text").read_bytes()
    assert len(ours) > 400
    assert listing(ours + bytes(-len(ours) % 64)) == listing(theirs + bytes(-len(theirs) % 64))


def test_sections_are_each_in_one_piece(m):
    program = m.load("""
        .section .rodata ! first: .byte 1
        .data ! .byte 9
        .section .rodata ! .byte 2 ! size = . - first
        .section .mine,"ax" ! f: ldi size,%ret0
        .section .debug_info ! .word nowhere ! .set alias,f
        .text ! nop
        .section .mine ! bv,n %r0(%rp)
        .lcomm zeros,4,16
    """)
    assert (m.read(program["first"], 2), program["alias"]()) == (b"\1\2", 2)
    assert program["zeros"] % 16 == 0
    assert "size" not in program


NEXT = procedure("next", RETURN)


@pytest.mark.parametrize(
    ("source", "advice", "line"),
    [
        ("f: nop\nldi 1,%ret0", "needs a return", 2),
        ("f: comclr,tr %r0,%r0,%r0", "needs a return", 1),
        ("f: nop\n.align 64\ng: " + RETURN, "needs a return", 1),
        ("f: nop\n.section .text.other\n" + RETURN, "needs a return", 1),
        ("f: nop\nbv %r0(%rp)", "needs a delay slot", 2),
        (procedure("f", "nop") + NEXT, "needs a return", 5),
        (procedure("f", "bv %r0(%rp)") + NEXT, "needs a delay slot", 5),
        (procedure("f", "bl 1f,%r31 ! nop") + NEXT + "1: bv,n %r0(%r31)", "needs a return", 5),
    ],
)
def test_running_off_the_end_says_so(m, source, advice, line):
    m.load(".align 64\n.space 56")
    f = m.load(source)["f"]
    m.load(NEXT)
    with pytest.raises(IllegalInstruction, match=f"ran off the end of f: .* {advice}") as caught:
        f()
    assert (caught.value.source.number, names(caught.value.backtrace)) == (line, ["f", "<main>"])


def test_one_procedure_may_lead_into_the_next_if_unchecked():
    source = procedure("f", "ldi 5,%ret0") + NEXT
    assert Machine(check=False).load(source)["f"]() == 5


def test_result_can_be_read_as_signed(m):
    code = m.load(ADD + ".data\nword: .word -2")
    assert code["f"](-40, -2) == 2**32 - 42
    assert code["f"](-40, -2, signed=True) == m.call(code["f"], -42, 0, signed=True) == -42
    assert code["f"](2**31 - 1, 0, signed=True) == 2**31 - 1
    assert m.read_word(code["word"], signed=True) == -2
