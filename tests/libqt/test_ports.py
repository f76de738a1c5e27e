"""The C tests on the other CPUs, under qemu-user."""

import re
import signal
import subprocess

import pytest

from tests import test_examples
from tests.cross import binutil, cross
from tests.libqt import test_scheduler
from tests.services import test_c as test_services
from tests.toolchain import CSRC, HOST, need

pytestmark = pytest.mark.once

# GCC leaves unwind tables out on PA-RISC unless asked.
UNWIND = "-fasynchronous-unwind-tables"
HPPA_STATIC = cross("hppa", "-O2", UNWIND, "-static")
HPPA_DYNAMIC = cross("hppa", "-O2", UNWIND)
HPPA_HPUX = cross("hppa", "-O2", UNWIND, "-DQT_HPPA_HPUX")
HPPA_DECODED = cross("hppa", "-O2", UNWIND, "-static", "-DQT_HPPA_DECODED")
HPPA_PIC = cross("hppa", "-O0", UNWIND, "-fPIC")
HPPA_TIME64 = cross("hppa", "-O1", "-D_TIME_BITS=64", "-D_FILE_OFFSET_BITS=64")

PROTECT = "-mbranch-protection=standard"
# A cheaper signature than the architected one, which qemu computes slowly.
WITH_PAC = ("-cpu", "max,pauth-impdef=on")
ARM_PLAIN = cross("aarch64", "-O0", "-static", cpu=("-cpu", "cortex-a53"))
ARM_PROTECTED = cross("aarch64", "-O2", PROTECT, cpu=WITH_PAC)
ARM_BIG_PAGES = cross("aarch64", "-O1", "-static", cpu=("-cpu", "cortex-a53", "-p", "65536"))

USUAL = [HPPA_STATIC, HPPA_DYNAMIC, ARM_PROTECTED]
ALL = [*USUAL, HPPA_HPUX, HPPA_DECODED, HPPA_PIC, ARM_PLAIN]
PROGRAMS = ["switch", "registers", "keeps", "floats", "varargs", "unwind"]


def build(toolchain, name, **options):
    return toolchain.build(f"{name}.c", f"arch/{toolchain.arch}.S", **options)


def check_returning_thread_aborts(toolchain, program):
    for args in [(), ("cleanup",)]:
        done = toolchain.run(program, *args)
        assert done.returncode == -signal.SIGABRT
        assert "must end in QT_ABORT" in done.stderr


@pytest.fixture(autouse=True)
def _no_core_files_in_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("toolchain", ALL, ids=str)
@pytest.mark.parametrize("name", PROGRAMS)
def test_switch_program_passes(toolchain, name):
    toolchain.check(build(toolchain, name))


def test_block_alone_keeps_the_registers_of_the_host():
    HOST.check(build(HOST, "keeps"))


@pytest.mark.parametrize("toolchain", USUAL, ids=str)
def test_thread_that_returns_aborts_with_a_message(toolchain):
    check_returning_thread_aborts(toolchain, toolchain.build("returns.c"))


@pytest.mark.parametrize("toolchain", USUAL, ids=str)
def test_classic_program_runs(toolchain):
    assert toolchain.check(toolchain.build("classic.c", extra=("-std=c89",))) == "42 6\n"


@pytest.mark.parametrize("toolchain", USUAL, ids=str)
@pytest.mark.parametrize("guard", ["auto", "canary"])
def test_stack_allocator(toolchain, guard):
    program = toolchain.build("stacks.c", layers=("arch", "stack"))
    toolchain.check(program, env={"QUICKTHREADS_GUARD": guard})


@pytest.mark.parametrize("toolchain", USUAL, ids=str)
@pytest.mark.parametrize("name", ["checksums", "migrate", "shared"])
@pytest.mark.slow
def test_stack_program_passes(toolchain, name):
    toolchain.check(toolchain.build(f"{name}.c", layers=("arch", "stack")))


@pytest.mark.parametrize("toolchain", USUAL, ids=str)
def test_overflow_is_reported_and_other_faults_are_passed_on(toolchain):
    program = toolchain.build("overflow.c", layers=("arch", "stack"))
    done = toolchain.run(program, "overflow", "none")
    assert done.returncode == -signal.SIGSEGV
    assert done.stderr.startswith("Fatal: stack overflow in C thread 'parser' (64 KiB)")
    assert toolchain.check(program, "stray", "repair") == "repaired\nsurvived\n"


@pytest.mark.parametrize("toolchain", USUAL, ids=str)
def test_simple_threads_example(toolchain):
    sources = sorted((test_examples.EXAMPLES / "simple_threads").glob("*.c"))
    program = toolchain.build(*sources, layers=("arch", "stack"))
    assert toolchain.check(program) == test_examples.TURNS


# process.c tests what qemu-user does not give: see docs/porting.md.
@pytest.mark.parametrize("toolchain", [HPPA_DYNAMIC, ARM_PROTECTED], ids=str)
@pytest.mark.parametrize(
    ("program", "name"), list(test_scheduler.cases(*test_scheduler.PORTABLE, "stress"))
)
@pytest.mark.slow
def test_scheduler_program_passes(toolchain, program, name):
    test_scheduler.check(toolchain, program, name, rounds=2000)


