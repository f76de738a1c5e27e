"""The same unmodified program on OS threads, on gevent with real greenlet, and on us."""

import contextlib
import os
import re
import resource
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from needs import installed, need_memory, need_modules

from tests.compat.support import QT_RUN, free_port, is_listening, service, wait_until
from tests.support import certificate
from tests.toolchain import need

pytestmark = pytest.mark.skipif(not installed("gevent"), reason="not installed: gevent")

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


def launch(who, *arguments):
    output = subprocess.check_output([*LAUNCHERS[who], *map(str, arguments)], timeout=300)
    return [float(word) for word in output.split()]


def launch_in_turns(bench, *arguments, rounds=3):
    found = bench.take_turns({who: partial(launch, who, *arguments) for who in LAUNCHERS}, rounds)
    return {who: [each for run in runs for each in run] for who, runs in found.items()}


@contextlib.contextmanager
def gunicorn(folder, options, cores=1):
    need_modules("flask", "gunicorn")
    places = {"HOME": str(folder), "XDG_RUNTIME_DIR": str(folder), "QUICKTHREADS_CORES": str(cores)}
    with socket.create_server(("127.0.0.1", 0), backlog=4096) as listener:
        fd = listener.fileno()
        limits = "--worker-connections 2000 --keep-alive 60 --graceful-timeout 1 --log-level error"
        command = [sys.executable, "-m", "gunicorn", "-b", f"fd://{fd}", *limits.split()]
        command += [*options.split(), "flask_site:application"]
        with service(*command, cwd=HERE, env=os.environ | places, pass_fds=[fd]):
            yield listener.getsockname()[1]


def load(folder, path, *setup):
    """The nanoseconds for a request and the 99th percentile of their waits, after a warming run."""
    need("wrk")
    with gunicorn(folder, *setup) as port:
        for seconds in 2, 4:
            options = f"-t1 -c1000 -d{seconds}s --timeout 20s --latency"
            command = ["wrk", *options.split(), f"http://127.0.0.1:{port}{path}"]
            report = subprocess.check_output(command, text=True, timeout=60)
    assert "Non-2xx" not in report
    value, unit = re.search(r"99%\s+([\d.]+)(\w+)", report).groups()
    rate = float(re.search(r"Requests/sec:\s+([\d.]+)", report)[1])
    return 1e9 / rate, float(value) * {"us": 1e3, "ms": 1e6, "s": 1e9}[unit]


@pytest.mark.parametrize(
    ("row", "name"),
    [
        ("threading.Thread, start and join", "start_and_join"),
        ("queue.Queue, round trip", "round_trip"),
    ],
)
def test_threads_and_queues(bench, row, name):
    bench.times(row, launch_in_turns(bench, name), target=2)


def test_crowd_asleep(bench):
    need_memory(2.5)
    for who in "qt", "gevent":
        kinds = ["memory", "memory and page tables"]
        for what, figure in zip(kinds, launch(who, "asleep", 100_000), strict=True):
            bench.figure(f"100,000 threading.Threads asleep, {what} each", who, figure, "KB")


def test_https(bench, tmp_path):
    need_modules("requests")
    path = certificate(tmp_path)
    with gunicorn(tmp_path, f"-k qt --certfile {path}") as port:
        times = launch_in_turns(bench, "https", port, path, rounds=2)
    bench.times("requests, 500 HTTPS clients, CPU for each request", times, target=1.2)


def test_redis(bench, tmp_path):
    need_modules("redis")
    need("redis-server")
    port = free_port()
    with service(
        "redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "", cwd=tmp_path
    ):
        wait_until(lambda: is_listening(port))
        times = launch_in_turns(bench, "redis_py", port, rounds=2)
    bench.times("redis-py, 200 clients, CPU for each request", times, target=1.2)


def test_flask(bench, tmp_path):
    sides = {who: partial(load, tmp_path, "/", options) for who, options in WORKERS.items()}
    found = bench.take_turns(sides, 2)
    for i, (what, target) in enumerate([("a request", 1.15), ("99th percentile", 1)]):
        times = {who: [run[i] for run in runs] for who, runs in found.items()}
        bench.times(f"Flask under gunicorn, 1,000 connections, {what}", times, target)
