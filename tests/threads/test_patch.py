"""threads.patch, `python -m qt run --threads`, and the report of stalls."""

import os
import re
import signal
import subprocess
import sys
import textwrap

import pytest

from qt import threads
from tests.support import check_python, run_python
from tests.threads.patched import CHECKS
from tests.toolchain import ROOT, need


@pytest.mark.parametrize("cores", ["1", "2"])
@pytest.mark.parametrize("name", CHECKS)
def test_patched(name, cores):
    if name == "tls":
        need("openssl")
    command = [sys.executable, "-m", "tests.threads.patched", name, cores]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stdout, done.stderr) == (0, "done\n", "")


def test_nothing_else_imports_the_patch():
    source = "import sys, qt.services, qt.threads; print([m for m in sys.modules if '_patch' in m])"
    assert check_python(source) == "[]\n"


def test_patch_refuses_what_another_has_replaced():
    source = """
        import time, qt.threads
        time.sleep = lambda seconds: None
        qt.threads.patch()
    """
    assert "cannot patch: time.sleep has been replaced" in run_python(source).stderr


def launch(source, *options):
    command = [sys.executable, "-m", "qt", "run", "--threads", *options, sys.executable, "-c"]
    prelude = "import atexit, os, signal, sys, threading, time\n"
    arguments = [*command, prelude + textwrap.dedent(source)]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=100)
    return done.returncode, done.stdout, done.stderr


@pytest.mark.parametrize("cores", ["1", "2"])
def test_program_ends_as_with_os_threads(cores):
    source = """
        def daemon():
            try: time.sleep(3600)
            finally: print("unwound")
        def late():
            threading.main_thread().join()
            threading.Thread(target=print, args=["later"]).start()
        atexit.register(print, "atexit")
        for _ in range(1000): threading.Thread(target=daemon, daemon=True).start()
        threading.Thread(target=late).start()
        time.sleep(0.01)
        print(len(os.listdir("/proc/self/task")))
        sys.exit(3)
    """
    assert launch(source, "--cores", cores) == (3, f"{cores}\nlater\natexit\n", "")


def test_ctrl_c_ends_the_program():
    source = """
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Thread(target=os.kill, args=[os.getpid(), signal.SIGINT]).start()
        threading.Event().wait()
    """
    status, _, errors = launch(source)
    assert status == -signal.SIGINT and errors.endswith("KeyboardInterrupt\n")


def test_child_of_a_thread_ends_with_it():
    source = """
        def fork():
            if pid := os.fork(): print(os.waitpid(pid, 0)[1])
            else: time.sleep(0.01); print("child", flush=True)
        thread = threading.Thread(target=fork, daemon=True)
        thread.start()
        thread.join()
    """
    assert launch(source) == (0, "child\n0\n", "")


def test_bad_number_of_cores_is_refused():
    status, _, errors = launch("", "--cores", "0")
    assert status == 2 and "positive number" in errors


STALLING = """
    import ctypes
    from qt import threads
    def driver():
        ctypes.CDLL(None).usleep(600_000)
    def main():
        threads.sleep(0.5)
        threads.spawn(driver, name="query").join()
    threads.run(main, {})
"""


@pytest.mark.parametrize(("argument", "setting"), [("stalls=0.3", ""), ("", "0.3")])
def test_stall_is_reported_once_with_thread_and_line(argument, setting):
    done = run_python(STALLING.format(argument), env={"QUICKTHREADS_STALLS": setting})
    [report] = re.findall(r"<Thread 'query'> has held up core 0.*?bound=True", done.stderr, re.S)
    assert done.returncode == 0 and "line 6, in driver" in report


def test_watching_for_stalls_hides_no_deadlock():
    source = "from qt import threads; threads.run(threads.Event().wait, stalls=1)"
    assert "Deadlock" in run_python(source, timeout=30).stderr


def test_bad_limit_for_stalls_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="stalls must be"):
        threads.run(int, stalls=0)
    monkeypatch.setitem(os.environ, "QUICKTHREADS_STALLS", "soon")
    with pytest.raises(ValueError, match="QUICKTHREADS_STALLS must be"):
        threads.run(int)
