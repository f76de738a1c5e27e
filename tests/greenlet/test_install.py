"""qt.greenlet.install() and `python -m qt run`."""

import os
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import qt.greenlet
from tests.greenlet.support import WHOSE
from tests.support import check_python
from tests.toolchain import WARNINGS, need


def run(*command, env=None, **options):
    return subprocess.run(
        [sys.executable, "-m", "qt", "run", *command],
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=120,
        **options,
    )


def printed(source, **options):
    done = run(sys.executable, "-c", source, **options)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def test_importing_ours_changes_nothing(other):
    assert check_python("import qt.greenlet\n" + WHOSE, env=other) == "greenlet\n"


def test_install_wins_over_the_real_one_and_keeps_its_submodules(other):
    source = """
        import qt.greenlet
        qt.greenlet.install()
        qt.greenlet.install()
        import greenlet.extra
        from greenlet._greenlet import getcurrent
        assert greenlet is qt.greenlet and getcurrent is greenlet.getcurrent
    """
    check_python(source, env=other)


def test_install_needs_no_real_one():
    check_python("""
        import ctypes, importlib.util, sys, qt.greenlet
        sys.path[:] = [entry for entry in sys.path if "-packages" not in entry]
        assert not importlib.util.find_spec("greenlet")
        qt.greenlet.install()
        from greenlet import greenlet
        assert greenlet(lambda: 1).switch() == 1
        ctypes.pythonapi.PyCapsule_Import.restype = ctypes.c_void_p
        assert ctypes.pythonapi.PyCapsule_Import(b"greenlet._C_API", 0)
    """)


def test_install_after_the_real_one_is_imported_says_what_to_do(other):
    source = """
        import greenlet, sys, qt.greenlet
        try:
            qt.greenlet.install()
        except RuntimeError as error:
            print(error)
        assert sys.modules["greenlet"] is greenlet and "greenlet._greenlet" not in sys.modules
    """
    message = check_python(source, env=other)
    assert "already imported" in message and "python -m qt run" in message


def test_run_covers_child_interpreters_and_imports_nothing_early(other):
    source = f"""if True:
        import subprocess, sys
        assert "qt" not in sys.modules and not any("_site" in entry[-5:] for entry in sys.path)
        import greenlet._greenlet, qt.greenlet
        qt.greenlet.install()
        print(greenlet.__spec__.name, flush=True)
        subprocess.run([sys.executable, "-c", {WHOSE!r}])
    """
    assert printed(source, env=other) == ["qt.greenlet"] * 2


def test_run_keeps_sitecustomize_even_when_nested(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(WHOSE + "; mark = 'theirs'")
    command = [sys.executable, "-c", "import sitecustomize; print(sitecustomize.mark)"]
    done = run(sys.executable, "-m", "qt", "run", *command, env={"PYTHONPATH": str(tmp_path)})
    assert done.stdout.split()[-2:] == ["qt.greenlet", "theirs"]


def test_run_reports_a_broken_sitecustomize(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import absent_module")
    done = run(
        "env",
        f"X={tmp_path}",
        "sh",
        "-c",
        f'PYTHONPATH=$PYTHONPATH:$X "$0" -c "{WHOSE}"',
        sys.executable,
    )
    assert done.stdout == "qt.greenlet\n" and "absent_module" in done.stderr


def test_run_lets_an_interpreter_without_us_keep_its_own_and_says_so(other):
    source = "import sys; sys.modules['qt'] = None; " + WHOSE
    done = run(sys.executable, "-c", source, env=other)
    assert done.stdout == "greenlet\n" and "keeps its own greenlet" in done.stderr


@pytest.mark.once
def test_run_keeps_arguments_input_status_and_signals():
    done = run("--", "sh", "-c", 'cat; echo "$@" $PPID; exit 7', "sh", "--help", input="in ")
    assert (done.returncode, done.stdout) == (7, f"in --help {os.getpid()}\n")
    for number in (signal.SIGTERM, signal.SIGPIPE):
        assert run("sh", "-c", f"kill -{number:d} $$").returncode == -number


@pytest.mark.once
def test_run_explains_a_command_that_cannot_run(tmp_path):
    for command, status, complaint in [
        ((), 2, "a command is required"),
        (("-x",), 2, "unrecognized"),
        (("no-such-app.py",), 127, "run python no-such-app.py"),
        ((tmp_path,), 126, "Permission denied"),
    ]:
        done = run(*command)
        assert done.returncode == status and complaint in done.stderr


@pytest.mark.parametrize("real", [True, False])
def test_package_has_greenlet_s_surface(real, other):
    source = f"""if True:
        import importlib.resources, importlib.util, os, pkgutil, sys
        if not {real}:
            import qt
            sys.path[:] = [entry for entry in sys.path if "-packages" not in entry]
        spec = importlib.util.find_spec("greenlet")
        assert spec.name == spec.parent == "greenlet" and "greenlet" not in sys.modules
        header = pkgutil.get_data("greenlet", "greenlet.h")
        import greenlet
        assert header == importlib.resources.files("greenlet").joinpath("greenlet.h").read_bytes()
        assert b"PyGreenlet_Import" in header and spec.origin == greenlet.__file__
        assert "greenlet.h" in os.listdir(os.path.dirname(greenlet.__file__))
        assert spec.submodule_search_locations == greenlet.__path__
        assert importlib.util.find_spec("greenlet").submodule_search_locations == greenlet.__path__
        assert importlib.util.find_spec("greenlet._greenlet")
        assert bool(importlib.util.find_spec("greenlet.extra")) == {real}
        for flag in "CONTEXT_VARS", "GC", "STANDARD_THREADING", "TRACING":
            assert getattr(greenlet._greenlet, "GREENLET_USE_" + flag)
        print(greenlet.__name__)
    """
    assert printed(source, env=other if real else {}) == ["qt.greenlet"]


def test_stand_in_comes_back_after_it_is_taken_out_of_sys_modules(other):
    source = """
        import importlib, sys, qt.greenlet
        qt.greenlet.install()
        for name, ours in ("greenlet", qt.greenlet), ("greenlet._greenlet", qt._greenlet):
            del sys.modules[name]
            assert importlib.import_module(name) is ours
            assert ours.__spec__.name == ours.__name__
    """
    check_python(source, env=other)


@pytest.mark.once
def test_extension_builds_against_our_header(tmp_path):
    need("cc")
    source = """
        import ctypes, qt.greenlet
        qt.greenlet.install()
        use = ctypes.PyDLL("{}").use_greenlets
        use.restype, use.argtypes = ctypes.py_object, [ctypes.py_object]
        main = qt.greenlet.getcurrent()
        assert use(lambda: main.switch(7)) == (7, [0, 0, 0], [0, 1, 1], [0, 1, 0], main, True)
    """
    includes = [f"-I{qt.greenlet.__path__[0]}", f"-I{sysconfig.get_path('include')}"]
    program, library = Path(__file__).with_name("header.c"), tmp_path / "header.so"
    command = ["cc", *WARNINGS, *includes, "-shared", "-fPIC", program, "-o", library]
    subprocess.run(command, check=True)
    check_python(source.format(library))
