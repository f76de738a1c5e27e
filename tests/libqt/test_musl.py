"""The C tests on musl."""

import subprocess
import sysconfig

import pytest

from tests.libqt import test_scheduler
from tests.services import test_c as test_services
from tests.toolchain import ROOT, Toolchain, need

pytestmark = pytest.mark.once

# The tests' seccomp filters need the kernel's headers, which musl-gcc leaves out.
KERNEL_HEADERS = ("/usr/include", f"/usr/include/{sysconfig.get_config_var('MULTIARCH')}")
MUSL = Toolchain("musl-gcc", ("-O2", *(f"-idirafter{folder}" for folder in KERNEL_HEADERS)))


@pytest.mark.parametrize(
    "name",
    ["switch", "registers", "floats", "varargs", "checksums", "migrate", "shared", "stacks"],
)
def test_switch_and_stack_program_passes(name):
    MUSL.check(MUSL.build(f"{name}.c", f"arch/{MUSL.arch}.S", layers=("arch", "stack")))


@pytest.mark.parametrize(
    ("program", "name"),
    list(test_scheduler.cases(*test_scheduler.PORTABLE, "process", "guest", "stress")),
)
@pytest.mark.slow
def test_scheduler_program_passes(program, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test_scheduler.check(MUSL, program, name, rounds=20_000)


@pytest.mark.parametrize("how", ["", "bound", "signals"])
def test_an_overflow_names_its_thread(how):
    test_scheduler.check_overflow(MUSL, *how.split())


@pytest.mark.parametrize(
    ("program", "name"),
    list(test_services.cases(*test_services.PORTABLE, *test_services.NATIVE_ONLY)),
)
@pytest.mark.slow
def test_services_program_passes(program, name):
    test_services.check(MUSL, program, name)


@pytest.mark.slow
def test_libqt_builds_with_no_other_headers_and_links_both_ways(tmp_path):
    need("make")
    MUSL.need()
    options = [f"CC={MUSL.compiler}", "CFLAGS=-O0 -Wall -Werror", f"LIBQT_BUILD={tmp_path}"]
    subprocess.run(["make", "-s", "-C", ROOT, "libqt", *options], check=True)
    for linked in (
        (str(tmp_path / "libqt.so.0"), f"-Wl,-rpath,{tmp_path}"),
        (str(tmp_path / "libqt.a"), "-static"),
    ):
        program = MUSL.build("threads/life.c", layers=(), extra=linked)
        MUSL.check(program, "join_gives_the_result")
