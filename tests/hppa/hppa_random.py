"""Seeded random PA-RISC programs that always end, and that stay within their own data.

A program takes its registers from a record in the data, and leaves them there. Its memory accesses
fall on the rest of that record, or on other records.
"""

import math
import struct

from qt.hppa import _syntax, disassemble

RECORD, MARGIN = 1024, 16 << 10
FLOATS, SAR, CARRY, MEMORY = 128, 384, 388, 768  # offsets in a record

# Never written at random: a base for each size of access, two indexes, the record's address, a
# branch target, the way back, and sp.
BASES = {1: 3, 2: 4, 4: 5, 8: 6}
INDEXES = {7: 8, 8: -8}
RESERVED = {*BASES.values(), *INDEXES, 9, 10, 11, 30}
FREE = [number for number in range(32) if number not in RESERVED]

CONDITIONAL = {"comb", "comib", "addb", "addib", "movb", "movib", "bb", "bvb"}
SPACES = {"ldsid", "mtsp", "mfsp"}  # left out: under qemu-user a space register is always 0
# What traps unless its operands are small, and the twin that tells whether its condition is met.
OVERFLOWING = {"addo", "addco", "addio", "addito", "subo", "subbo", "subio", "subto"}
TWINS = {"addit": "addi", "addito": "addi", "subt": "sub", "subto": "sub"}
JUMPS = {"b", "bl", "blr", "bv", "be", "ble"}
SIZES = {"b": 1, "h": 2, "w": 4, "c": 4, "d": 8}
WIDTHS = dict.fromkeys("abtpl", 5) | dict.fromkeys("xyzfnmude", 1) | {"c": 3, "s": 3, "q": 5}
EDGES = [0, 1, 2, 31, 32, 0x7FFFFFFF, 0x80000000, 0x80000001, 0xFFFFFFFE, 0xFFFFFFFF]
REALS = [0.0, -0.0, 0.5, -1.5, 2.5, 2**31 - 0.5, -(2**31) - 0.5, 2.0**63, -(2.0**63), math.inf]


def random_fields(random, form):
    """Any fields that fit the form."""
    fields = {}
    wanted = {letter: random.getrandbits(width) for letter, width in WIDTHS.items()}
    wanted |= {"k": random.randrange(-16, 16), "i": random.getrandbits(21) - (1 << 20)}
    if form.names[0] == "fcnvff":
        fields = {"d": wanted["d"], "e": 1 - wanted["d"]}
    for letter in "tabdexyzlpcqfnmuski":
        value = wanted[letter]
        while value not in (0, -1) and _syntax.encode(form, fields | {letter: value}) is None:
            value >>= 1
        if _syntax.encode(form, fields | {letter: value}) is not None:
            fields[letter] = value
    return fields


class Generator:
    def __init__(self, random):
        self.random = random
        self.forms = [form for form in _syntax.forms() if form.names[0] not in SPACES]
        self.unused = {form.pointer for form in self.forms}
        special = CONDITIONAL | JUMPS | OVERFLOWING | set(TWINS)
        self.plain = [form for form in self.forms if form.names[0] not in special]

    def instruction(self, form, **fixed):
        random, name = self.random, form.names[0]
        self.unused.discard(form.pointer)
        while True:
            fields = random_fields(random, form)
            for letter in set(form.operands) & {"a", "b", "t"}:
                fields[letter] = random.choice(FREE)
            if name == "ldo":
                fields["b"] = random.choice(FREE)
            elif name in ("fdc", "fic"):
                fields |= {"a": random.choice(list(INDEXES)), "b": BASES[1], "s": 0}
            elif any("(s,b)" in operand for operand in form.operands):
                size = SIZES[name.removeprefix("f")[2]]
                fields |= {"b": BASES[size], "s": 0}
                if "a(s,b)" in form.operands:
                    fields["a"] = random.choice(list(INDEXES))
                else:
                    fields["i"] = fields.get("i", 0) // random.choice([1, 32]) // size * size
                    fields["i"] = fields["i"] // 32 // 4 * 4 if name[3:] == "m" else fields["i"]
            if name == "ldcwx" and fields["u"]:
                continue  # qemu before 8.2.3 scales the index by 4, where the architecture has 8
            if name.startswith(("fld", "fst")) and fields.get("t", 0) < 4:
                continue  # the status and exception registers
            if (
                name[0] in "fx"
                and {fields.get("a"), fields.get("b")} & {1, 2, 3}
                and "fa" in form.operands
            ):
                continue
            if name.startswith("fcnv") and not fields.get("a"):
                continue  # qemu converts the status, where the architecture has zero
            if (word := _syntax.encode(form, fields | fixed)) is not None:
                return disassemble(word)

    def any_plain(self):
        return self.instruction(self.random.choice(self.plain))

    def without_a_trap(self, form):
        name, line = form.names[0], self.instruction(form)
        sources = line.split()[1].split(",")[:2]
        lines = ["nop"]
        if name in OVERFLOWING:
            lines += [f"extrs {r},29,30,{r}" for r in sources if r.startswith("%")]
        if name in TWINS:
            lines.append(TWINS[name] + line.removeprefix(name).rpartition(",")[0] + ",%r0")
        return [*lines, line]

    def piece(self):
        """A few lines that are entered at the top and left at the bottom."""
        form = self.random.choice(self.forms)
        name = form.names[0]
        if form in self.plain:
            return [self.instruction(form)]
        if name in OVERFLOWING or name in TWINS:
            return self.without_a_trap(form)
        slot, skipped = self.any_plain(), self.any_plain()
        if name in CONDITIONAL and self.random.random() < 0.5:
            backward = self.instruction(form, i=-6)
            return ["nop", "b .+24", "nop", skipped, "nop", "b .+16", "nop", backward, slot]
        if name in CONDITIONAL | {"b", "bl"}:
            return [self.instruction(form, i=1), slot, skipped]
        if name == "blr":
            return ["nop", "ldi 1,%r10", self.instruction(form, a=10), slot, skipped, skipped]
        fields = {"a": 7} if name == "bv" else {"i": 16, "s": 4}  # either adds 64
        jump = self.instruction(form, b=10, **fields)
        return ["nop", "bl .+8,%r10", "ldo 12-64(%r10),%r10", jump, slot, skipped]


