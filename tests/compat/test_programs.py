"""Unmodified programs that stand on greenlet, and Cython against our own capsule."""

import contextlib
import http.client
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.compat.support import (
    HERE,
    PATIENCE,
    QT_RUN,
    check_on_qt,
    free_port,
    is_listening,
    service,
    wait_until,
)
from tests.toolchain import need

pytestmark = pytest.mark.once
APPS = HERE / "apps"


def test_sqlalchemy_orm_on_aiosqlite(tmp_path):
    assert check_on_qt(APPS / "orm.py", cwd=tmp_path) == "qt.greenlet\n"


def test_gunicorn_gevent_workers_under_load(tmp_path):
    clients, requests = 50, 100

    def client(number):
        connection = http.client.HTTPConnection(*listener.getsockname(), timeout=PATIENCE)
        with contextlib.closing(connection):
            for request in range(requests):
                connection.request("GET", f"/{number}/{request}")
                path, *rest = connection.getresponse().read().decode().split()
                assert path == f"/{number}/{request}"
                replies.append(rest)

    replies, log = [], tmp_path / "log"
    with socket.create_server(("127.0.0.1", 0), backlog=clients) as listener:
        options = f"-k gevent -w 2 --keep-alive {PATIENCE} -b fd://{listener.fileno()}".split()
        gunicorn = [sys.executable, "-m", "gunicorn", *options, "--error-logfile", log]
        env = os.environ | {"HOME": str(tmp_path), "XDG_RUNTIME_DIR": str(tmp_path)}
        with (
            service(
                *QT_RUN,
                *gunicorn,
                "web:application",
                cwd=APPS,
                env=env,
                pass_fds=[listener.fileno()],
            ),
            ThreadPoolExecutor(clients) as pool,
        ):
            list(pool.map(client, range(clients)))

    assert len(replies) == clients * requests
    assert {module for module, _, _ in replies} == {"qt.greenlet"}
    assert max(int(at_once) for _, _, at_once in replies) > 1
    assert log.read_text().count("Booting worker") == 2 and "ERROR" not in log.read_text()


def test_celery_gevent_pool_on_two_workers(tmp_path):
    """A worker takes no more tasks than it has greenlets, so the crowd needs all of both."""
    need("redis-server")
    greenlets, port = 10, free_port()
    crowd = 2 * greenlets
    env = {"BROKER": f"redis://127.0.0.1:{port}/0", "PYTHONPATH": str(APPS)}

    def worker(name):
        options = f"-A tasks worker -P gevent -c {greenlets} -n {name}@localhost --without-mingle"
        command = [*QT_RUN, sys.executable, "-m", "celery", *options.split()]
        return service(*command, cwd=tmp_path, env=os.environ | env)

    client = f"""if True:
        from tasks import meet
        for result in [meet.delay(number, {crowd}) for number in range({5 * crowd})]:
            print(*result.get({PATIENCE}))
    """
    redis = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    with service(*redis, cwd=tmp_path):
        wait_until(lambda: is_listening(port))
        with worker("one") as one, worker("two") as two:
            lines = check_on_qt("-c", client, cwd=tmp_path, env=env, offline=False).splitlines()

    squares, modules, processes = zip(*map(str.split, lines), strict=True)
    assert list(map(int, squares)) == [number**2 for number in range(5 * crowd)]
    assert set(modules) == {"qt.greenlet"}
    assert set(map(int, processes)) == {one.pid, two.pid}


def test_cython_extension_switches_fibers(tmp_path):
    (tmp_path / "counter.pyx").write_text("""
from cpython.object cimport PyObject
from qt_python cimport QT_FIBER_DEAD, qt_python_api_t, qt_python_import

cdef const qt_python_api_t *qt = qt_python_import()

def count(limit):
    for number in range(limit):
        value = str(number)
        qt.switch_to_parent(<PyObject *>value)

def first(limit, wanted):
    fiber = qt.create(lambda: count(limit), 0)
    found = [qt.switch_to(fiber, NULL) for _ in range(wanted)]
    qt.close(fiber)
    return found, qt.state(fiber) == QT_FIBER_DEAD
""")
    (tmp_path / "setup.py").write_text("""
import qt
from Cython.Build import cythonize
from setuptools import Extension, setup

extension = Extension("counter", ["counter.pyx"], include_dirs=[qt.get_include()])
setup(ext_modules=cythonize([extension], include_path=[qt.get_include()]))
""")
    subprocess.run([sys.executable, "setup.py", "build_ext", "-i"], cwd=tmp_path, check=True)
    source = "import counter; print(counter.first(10, 3))"
    assert check_on_qt("-c", source, cwd=tmp_path) == "(['0', '1', '2'], True)\n"


def test_gevent_socket_closed_while_it_is_polled(tmp_path):
    """In place of the test of gevent's that does this with a host on the internet."""
    source = """if True:
        import gevent, pytest
        from gevent import socket

        with socket.create_server(("127.0.0.1", 0)) as server, socket.socket() as client:
            client.connect(server.getsockname())
            with gevent.get_hub().loop.timer(0) as timer, pytest.raises(OSError):
                timer.start(client.close)
                client.recv(1)
        gevent.sleep(0)
    """
    check_on_qt("-c", source, cwd=tmp_path)
