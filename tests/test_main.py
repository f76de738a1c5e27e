"""The `python -m qt` dispatcher."""

import platform
import re
import subprocess
import sys
from importlib.metadata import version

from qt.__main__ import _COMMANDS
from tests.toolchain import ROOT


def run(*arguments):
    return subprocess.run([sys.executable, "-m", "qt", *arguments], capture_output=True, text=True)


def test_help_lists_every_command_and_each_has_its_own():
    done = run("--help")
    assert done.returncode == 0
    for name, (_, summary) in _COMMANDS.items():
        assert summary in done.stdout
        assert run(name, "--help").stdout.startswith(f"usage: python -m qt {name}")


def test_info_shows_the_settings_in_force(monkeypatch):
    monkeypatch.setenv("QUICKTHREADS_STACK_SIZE", "256k")
    monkeypatch.setenv("QUICKTHREADS_GUARD", "canary")
    facts = dict(re.split("  +", line) for line in run("info").stdout.splitlines())
    assert facts["CPU back end"] == platform.machine()
    assert facts["stack size"] == "256 KiB"
    assert facts["guard mode"].startswith("canary")


def test_missing_or_unknown_command_is_a_usage_error():
    for arguments, complaint in [((), "commands:"), (("dance",), "invalid choice: 'dance'")]:
        done = run(*arguments)
        assert (done.returncode, done.stdout) == (2, "")
        assert complaint in done.stderr


def test_info_shows_every_variable_that_the_source_reads():
    paths = [*ROOT.glob("qt/**/*.py"), *ROOT.glob("csrc/**/*.c")]
    names = set(re.findall(r"QUICKTHREADS_[A-Z_]+", "".join(path.read_text() for path in paths)))
    assert len(names) > 5 and names <= set(run("info").stdout.split())


def test_version():
    assert run("--version").stdout == f"quickthreads {version('quickthreads')}\n"
