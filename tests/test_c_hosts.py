"""The capsule, the two examples that use it, and libqt."""

import ctypes
import functools
import importlib.machinery
import importlib.util
import itertools
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import qt
from tests.support import JIT_ROOM
from tests.toolchain import HOST, PROGRAMS, ROOT, WARNINGS, Toolchain, lacking, need, scratch

EXAMPLES = ROOT / "examples"
INCLUDES = (f"-I{qt.get_include()}", f"-I{sysconfig.get_path('include')}")
NEW, RUNNING, PARKED, DEAD = range(4)


def output(*command, env=None, **options):
    done = subprocess.run(
        command, env=os.environ | (env or {}), capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@functools.cache
def extension(source):
    need("cc")
    path = os.path.join(scratch(), f"{source.stem}.so")
    output("cc", "-std=c11", *WARNINGS, *INCLUDES, "-shared", "-fPIC", source, "-o", path)
    loader = importlib.machinery.ExtensionFileLoader(source.stem, path)
    return importlib.util.module_from_spec(importlib.util.spec_from_loader(source.stem, loader))


@pytest.fixture
def call():
    return extension(PROGRAMS / "capsule.c").call


@pytest.mark.leaks
def test_capsule_creates_and_switches_fibers(call):
    def body(*args):
        assert call("state", call("current")) == RUNNING
        try:
            call("switch_to_parent", call("switch_to_parent", args))
        except KeyError:
            call("switch_to_parent")

    assert call("constants") == (1, qt.Fiber, qt.FiberExit, qt.SwitchError)
    fiber = call("create", body, 128 << 10)
    assert (call("state", fiber), fiber.stack.size) == (NEW, JIT_ROOM + (128 << 10))
    assert call("switch_to", fiber, 1) == (1,)
    assert call("switch_to", fiber, 2) == 2
    assert call("throw_into", fiber, KeyError) is None
    assert [call(name, fiber) for name in ("state", "close", "state")] == [PARKED, 0, DEAD]
    assert call("switch_to", call("create", body)) == ()


@pytest.mark.leaks
def test_capsule_reads_and_sets_parents(call):
    child, parent = qt.Fiber(lambda: 1), qt.Fiber(str)
    assert call("get_parent", call("get_parent", child)) is None
    call("set_parent", child, parent)
    assert child.switch() == "1"


@pytest.mark.leaks
def test_capsule_refuses_bad_arguments(call):
    for name in ("create", "switch_to", "throw_into", "close", "state", "get_parent", "set_parent"):
        for arguments in [(), ("not a fiber",)]:
            with pytest.raises(TypeError):
                call(name, *arguments)
    for error, *arguments in [
        (ValueError, "create", int, 1),
        (TypeError, "set_parent", qt.Fiber(int)),
        (SystemError, "throw_into", qt.Fiber(int)),
        (qt.SwitchError, "switch_to_parent"),
        (qt.SwitchError, "close", qt.current()),
    ]:
        with pytest.raises(error):
            call(*arguments)


def test_capsule_that_is_too_old_is_refused(call, monkeypatch):
    version, name = ctypes.c_uint(0), b"qt._core._C_API"
    prototype = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)
    old = prototype(("PyCapsule_New", ctypes.pythonapi))(ctypes.byref(version), name, None)
    monkeypatch.setattr(qt._core, "_C_API", old)
    with pytest.raises(ImportError, match=r"needs version 1 .* version 0 is installed"):
        call("import")


@pytest.mark.leaks
def test_extension_yields_from_its_own_recursion():
    moves = extension(EXAMPLES / "hanoi" / "hanoi.c").moves
    pegs = {"A": list(range(10, 0, -1)), "B": [], "C": []}
    for disk, source, target in moves(10):
        assert pegs[source].pop() == disk < min(pegs[target], default=99)
        pegs[target].append(disk)
    assert len(pegs["C"]) == 10

    endless = moves(1000)
    assert [disk for disk, *_ in itertools.islice(endless, 3)] == [1, 2, 1]
    assert qt.Fiber(next).switch(endless)[0] == 3
    with pytest.raises(ValueError, match="disks"):
        moves(-1)