def source(bodies, rounds):
    """`run` calls each body `rounds` times, each time with the next record."""
    lines = [".level 1.1", ".text", ".globl run", "run:", "stw %rp,-20(%sp)"]
    lines += [f"ldil L%data+{MARGIN},%r9", f"ldo R%data+{MARGIN}(%r9),%r9"]
    for number in range(len(bodies)):
        lines += [
            f".rept {rounds}",
            "bl enter,%r11",
            "nop",
            f"bl body{number},%r11",
            "nop",
            ".endr",
        ]
    lines += ["ldw -20(%sp),%rp", "bv,n %r0(%rp)", "enter:"]
    lines += [f"ldw {SAR}(%r9),%r1", "mtsar %r1", "ds %r0,%r1,%r0"]  # which also sets the V bit
    lines += [f"ldw {CARRY}(%r9),%r1", "add %r1,%r1,%r0"]
    lines += [f"ldo {FLOATS}(%r9),%r1", "fldds 0(%r1),%fr0", "ldo 32(%r1),%r1"]
    lines += [f"fldds,ma 8(%r1),%fr{n}" for n in range(4, 32)]
    lines += [f"ldw {4 * n}(%r9),%r{n}" for n in FREE]
    lines += [f"ldo {MEMORY}(%r9),%r{n}" for n in BASES.values()]
    lines += [f"ldi {value},%r{n}" for n, value in INDEXES.items()]
    lines += ["bv,n %r0(%r11)", "leave:"]
    lines += [f"stw %r{n},{4 * n}(%r9)" for n in [*FREE, *BASES.values()]]
    lines += ["mfctl %sar,%r1", f"stw %r1,{SAR}(%r9)", "addc %r0,%r0,%r1", f"stw %r1,{CARRY}(%r9)"]
    lines += [f"ldo {FLOATS}(%r9),%r1", "fstws %fr0,0(%r1)"]
    # qemu keeps PA-RISC 2.0's queue of earlier comparisons in the status, where 1.1 has nothing.
    lines += ["ldw 0(%r1),%rp", "depi 0,20,11,%rp", "stw %rp,0(%r1)", "ldo 32(%r1),%r1"]
    lines += [f"fstds,ma %fr{n},8(%r1)" for n in range(4, 32)]
    lines += ["bv %r0(%r11)", f"ldo {RECORD}(%r9),%r9"]
    for number, body in enumerate(bodies):
        lines += [f"body{number}:", *body, "nop", "b,n leave"]
    size = 2 * MARGIN + RECORD * rounds * len(bodies)
    lines += [".data", "data:", f".space {size}"]
    return "".join(f"\t{line}\n" if line[-1] != ":" else f"{line}\n" for line in lines)


def data(random, records):
    """Words that are often equal or extreme, and floats that are often of like size."""

    def word():
        return random.choice(EDGES) if random.random() < 0.5 else random.getrandbits(32)

    def double():
        value = random.choice([random.uniform(-9, 9), random.uniform(-9, 9), random.choice(REALS)])
        singles = struct.pack(">2f", value, random.uniform(-9, 9))
        return random.choice([struct.pack(">d", value), singles, random.randbytes(8)])

    content = bytearray(random.randbytes(2 * MARGIN + RECORD * records))
    for start in range(MARGIN, MARGIN + RECORD * records, RECORD):
        content[start : start + FLOATS] = struct.pack(">32I", *(word() for _ in range(32)))
        content[start + FLOATS : start + SAR] = b"".join(double() for _ in range(32))
        struct.pack_into(">II", content, start + FLOATS, random.randrange(4) << 9, 0)  # rounding
    return bytes(content)
