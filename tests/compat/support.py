"""Starts programs under `python -m qt run`."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from tests.toolchain import need_to_run

HERE = Path(__file__).parent
QT_RUN = [sys.executable, "-m", "qt", "run"]
PATIENCE = 120  # seconds


def only_loopback():
    """What to put before a command to give it a network of its own."""
    unshare = ["unshare", "--net", "--map-root-user"]
    need_to_run(*unshare, "true", what="make a network namespace")
    return [*unshare, sys.executable, "-P", HERE / "offline.py"]


def run_on_qt(*arguments, cwd, env=None, offline=True):
    """Runs Python with qt.greenlet for greenlet, in it and in its children."""
    return subprocess.run(
        [*(only_loopback() if offline else ()), *QT_RUN, sys.executable, *arguments],
        cwd=cwd,
        env=os.environ | {"QUICKTHREADS_GREENLET": "strict"} | (env or {}),
        capture_output=True,
        text=True,
        timeout=10 * PATIENCE,
    )


def check_on_qt(*arguments, **options):
    """The same, and it must succeed. Returns what it printed."""
    done = run_on_qt(*arguments, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@contextlib.contextmanager
def service(*command, **options):
    """A process that must last until the block ends, and then exit cleanly on SIGTERM."""
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            yield process
            assert process.poll() is None
            process.terminate()
            assert process.wait(PATIENCE) == 0
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
