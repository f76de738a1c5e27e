"""The echo server and the pipelines."""

import contextlib
import resource
import signal
import socket
import subprocess
import sys

import pytest

from tests.toolchain import ROOT

pytestmark = pytest.mark.once


@pytest.fixture
def many_files():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limits[1], limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_the_echo_server_holds_ten_thousand_connections(many_files):
    def hear_ctrl_c():  # a job that is started in the background ignores it
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [sys.executable, "-Werror", ROOT / "examples" / "echo_server.py"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(subprocess.Popen(command, preexec_fn=hear_ctrl_c, **pipes))
        stack.callback(server.kill)
        address = "127.0.0.1", int(server.stdout.readline())
        clients = [stack.enter_context(socket.socket()) for _ in range(10_000)]
        for client in clients:
            client.settimeout(120)
            client.connect(address)
        for _ in range(2):
            for number, client in enumerate(clients):
                client.sendall(b"%05d" % number)
            assert [int(client.recv(5)) for client in clients] == list(range(10_000))
        server.send_signal(signal.SIGINT)
        assert server.communicate(timeout=120) == (b"", b"") and server.returncode == 0
        assert {client.recv(1) for client in clients} == {b""}


def test_the_pipeline_finds_the_primes():
    command = [sys.executable, ROOT / "examples" / "pipeline" / "pipeline.py", "0", "100000"]
    output = subprocess.check_output(command, text=True, timeout=120)
    assert output == "9592 primes, the last of them 99991\n"


def test_the_word_pipeline_finds_the_same_on_any_number_of_cores():
    def found(cores):
        command = [sys.executable, "-Werror", ROOT / "examples" / "word_pipeline.py", cores, "40"]
        return subprocess.check_output(command, text=True).splitlines()[0]

    assert found("1") == found("2") == found("5") != "0 near misses of 0 kinds"
