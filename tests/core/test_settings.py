"""QUICKTHREADS_CHECK and QUICKTHREADS_GUARD, as people type them."""

import pytest

from tests.support import check_python, run_python

pytestmark = pytest.mark.once


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((t, 1) for t in ["1", "true", "True", " yes ", "ON"]),
        *((t, 0) for t in ["0", "", " ", "off", "False"]),
    ],
)
def test_check(text, expected):
    source = "print(qt.lib.qt_settings_check())"
    assert check_python(source, env={"QUICKTHREADS_CHECK": text}) == f"{expected}\n"


@pytest.mark.parametrize(("text", "kind"), [("mprotect", "MPROTECT"), (" Canary\n", "CANARY")])
def test_guard(text, kind):
    source = f"assert qt.lib.qt_stack_alloc(0).guard == qt.lib.QT_GUARD_{kind}"
    check_python(source, env={"QUICKTHREADS_GUARD": text})


@pytest.mark.parametrize(
    "text",
    ["k", "1e6", "0x10000", "1,000,000", "256 k b", "nan", "65G", "9" * 400, "\udcff", "%s%n"],
    ids=lambda text: ascii(text[:9]),
)
def test_odd_size_is_refused_by_name(text):
    done = run_python("", env={"QUICKTHREADS_STACK_SIZE": text})
    assert done.returncode == 1 and "ValueError: QUICKTHREADS_STACK_SIZE is '" in done.stderr