@pytest.mark.once
def test_extension_builds_with_its_setup_script(tmp_path):
    shutil.copytree(EXAMPLES / "hanoi", tmp_path, dirs_exist_ok=True)
    output(sys.executable, "setup.py", "build_ext", "--inplace", cwd=tmp_path)
    source = "import hanoi; print(*hanoi.moves(1))"
    assert output(sys.executable, "-c", source, cwd=tmp_path) == "(1, 'A', 'C')\n"


@pytest.mark.once
def test_header_is_valid_cxx():
    need("g++")
    source = "#include <qt_python.h>"
    output("g++", *WARNINGS, *INCLUDES, "-fsyntax-only", "-xc++", "-", input=source)


@pytest.mark.once
def test_host_program_runs_one_script_per_fiber(tmp_path):
    config = sysconfig.get_config_vars()
    places, name = (config["LIBDIR"], config["LIBPL"]), f"python{config['LDVERSION']}"
    if not any(Path(place, f"lib{name}.{end}").exists() for place in places for end in ("so", "a")):
        lacking(f"lib{name} is not installed")
    library = [*(f"-L{place}" for place in places), f"-l{name}"]
    flags = [f"-Wl,-rpath,{config['LIBDIR']}", *config["LIBS"].split(), "-rdynamic"]
    host = HOST.build(EXAMPLES / "script_host.c", layers=(), extra=(*INCLUDES, *library, *flags))
    scripts = {
        "count.py": "for name in range(3):\n print(name)\n pause()",
        "deep.py": "name = 'deep'\nsorted('ab', key=lambda c: print(name, c) or pause() or c)",
        "fail.py": "pause()\n1 / 0",
        "exit.py": "raise SystemExit",
    }
    for name, source in scripts.items():
        (tmp_path / name).write_text(source)
    folders = [str(Path(qt.__file__).parent.parent), sysconfig.get_path("platlib")]
    env = {"PYTHONHOME": sys.base_prefix, "PYTHONPATH": os.pathsep.join(folders)}

    done = HOST.run(host, *(tmp_path / name for name in [*scripts, "absent.py"]), env=env)
    assert (done.returncode, done.stdout) == (1, "0\ndeep a\n1\ndeep b\n2\n")
    assert "ZeroDivisionError" in done.stderr and "absent.py" in done.stderr
    assert HOST.check(host, tmp_path / "exit.py", tmp_path / "count.py", env=env) == "0\n1\n2\n"


# libqt.


def make(target, *settings):
    output("make", "-C", ROOT, target, f"LIBQT_BUILD={scratch()}/libqt", *settings)


@pytest.mark.once
@pytest.mark.slow
def test_installed_library_links_shared_and_static_and_exports_only_its_headers(tmp_path):
    need("make", "nm", "pkg-config")
    Toolchain(flags=("-static",)).need()
    prefix = tmp_path / "a prefix"
    make("install", f"PREFIX={prefix}")
    env = {"PKG_CONFIG_PATH": f"{prefix}/lib/pkgconfig", "LD_LIBRARY_PATH": f"{prefix}/lib"}
    for link, query in [([], []), (["-static"], ["--static"])]:
        flags = output("pkg-config", "--cflags", "--libs", *query, "quickthreads", env=env)
        program = tmp_path / "program"
        output("cc", *WARNINGS, *link, PROGRAMS / "installed.c", *shlex.split(flags), "-o", program)
        assert output(program, env=env) == "switched\nthreaded\n"

    headers = "".join(path.read_text() for path in prefix.glob("include/quickthreads/*"))
    symbols = output("nm", "-D", "--defined-only", "-j", prefix / "lib/libqt.so").split()
    assert set(symbols) <= set(re.findall(r"\b(?:qt|QTsa)_\w+", headers))
    declared = set(
        re.findall(r"^(?!static|typedef)\w[\w ]* \**((?:qt|QTsa)_\w*[^\W_])\(", headers, re.M)
    )
    assert len(declared) > 50 and declared <= set(symbols)

    make("uninstall", f"PREFIX={prefix}")
    assert all(path.is_dir() for path in prefix.rglob("*"))
    make("install", "PREFIX=/opt/qt", f"DESTDIR={tmp_path}")
    assert "libdir=/opt/qt/lib\n" in (tmp_path / "opt/qt/lib/pkgconfig/quickthreads.pc").read_text()