@pytest.mark.parametrize("toolchain", [HPPA_TIME64, ARM_BIG_PAGES], ids=["time64", "64k-pages"])
@pytest.mark.parametrize(("program", "name"), list(test_scheduler.cases("blocking", "order")))
@pytest.mark.slow
def test_scheduler_works_with_other_sizes(toolchain, program, name):
    test_scheduler.check(toolchain, program, name)


@pytest.mark.parametrize("toolchain", [HPPA_DYNAMIC, ARM_PROTECTED], ids=str)
def test_overflow_of_a_bound_thread_is_reported(toolchain):
    test_scheduler.check_overflow(toolchain, "bound")


# tests/services runs these on AArch64.
@pytest.mark.parametrize(("program", "name"), list(test_services.cases(*test_services.PORTABLE)))
@pytest.mark.slow
def test_services_program_passes_on_hppa(program, name):
    test_services.check(HPPA_DYNAMIC, program, name)


def test_aarch64_checksums_use_the_crc_instructions():
    program = ARM_PLAIN.build("checksums.c", layers=("arch", "stack"))
    done = ARM_PLAIN.run(program, env={"QEMU_LOG": "in_asm"})  # logs the code that is reached
    assert done.returncode == 0
    assert "crc32cx" in done.stderr
    assert "crc32cb" in done.stderr


@pytest.mark.parametrize(
    ("toolchain", "pointers"), [(HPPA_STATIC, "addresses"), (HPPA_DYNAMIC, "labels")], ids=str
)
def test_hppa_words_arrive_in_fp_registers_whatever_a_function_pointer_is(toolchain, pointers):
    assert toolchain.check(toolchain.build("hppa_labels.c")).strip() == pointers


def shared_library(toolchain, *options):
    """The switch as a library of its own, and the options that link a program with it."""
    sources = [CSRC / "arch" / f"{toolchain.arch}.S", CSRC / "arch" / "portable.c"]
    library = toolchain.build(*sources, layers=(), extra=("-shared", "-fPIC", *options))
    return library, {"layers": (), "extra": (str(library),)}


@pytest.mark.parametrize("toolchain", [HPPA_DYNAMIC, HPPA_PIC], ids=str)
def test_hppa_switch_works_from_a_library_with_its_own_linkage_table(toolchain):
    library, linked = shared_library(toolchain)
    assert "TEXTREL" not in binutil("hppa", "readelf", "-d", library)
    for name in ("switch", "keeps", "varargs"):
        toolchain.check(build(toolchain, name, **linked))
    check_returning_thread_aborts(toolchain, toolchain.build("returns.c", **linked))


def features(path):
    return re.findall(r"AArch64 feature: (.*)", binutil("aarch64", "readelf", "-n", path))


def test_aarch64_switch_works_where_bti_is_enforced():
    # The C library's start files may lack the note, and then the linker would drop the claim.
    library, linked = shared_library(ARM_PROTECTED, "-nostartfiles")
    assert features(library) == ["BTI, PAC"]
    for name in ("switch", "registers", "varargs"):
        ARM_PROTECTED.check(build(ARM_PROTECTED, name, **linked))
    program = ARM_PROTECTED.build("aarch64_protection.c", **linked)
    assert ARM_PROTECTED.run(program, "skip-landing-pad").returncode == -signal.SIGILL


def test_aarch64_resume_address_is_authenticated():
    program = ARM_PROTECTED.build("aarch64_protection.c")
    # A signature has 7 bits, so one forgery in 128 passes; each run has new keys.
    codes = {ARM_PROTECTED.run(program, "forge-return").returncode for _ in range(5)}
    assert codes & {-signal.SIGSEGV, -signal.SIGILL}
    assert ARM_PLAIN.check(ARM_PLAIN.build("aarch64_protection.c"), "forge-return") == "forged\n"


def test_aarch64_claims_no_protection_unless_built_with_it():
    assert {tuple(features(path)) for path in ARM_PLAIN.objects("arch")} == {()}


@pytest.mark.parametrize("toolchain", [HPPA_DYNAMIC, ARM_PROTECTED], ids=str)
def test_switch_asks_for_no_executable_stack(toolchain):
    [switch] = [path for path in toolchain.objects("arch") if path.stem == toolchain.arch]
    sections = binutil(toolchain.arch, "readelf", "-SW", switch)
    [note] = [line for line in sections.splitlines() if ".note.GNU-stack" in line]
    assert " X " not in note


@pytest.mark.parametrize("toolchain", [HPPA_DYNAMIC, ARM_PROTECTED], ids=str)
@pytest.mark.slow
def test_libqt_builds_with_a_cross_compiler(toolchain, tmp_path):
    need("make")
    toolchain.need()
    options = [f"CC={toolchain.compiler}", "CFLAGS=-O0", f"LIBQT_BUILD={tmp_path}"]
    subprocess.run(["make", "-s", "-C", CSRC.parent, "libqt", *options], check=True)
    linked = (str(tmp_path / "libqt.so.0"), f"-Wl,-rpath,{tmp_path}")
    assert toolchain.check(toolchain.build("classic.c", layers=(), extra=linked)) == "42 6\n"
