"""CPython's own tests, with and without `python -m qt run --threads`."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time

from tests.compat.support import HERE, QT_RUN, only_loopback

PATIENCE = 45  # seconds for one test


def outcomes(module, folder, *, patched, left_out=()):
    """By test. After one that hangs or crashes, the rest go on in a new process."""
    folder /= "patched" if patched else "plain"
    folder.mkdir()
    path, found = folder / "outcomes", {}
    path.touch()
    launcher = [*QT_RUN, "--threads"] if patched else []
    while "" not in found:
        script = [sys.executable, "-P", HERE / "stdlib_suite.py", f"test.{module}", path]
        command = [*only_loopback(), *launcher, *script, *left_out, *found]
        with open(folder / "log", "a") as log:
            options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            process = subprocess.Popen(command, cwd=folder, start_new_session=True, **options)
        path.touch()
        while process.poll() is None and time.time() - path.stat().st_mtime < PATIENCE:
            time.sleep(0.1)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        earlier, found = found, dict(map(json.loads, path.read_text().splitlines()))
        assert found != earlier, (folder / "log").read_text()
    del found[""]
    return {name.removeprefix("test."): outcome for name, outcome in found.items()}
