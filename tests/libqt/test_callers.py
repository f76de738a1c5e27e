"""The inline switch of qt.h, for a matrix of compilers, options and awkward callers."""

import re
import subprocess

import pytest

from tests.toolchain import HOST, Toolchain, need

pytestmark = [
    pytest.mark.once,
    pytest.mark.skipif(HOST.arch != "x86_64", reason="only x86-64 has the inline switch"),
]

OPTIONS = [
    "-O0",
    "-Og",
    "-Os",
    "-O2",
    "-O3 -march=native -flto",
    "-O2 -masm=intel",
    "-O2 -mgeneral-regs-only",
    "-O2 -mstackrealign -fno-omit-frame-pointer",
    "-O2 -fPIC -mcmodel=large",
    "-O2 -mno-red-zone -fstack-protector-all -fstack-clash-protection",
    "-O2 -fno-asynchronous-unwind-tables -finstrument-functions",
]
# With these macros gone, qt.h cannot name registers that GCC goes on using. That is how AVX-512's
# are for a function that has them by an attribute, but it can be run on any CPU.
UNNAMED = "-U__SSE__ -U__MMX__ -D_SOFT_FLOAT"
FOR_GCC = [
    f"{options} {UNNAMED}"
    for options in ("-O1", "-Os", "-O2", "-O3 -flto", "-O2 -fschedule-insns -fsched-pressure")
]
MATRIX = [(cc, options) for cc in ("gcc", "clang") for options in OPTIONS]
MATRIX += [("gcc", options) for options in FOR_GCC]


def build(compiler, options, ring_options=""):
    toolchain = Toolchain(compiler, tuple(options.split()))
    ring = toolchain.build("callers/ring.c", layers=(), extra=("-c", *ring_options.split()))
    return toolchain.build("callers/callers.c", layers=(), extra=(ring, *HOST.objects("arch")))


@pytest.mark.parametrize(("compiler", "options"), MATRIX)
@pytest.mark.slow
def test_callers_keep_their_values(compiler, options):
    HOST.check(build(compiler, options))


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_a_switch_can_be_inlined_from_a_file_with_fewer_registers(compiler):
    HOST.check(build(compiler, "-O3 -flto", "-mno-sse -mno-mmx"))


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_no_avx512_register_is_trusted_across_a_switch(compiler):
    """Reads the code, since few machines can run it. Each function here has one switch."""
    need("objdump")
    program = build(compiler, "-O3 -flto -mavx512f", "-mno-avx512f")
    listing = subprocess.check_output(["objdump", "-d", "--no-show-raw-insn", program], text=True)
    functions = re.findall(r"<with_(?:real_sums|avx512)[\w.]*>:\n(.*?)\n\n", listing, re.DOTALL)
    landings = [text.partition("jmp    *0x10(%rcx)")[2] for text in functions]
    assert len([text for text in landings if text]) >= 2
    for text in landings:
        written = set()
        for operands in re.findall(r"\t\w+ +(\S+)", text.partition("\tret")[0]):
            *sources, target = operands.split(",")
            assert set(re.findall(r"%[xyz]mm(1[6-9]|[23]\d)", ",".join(sources))) <= written
            written |= set(re.findall(r"%[xyz]mm(\d+)", target))
