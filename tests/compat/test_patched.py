"""Unmodified threaded programs and their libraries, on qt.threads."""

import contextlib
import glob
import http.client
import os
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.compat.support import (
    HERE,
    PATIENCE,
    QT_RUN,
    free_port,
    is_listening,
    only_loopback,
    service,
    wait_until,
)
from tests.support import certificate
from tests.toolchain import need

pytestmark = pytest.mark.once
APPS = HERE / "apps"
ON_THREADS = [*QT_RUN, "--threads", sys.executable]
CROWD = 60
FEW = 20  # OS threads: the core, and those that look up names


def check_client(name, argument):
    command = [*only_loopback(), *ON_THREADS, APPS / "clients.py", name, argument]
    env = os.environ | {"NO_PROXY": "*", "no_proxy": "*"}
    done = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE, env=env)
    assert (done.returncode, done.stderr) == (0, "")
    assert int(done.stdout) <= FEW


@pytest.mark.parametrize("library", ["requests", "httpx"])
def test_https(library, tmp_path):
    check_client(library, certificate(tmp_path))


def test_redis_py():
    need("redis-server")
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/socket"
        with service("redis-server", "--port", "0", "--unixsocket", path, "--save", "", cwd=folder):
            wait_until(lambda: os.path.exists(path))
            check_client("redis", path)


def test_psycopg():
    found = glob.glob("/usr/lib/postgresql/*/bin")
    need(f"{found[0]}/initdb" if found else "initdb")
    tools = f"{found[0]}/" if found else ""
    user = "postgres" if os.geteuid() == 0 else None  # the server refuses root
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
            os.chmod(folder, 0o755)
        options = {"cwd": folder, "user": user}
        initdb = [f"{tools}initdb", "-U", "postgres", "-A", "trust", "--no-sync", "data"]
        subprocess.run(initdb, check=True, **options)
        with service(f"{tools}postgres", "-D", "data", "-h", "", "-k", folder, **options):
            wait_until(lambda: subprocess.call([f"{tools}pg_isready", "-h", folder]) == 0)
            check_client("psycopg", folder)


@contextlib.contextmanager
def gunicorn(folder, site, *options, tls=False, env=None):
    """Gives the master process, and a function that makes a request."""

    def get(path, argument):
        if tls:
            connection = http.client.HTTPSConnection(*address, timeout=PATIENCE, context=context)
        else:
            connection = http.client.HTTPConnection(*address, timeout=PATIENCE)
        with contextlib.closing(connection):
            connection.request("GET", f"/{path}?x={argument}")
            echo, pid, os_threads = connection.getresponse().read().decode().split()
        assert echo == str(argument)
        return int(pid), int(os_threads)

    if tls:
        options += "--certfile", (path := certificate(folder))
        context = ssl.create_default_context(cafile=path)
    log = folder / "log"
    places = {"HOME": str(folder), "XDG_RUNTIME_DIR": str(folder), "CROWD": str(CROWD)}
    with socket.create_server(("127.0.0.1", 0), backlog=CROWD) as listener:
        address, fd = listener.getsockname(), listener.fileno()
        command = [sys.executable, "-m", "gunicorn", "-k", "qt", "-b", f"fd://{fd}", *options]
        command += ["--error-logfile", log, f"sites:{site}()"]
        env = os.environ | places | (env or {})
        with service(*command, cwd=APPS, env=env, pass_fds=[fd]) as master:
            yield master, get
    assert "ERROR" not in log.read_text() and "Traceback" not in log.read_text()


@pytest.mark.parametrize(
    ("site", "cores", "options"),
    [
        ("on_flask", 1, []),
        ("on_flask", 2, ["--preload"]),
        ("on_django", 1, []),
        ("on_django", 2, []),
    ],
)
def test_gunicorn(site, cores, options, tmp_path):
    env = {"QUICKTHREADS_CORES": str(cores)}
    with (
        gunicorn(tmp_path, site, *options, tls=bool(options), env=env) as (_, get),
        ThreadPoolExecutor(CROWD) as pool,
    ):
        replies = set(pool.map(get, ["meet"] * CROWD, range(CROWD)))
    assert [os_threads for _, os_threads in replies] == [cores]


def test_gunicorn_finishes_requests_at_a_reload_and_a_shutdown(tmp_path):
    def begin(name):
        reply = pool.submit(get, "slow", tmp_path / name)
        wait_until((tmp_path / name).exists)
        return reply

    with ThreadPoolExecutor() as pool:
        with gunicorn(tmp_path, "on_flask") as (master, get):
            reply = begin("before")
            master.send_signal(signal.SIGHUP)
            old, _ = reply.result()
            wait_until(lambda: get("now", 0)[0] != old and not os.path.exists(f"/proc/{old}"))
            reply = begin("after")
        assert reply.result()[0] != old


def test_celery_thread_pool_on_two_workers(tmp_path):
    """A worker takes no more tasks than it has threads, so the crowd needs all of both."""
    need("redis-server")
    port = free_port()
    env = os.environ | {"BROKER": f"redis://127.0.0.1:{port}/0", "PYTHONPATH": str(APPS)}

    def worker(name):
        options = f"-A tasks worker -P threads -c {CROWD // 2} -n {name}@localhost --without-mingle"
        return service(*ON_THREADS, "-m", "celery", *options.split(), cwd=tmp_path, env=env)

    client = f"""if True:
        from tasks import meet
        for result in [meet.delay(number, {CROWD}) for number in range({2 * CROWD})]:
            print(*result.get({PATIENCE}))
    """
    with service(
        "redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", "", cwd=tmp_path
    ):
        wait_until(lambda: is_listening(port))
        with worker("one") as one, worker("two") as two:
            lines = subprocess.check_output([sys.executable, "-c", client], env=env, text=True)
            assert max(len(os.listdir(f"/proc/{each.pid}/task")) for each in (one, two)) <= FEW

    squares, _, processes = zip(*map(str.split, lines.splitlines()), strict=True)
    assert list(map(int, squares)) == [number**2 for number in range(2 * CROWD)]
    assert set(map(int, processes)) == {one.pid, two.pid}


def test_gunicorn_worker_ends_as_any_program(tmp_path):
    with gunicorn(tmp_path, "on_flask") as (_, get):
        get("later", tmp_path / "job")
    assert (tmp_path / "job").read_text() == "pool thread atexit "
