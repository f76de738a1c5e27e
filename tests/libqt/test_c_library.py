"""The C library on its own, with each compiler and optimisation level."""

import re
import signal
import subprocess

import pytest

from tests.toolchain import CSRC, HOST, NATIVE, PROGRAMS, WARNINGS, Toolchain, need

pytestmark = pytest.mark.once
each_toolchain = pytest.mark.parametrize("toolchain", NATIVE, ids=str)


@each_toolchain
@pytest.mark.parametrize("name", ["switch", "registers", "floats", "varargs", "unwind"])
def test_switch_program_passes(toolchain, name):
    toolchain.check(toolchain.build(f"{name}.c", f"arch/{toolchain.arch}.S"))


@pytest.mark.parametrize("flag", ["-DQT_NO_INLINE", "-fno-omit-frame-pointer", "-march=native"])
def test_registers_survive_other_options(flag):
    toolchain = Toolchain(flags=("-O2", flag))
    toolchain.check(toolchain.build("registers.c", f"arch/{toolchain.arch}.S"))


@each_toolchain
@pytest.mark.parametrize("args", [(), ("cleanup",)], ids=["only", "cleanup"])
def test_thread_that_returns_aborts_with_a_message(toolchain, args):
    done = toolchain.run(toolchain.build("returns.c"), *args)
    assert done.returncode == -signal.SIGABRT
    assert "must end in QT_ABORT" in done.stderr


@each_toolchain
@pytest.mark.parametrize("guard", ["auto", "mprotect", "canary"])
def test_stack_allocator(toolchain, guard):
    program = toolchain.build("stacks.c", layers=("arch", "stack"))
    toolchain.check(program, env={"QUICKTHREADS_GUARD": guard})


def test_each_stack_of_a_crowd_is_guarded_before_and_after_a_seccomp_filter():
    HOST.check(HOST.build("filtered.c", layers=("arch", "stack")))


@pytest.mark.parametrize("compiler", ["g++", "clang++"])
def test_classic_program_builds_as_cxx(compiler, tmp_path):
    need(compiler)
    program = tmp_path / "classic"
    command = [compiler, "-O2", *WARNINGS, f"-I{CSRC / 'include'}", "-o", program]
    source = ["-x", "c++", PROGRAMS / "classic.c", "-x", "none"]
    subprocess.run([*command, *source, *HOST.objects("arch")], check=True)
    assert HOST.check(program) == "42 6\n"


@pytest.mark.parametrize("standard", ["c89", "c11"])
def test_classic_program_builds_as_c(standard):
    program = HOST.build("classic.c", extra=(f"-std={standard}",))
    assert HOST.check(program) == "42 6\n"


def test_header_includes_only_three_standard_headers():
    included = re.findall(r"#\s*include\s*(\S+)", (CSRC / "include" / "qt.h").read_text())
    assert set(included) == {"<stdarg.h>", "<stddef.h>", "<stdint.h>"}
