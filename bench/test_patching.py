"""The same unmodified program on OS threads, on gevent with real greenlet, and on us."""

import contextlib
import math
import os
import re
import resource
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.compat.support import QT_RUN, free_port, is_listening, service, wait_until
from tests.support import certificate
from tests.toolchain import need

HERE = Path(__file__).parent
PROGRAM = HERE / "threaded.py"
LAUNCHERS = {
    "qt": [*QT_RUN, "--threads", sys.executable, PROGRAM],
    "gevent": [sys.executable, PROGRAM, "--gevent"],
    "OS threads": [sys.executable, PROGRAM],
}
WORKERS = {"qt": "-k qt", "gevent": "-k gevent", "gthread": "-k gthread --threads 4"}

_, MOST_FILES = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (min(MOST_FILES, 1 << 16), MOST_FILES))


def least(*arguments, who=tuple(LAUNCHERS), rounds=5):
    best = dict.fromkeys(who, math.inf)
    for one in [*who] * rounds:
        figure = subprocess.check_output([*LAUNCHERS[one], *map(str, arguments)], timeout=300)
        best[one] = min(best[one], float(figure))
    return best.items()


@contextlib.contextmanager
def gunicorn(folder, options, cores=1):
    places = {"HOME": str(folder), "XDG_RUNTIME_DIR": str(folder), "QUICKTHREADS_CORES": str(cores)}
    with socket.create_server(("127.0.0.1", 0), backlog=4096) as listener:
        fd = listener.fileno()
        limits = "--worker-connections 2000 --keep-alive 60 --graceful-timeout 1 --log-level error"
        command = [sys.executable, "-m", "gunicorn", "-b", f"fd://{fd}", *limits.split()]
        command += [*options.split(), "flask_site:application"]
        with service(*command, cwd=HERE, env=os.environ | places, pass_fds=[fd]):
            yield listener.getsockname()[1]


def load(port, path, connections):
    """Requests in a second, and the 99th percentile in ms, after a warming run."""
    for seconds in 2, 4:
        options = f"-t1 -c{connections} -d{seconds}s --timeout 20s --latency"
        command = ["wrk", *options.split(), f"http://127.0.0.1:{port}{path}"]
        report = subprocess.check_output(command, text=True, timeout=60)
    assert "Non-2xx" not in report
    value, unit = re.search(r"99%\s+([\d.]+)(\w+)", report).groups()
    rate = float(re.search(r"Requests/sec:\s+([\d.]+)", report)[1])
    return rate, float(value) * {"us": 0.001, "ms": 1, "s": 1000}[unit]


@pytest.mark.parametrize(
    ("row", "name"),
    [
        ("threading.Thread, start and join", "start_and_join"),
        ("queue.Queue, round trip", "round_trip"),
    ],
)
def test_threads_and_queues(record, row, name):
    for who, figure in least(name):
        record(row, who, figure, target=2)


@pytest.mark.parametrize(
    ("what", "kinds"), [("memory", ["VmRSS"]), ("memory and page tables", ["VmRSS", "VmPTE"])]
)
def test_crowd_asleep(record, what, kinds):
    for who, figure in least("asleep", 100_000, *kinds, who=["qt", "gevent"], rounds=1):
        record(f"100,000 threading.Threads asleep, {what} each", who, figure, "KB")


def test_https(record, tmp_path):
    path = certificate(tmp_path)
    with gunicorn(tmp_path, f"-k qt --certfile {path}") as port:
        for who, figure in least("https", port, path, rounds=3):
            record("requests, 500 HTTPS clients, CPU for each request", who, figure, target=1.2)


def test_redis(record, tmp_path):
    need("redis-server")
    port = free_port()

    with service(
        "redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "", cwd=tmp_path
    ):
        wait_until(lambda: is_listening(port))
        for who, figure in least("redis_py", port):
            record("redis-py, 200 clients, CPU for each request", who, figure, target=1.2)


def test_flask(record, tmp_path):
    need("wrk")
    found = {who: [] for who in WORKERS}
    for who in [*WORKERS] * 3:
        with gunicorn(tmp_path, WORKERS[who]) as port:
            found[who].append(load(port, "/", 1000))
    for who, runs in found.items():
        row = "Flask under gunicorn, 1,000 connections"
        record(row, who, max(rate for rate, _ in runs), "/s", target=1.15)
        record(f"{row}, 99th percentile", who, min(slow for _, slow in runs) * 1e6, target=1)
