"""qt.greenlet.install() and `python -m qt run`."""

import os
import signal
import subprocess
import sys

import pytest

from tests.support import check_python

WHOSE = "import greenlet; print(greenlet.__name__)"


@pytest.fixture
def other(tmp_path):
    """An environment in which another package called greenlet is installed."""
    (tmp_path / "greenlet").mkdir()
    (tmp_path / "greenlet" / "__init__.py").touch()
    (tmp_path / "greenlet" / "extra.py").touch()
    return {"PYTHONPATH": str(tmp_path)}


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
