"""eventlet's and SQLAlchemy's own tests, from the sdists that `make compat` downloads."""

import collections
import sys
import tarfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.compat.support import run_on_qt

pytestmark = pytest.mark.once


def unpack(name, folder):
    (archive,) = Path(sys.prefix, "sdists").glob(f"{name}-*.tar.gz")
    with tarfile.open(archive) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(folder)
    return folder / archive.name.removesuffix(".tar.gz")


def run_pytest(folder, *arguments):
    """Returns how many tests had each outcome, and the output."""
    report = folder / "report.xml"
    command = ["-m", "pytest", "-q", f"--junitxml={report}", *arguments]
    done = run_on_qt(*command, cwd=folder, env={"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"})
    assert done.returncode in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED), done.stdout
    outcomes = collections.Counter()
    for case in ElementTree.parse(report).iter("testcase"):
        tags = {child.tag for child in case}
        failed = tags & {"failure", "error"}
        outcomes["failed" if failed else "skipped" if "skipped" in tags else "passed"] += 1
    print(folder.name, dict(outcomes))
    return outcomes, done.stdout


def test_eventlet(tmp_path):
    """Many of its tests time out after a second, so one that fails gets two more tries."""
    folder = unpack("eventlet", tmp_path)
    outcomes, output = run_pytest(folder, "tests")
    passed = outcomes["passed"]
    for _ in range(2):
        if outcomes["failed"]:
            outcomes, output = run_pytest(folder, "--last-failed", "tests")
            passed += outcomes["passed"]
    assert not outcomes["failed"], output
    assert passed >= 620  # the rest need a database server, ZeroMQ or the like


def test_sqlalchemy(tmp_path):
    tests = ["test/base/test_concurrency.py", "test/ext/asyncio"]
    outcomes, output = run_pytest(unpack("sqlalchemy", tmp_path), "--db=aiosqlite", *tests)
    assert not outcomes["failed"], output
    assert outcomes["passed"] >= 300  # the rest need another database
