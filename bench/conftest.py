"""Prints each of our figures beside its peers from the same run.

A test calls `measure(row, {who: function}, operations)`. `who` is "qt" for us or the peer's name.
A figure that is not a time, or that another process measured, goes through `record`.
"""

import _thread
import json
import math
import operator
import os
import platform
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pytest

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))  # for tests.toolchain

OURS = "qt"


@dataclass
class Row:
    suite: str  # the file that measured it, less its test_ and .py
    unit: str
    target: float | None = None
    figures: dict[str, float] = field(default_factory=dict)

    def ratios(self) -> dict[str, float]:
        """How many times better we are than each peer. More is better for "/s" and "times"."""
        if not (ours := self.figures.get(OURS)):
            return {}
        return {
            peer: ours / theirs if self.unit.endswith(("/s", "times")) else theirs / ours
            for peer, theirs in self.figures.items()
            if peer != OURS
        }


ROWS: dict[str, Row] = {}


def add_figure(
    row: str, who: str, value: float, unit: str = "ns", target: float | None = None
) -> None:
    """`target` is the least ratio that we aim for against the row's first peer."""
    suite = Path(os.environ["PYTEST_CURRENT_TEST"].partition("::")[0]).stem.removeprefix("test_")
    entry = ROWS.setdefault(row, Row(suite, unit))
    entry.target = entry.target or target
    entry.figures[who] = value


@pytest.fixture
def record() -> Callable[..., None]:
    return add_figure


@pytest.fixture
def record_c() -> Callable[..., None]:
    """Builds and runs a program of bench/c, and records its best figure for each row."""
    from tests.toolchain import HOST

    def run(source: str, targets: dict[str, float] | None = None, **options: Any) -> None:
        program = HOST.build(Path(__file__).parent / "c" / source, **options)
        best: dict[tuple[str, str], float] = {}
        for line in HOST.check(program, timeout=600).splitlines():
            row, who, text = line.split("\t")
            best[row, who] = min(float(text), best.get((row, who), math.inf))
        for (row, who), value in best.items():
            add_figure(row, who, value, target=(targets or {}).get(row))

    return run


def call_with_no_frames(calls: Iterator[Callable[[], object]]) -> None:
    """Makes each call from C, at the bottom of a new OS thread.

    From CPython 3.12 greenlet's switch gets slower with each Python frame under it, and pytest has
    about 40. The generator that supplies the calls is suspended while they run, so it adds none.
    """
    done, completed = threading.Event(), []

    def supply() -> Iterator[Callable[[], object]]:
        try:
            yield from calls
            completed.append(True)
        finally:
            done.set()

    # With no GIL, a deque or a list would hold its lock, which each switch would have to give up.
    _thread.start_new_thread(all, (zip(map(operator.call, supply())),))
    done.wait()
    assert completed, "a timed function raised"


@pytest.fixture
def measure() -> Callable[..., None]:
    """Times functions that each do `operations` of the row's work, by their fastest rounds.

    They take turns, and rounds are short, so that all meet the same noise. With `make`, what is
    given is called first on the timing thread, and returns the function.
    """

    def run(
        row: str,
        functions: dict[str, Callable[[], Any]],
        operations: int,
        target: float | None = None,
        rounds: int = 2000,
        make: bool = False,
    ) -> None:
        best = dict.fromkeys(functions, math.inf)

        def turns() -> Iterator[Callable[[], object]]:
            made = {who: given() if make else given for who, given in functions.items()}
            for who, function in [*made.items()] * rounds:
                yield function  # each is timed with caches that it has just warmed
                start = time.perf_counter()
                yield function
                best[who] = min(best[who], time.perf_counter() - start)

        call_with_no_frames(turns())
        for who, seconds in best.items():
            add_figure(row, who, seconds * 1e9 / operations, "ns", target)

    return run


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--figures", metavar="FILE", help="write the figures as JSON, for figures.py")


def pytest_sessionfinish(session: pytest.Session) -> None:
    if path := session.config.getoption("--figures"):
        rows = {name: vars(row) | {"ratios": row.ratios()} for name, row in ROWS.items()}
        Path(path).write_text(
            json.dumps({"python": platform.python_version() + sys.abiflags, "rows": rows})
        )


def pytest_terminal_summary(terminalreporter: Any) -> None:
    terminalreporter.section(f"ours, the peer and the ratio (Python {sys.version.split()[0]})")
    width = max(map(len, ROWS), default=0)
    for name, row in ROWS.items():
        line = f"{name:{width}}"
        if OURS in row.figures:
            line += f" {row.figures[OURS]:12,.2f} {row.unit:5}"
        peers = [who for who in row.figures if who != OURS]
        for peer in peers:
            line += f"  {peer} {row.figures[peer]:,.2f}"
            if ratio := row.ratios().get(peer):
                line += f" = {ratio:.2f}x"
                if row.target and peer == peers[0]:
                    verdict = "met" if ratio >= row.target else "MISSED"
                    line += f" (target {row.target:.3g}x {verdict})"
        terminalreporter.line(line.rstrip())
