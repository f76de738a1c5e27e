"""What the build refuses, and what the shared object claims and exports."""

import re
import shutil
import subprocess
import sys

import pytest

import qt
from tests.toolchain import CSRC, ROOT, Toolchain, need

pytestmark = pytest.mark.once


def inspect(*command):
    need(command[0])
    return subprocess.check_output(command, text=True)


def test_unbuilt_source_tree_says_how_to_build_it(tmp_path):
    shutil.copytree(ROOT / "qt", tmp_path / "qt", ignore=shutil.ignore_patterns("*.so"))
    shutil.copy(ROOT / "setup.py", tmp_path)
    command = [sys.executable, "-S", "-c", "import qt"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert f"pip install -e {tmp_path}" in done.stderr


@pytest.mark.parametrize(
    ("pretence", "reason"),
    [
        ("sys.platform = 'darwin'", "Linux only"),
        ("platform.machine = lambda: 'riscv64'", "no context switch for a 64bit riscv64"),
        ("sys.maxsize = 2**31 - 1", "no context switch"),
        (
            "sysconfig.get_config_vars()['Py_GIL_DISABLED'] = 1; sys.version_info = (3, 13, 0)",
            "free-threaded CPython from 3.14",
        ),
        ("sys.version_info = (3, 16, 0)", "3.11 to 3.15"),
    ],
)
def test_build_refuses_what_it_cannot_support(pretence, reason):
    source = (
        "import platform, runpy, sys, sysconfig, cffi, setuptools.command.build_ext\n"
        f"import concurrent.futures.thread\n{pretence}\nrunpy.run_path('setup.py')"
    )
    done = subprocess.run([sys.executable, "-c", source], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("quickthreads cannot be built here")
    assert reason in done.stderr


def test_stack_is_not_executable():
    segments = inspect("readelf", "--wide", "--segments", qt._qt.__file__)
    assert re.search(r"GNU_STACK.* (RWE?) ", segments)[1] == "RW"


def test_build_with_cf_protection_claims_none(tmp_path):
    """Without the switch the same objects do claim it, so it is the switch that takes it away."""
    objects = Toolchain("gcc", ("-O2", "-fcf-protection=full")).objects("arch")

    def notes(objects):
        inspect("ld", "-r", "-o", tmp_path / "all.o", *objects)
        return inspect("readelf", "--notes", tmp_path / "all.o")

    assert "IBT, SHSTK" in notes(path for path in objects if path.stem != "x86_64")
    assert not re.search("IBT|SHSTK", notes(objects))


def test_only_what_a_public_header_declares_is_exported():
    lines = inspect("nm", "--dynamic", "--defined-only", qt._qt.__file__).splitlines()
    exported = {line.split()[-1] for line in lines}
    headers = "".join(path.read_text() for path in (CSRC / "include").glob("*.h"))
    declared = set(re.findall(r"\w+", re.sub(r"/\*.*?\*/", "", headers, flags=re.DOTALL)))
    modules = {"_qt", "_core", "_greenlet", "_scheduler", "_services", "_native"}
    assert exported - declared == {f"PyInit_{name}" for name in modules}
