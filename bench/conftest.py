"""Gives each test a Recorder as `bench`, and ends the run with our ratio to each peer."""

import sys
from collections.abc import Iterator
from typing import Any

import pytest
from recorder import Playback, Recorder
from rows import OURS, amount, describe_peers, gather

ENTRIES: list[dict[str, Any]] = []


def pytest_itemcollected(item: pytest.Item) -> None:
    item.add_marker(pytest.mark.benchmark(timer=Playback.read))


@pytest.fixture
def bench(benchmark: Any, pytestconfig: pytest.Config) -> Iterator[Recorder]:
    recorder = Recorder(benchmark, pytestconfig)
    yield recorder
    recorder.finish()
    ENTRIES.extend(entry.stats.as_dict() for entry in recorder.entries if entry.stats)


def pytest_benchmark_update_machine_info(machine_info: dict[str, Any]) -> None:
    machine_info["python_abiflags"] = sys.abiflags


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter: Any) -> None:
    if rows := gather(ENTRIES):
        terminalreporter.section("our best round, each peer's, and our ratio to it")
        width = max(map(len, rows))
        for name, row in rows.items():
            ours = amount(row.figures[OURS], row.unit)
            peers = describe_peers(row, targets=True)
            terminalreporter.line(f"{name:{width}} {ours:>12}  {peers}".rstrip())
