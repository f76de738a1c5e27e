"""The simulator against two things that share no code with it: the GNU assembler, and qemu."""

import random
import struct
import subprocess

import pytest

from qt.hppa import Machine, _library, _syntax, disassemble, port_source
from qt.hppa._processor import packaged
from qt.hppa._sections import GUARD
from tests.cross import binutil
from tests.hppa import hppa_random
from tests.toolchain import CSRC, PROGRAMS, need

pytestmark = pytest.mark.once
DATA = 0x1000_0000


def link(folder, source, address, *defines):
    """Links `source` at the simulator's addresses. Returns the executable and its code."""
    (folder / "in.S").write_text(source)
    binutil("hppa", "gcc", "-c", *defines, folder / "in.S", "-o", folder / "in.o")
    # ld fails to sort the unwind table of a program that has nothing after it.
    binutil("hppa", "objcopy", "-R.PARISC.unwind", folder / "in.o")
    places = [f"-Ttext={address:#x}", f"-Tdata={DATA:#x}"]
    binutil("hppa", "ld", *places, folder / "in.o", "-o", folder / "out")
    binutil("hppa", "objcopy", "-Obinary", "-j.text", folder / "out", folder / "text")
    return folder / "out", (folder / "text").read_bytes()


def listing(code):
    return [
        f"{offset:#x}: {code[offset : offset + 4].hex()} "
        + disassemble(int.from_bytes(code[offset : offset + 4]))
        for offset in range(0, len(code), 4)
    ]


@pytest.mark.parametrize("abi", ["linux", "hpux"])
@pytest.mark.parametrize("decoded", [False, True])
def test_port_has_the_gnu_assemblers_words(tmp_path, abi, decoded):
    m = Machine(abi, decoded_helpers=decoded)
    defines = ["-DQT_HPPA_HPUX"] * (abi == "hpux") + ["-DQT_HPPA_DECODED"] * decoded
    runtime, tour = packaged("runtime.S"), packaged("tour.S")
    m.load(tour)
    start = m._processor.exported["$$dyncall"]
    library = _library.source() + ".purgem end"
    source = f"\n.text\n.space {GUARD}\n".join(
        [runtime, library, port_source(), "#undef FRAME\n" + tour]
    )
    _, code = link(tmp_path, source, start, *defines)
    assert len(code) > m.port.address - start + len(m.port.code) > 600
    assert listing(m.read(start, len(code))) == listing(code)


def test_every_form_has_the_gnu_assemblers_words(tmp_path):
    generator = random.Random(0)
    words = [
        _syntax.encode(form, hppa_random.random_fields(generator, form))
        for form in _syntax.forms()
        for _ in range(60)
    ]
    lines = [".level 1.1", ".text", *(disassemble(word) for word in words if word is not None)]
    source = "".join(f"\t{line}\n" for line in lines)
    program = Machine().load(source)
    assert len(program.code) > 4 * 55 * len(_syntax.forms())
    assert listing(program.code) == listing(link(tmp_path, source, program.address)[1])


# Reads the data from standard input, calls `run`, and writes the data out.
START = """
    .macro transfer number, descriptor
    ldil L%data,%r3
    ldil L%SIZE,%r4
    ldo R%SIZE(%r4),%r4
1:  ldi \\descriptor,%arg0
    copy %r3,%arg1
    copy %r4,%arg2
    ble 0x100(%sr2,%r0)
    ldi \\number,%r20
    sub %r4,%ret0,%r4
    comb,<> %r0,%r4,1b
    add %r3,%ret0,%r3
    .endm

    .text
    .globl _start
_start:
    transfer 3, 0
    ldo 64(%sp),%sp
    bl run,%rp
    nop
    transfer 4, 1
    ldi 0,%arg0
    ble 0x100(%sr2,%r0)
    ldi 1,%r20
"""


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_random_programs_end_as_under_qemu(tmp_path, seed):
    need("qemu-hppa")
    count, rounds = 250, 8
    generator = hppa_random.Generator(random.Random(seed))
    bodies = [[line for _ in range(12) for line in generator.piece()] for _ in range(count)]
    assert not generator.unused
    source = hppa_random.source(bodies, rounds)
    before = hppa_random.data(generator.random, count * rounds)

    m = Machine(check=False)
    program = m.load(source)
    m.write(program["data"], before)
    program["run"]()
    ours = m.read(program["data"], len(before))

    executable, code = link(tmp_path, source + START, program.address, f"-DSIZE={len(before)}")
    assert listing(program.code) == listing(code[: len(program.code)])
    done = subprocess.run(["qemu-hppa", executable], input=before, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr

    assert len(done.stdout) == len(ours) and ours != before
    for offset in range(0, len(ours), 4):
        if ours[offset : offset + 4] != done.stdout[offset : offset + 4]:
            record, place = divmod(offset - hppa_random.MARGIN, hppa_random.RECORD)
            words = [content[offset : offset + 4].hex() for content in (before, ours, done.stdout)]
            body = "\n".join(bodies[min(max(record // rounds, 0), count - 1)])
            pytest.fail(f"byte {place} of record {record}: before, ours, qemu's {words}\n{body}")


@pytest.mark.parametrize("level", ["-O0", "-O2", "-Os"])
def test_gccs_code_runs_and_keeps_the_convention(level):
    options = [level, "-S", "-o-", f"-I{CSRC / 'include'}"]
    m = Machine()
    program = m.load(binutil("hppa", "gcc", *options, PROGRAMS / "hppa_guest.c"))
    stack, scale = m.Stack(), m.allocate(8)
    m.write(scale, struct.pack(">d", 0.5))
    assert program["sum"](stack.base, stack.size, scale) == 232
    assert struct.unpack(">d", m.read(scale, 8)) == (1024.0,)
