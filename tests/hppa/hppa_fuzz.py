"""Damages working PA-RISC source and code at random. Only the documented errors may come of it.

Usage: python -m tests.hppa.hppa_fuzz SEED ROUNDS
"""

import collections
import random
import re
import sys

import qt
from qt import hppa
from tests.hppa.hppa_code import LIBRARY, SPELLINGS

TOKEN = re.compile(r"[\w.$%\\]+|\s+|.")
ODD_TOKENS = [
    *"()!,:;\"'\\#=-~*/\0\né²٣",
    *[
        "<<",
        ">>",
        "/*",
        "*/",
        "1b",
        "1f",
        "1:",
        ".",
        "0x",
        "08",
        "-1",
        "2147483648",
        "4294967296",
        "L%",
        "RP%",
        ".rept",
        ".endr",
        ".macro",
        ".endm",
    ],
    *[
        ".irp",
        ".space",
        ".align",
        ".equ",
        ".word",
        ".byte",
        ".ascii",
        '"\\x"',
        ".proc",
        ".procend",
        ".data",
        "#define",
        "#else",
    ],
    *["#if", "# if", "#elif", "#endif", ".if", ".else", ".endif", ".exitm", ".section", ".loc 1 1"],
    *[
        ".comm",
        ".weak",
        ".reg",
        ".file",
        ".fill",
        ".org",
        "LT'",
        "\ufeff",
        "\udce9",
        "\ud800",
        "\r",
    ],
    "9" * 1500,
    "(" * 500,
]


def fuzz_assembler(generator, rounds):
    sources = [hppa.port_source() + LIBRARY, SPELLINGS.read_text()]
    files = [[line for line in source.splitlines() if line[:2] != " *"] for source in sources]
    tokens = TOKEN.findall("\n".join(files[0] + files[1]))
    outcomes = collections.Counter()
    for number in range(rounds):
        if number % 100 == 0:
            m = hppa.Machine()
        lines = generator.choice(files)
        start = generator.randrange(len(lines))
        chosen = lines if number % 50 == 0 else lines[start : start + generator.randrange(1, 8)]
        source = TOKEN.findall("\n".join(chosen) + "\n")
        for _ in range(generator.randrange(3)):
            place = generator.randrange(len(source))
            token = generator.choice(generator.choice([tokens, ODD_TOKENS]))
            source[place : place + generator.randrange(2)] = [token]
        try:
            m.load("".join(source))
            outcomes["assembled"] += 1
        except hppa.AssemblyError:
            outcomes["refused"] += 1
    return outcomes


def fuzz_disassembler(generator, rounds):
    """Whatever a word disassembles to assembles to a word with the same text."""
    texts = [hppa.disassemble(generator.getrandbits(32)) for _ in range(rounds)]
    code = hppa.Machine().load("\n".join(texts)).code
    assert [
        hppa.disassemble(int.from_bytes(code[n : n + 4])) for n in range(0, len(code), 4)
    ] == texts


def switch_about(m):
    """Takes the port through each of its routines, with threads in Python."""

    def keep(old, a0, a1):
        box[0] = old or 0

    def only(u, t, userf):
        m.QT_BLOCKI(keep, 0, 0, box[0])
        finish()

    def finish(*_):
        m.QT_ABORT(keep, 0, 0, box[0])

    def ignore(*_):
        pass

    box = [0]
    m.QT_BLOCK(keep, 0, 0, m.QT_ARGS(m.QT_SP(m.Stack(1024)), 0, 0, 0, only))
    m.backtrace(box[0])
    m.QT_BLOCKI(keep, 0, 0, box[0])
    m.QT_BLOCK(keep, 0, 0, m.QT_VARGS(m.QT_SP(m.Stack()), range(6), 0, ignore, ignore, finish))


def fuzz_port(generator, rounds):
    """Flips bits of the port's code. The machine must still close."""
    outcomes = collections.Counter()
    for _ in range(rounds):
        abi, check = generator.choice(["linux", "hpux"]), generator.random() < 0.5
        m = hppa.Machine(abi, check=check, step_limit=3000)
        for _ in range(generator.randrange(1, 4)):
            address = m.port.address + generator.randrange(0, len(m.port.code), 4)
            m.write_word(address, m.read_word(address) ^ 1 << generator.randrange(32))
        try:
            switch_about(m)
            outcomes["ran"] += 1
        except (hppa.MachineError, qt.SwitchError) as error:
            outcomes[type(error).__name__] += 1
        m.close()
    return outcomes


if __name__ == "__main__":
    seed, count = map(int, sys.argv[1:])
    print(qt.__file__)
    print(fuzz_assembler(random.Random(seed), count))
    fuzz_disassembler(random.Random(seed), count)
    print(fuzz_port(random.Random(seed), count // 50))
