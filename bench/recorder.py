"""Makes a pytest-benchmark entry for each side of a benchmark, with the row as their group.

pytest-benchmark would time all the rounds of one side and then all of the next, under its own
frames, and it cannot time another process. So the rounds are run first, in turns, and each side's
are then played to `benchmark.pedantic` through its timer.
"""

import copy
import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import pytest
from pytest_benchmark.fixture import BenchmarkFixture
from rows import OURS, Target
from turns import Call, call_with_no_frames, turn

from tests.toolchain import HOST

K = TypeVar("K")
T = TypeVar("T")


class Playback:
    """The timer of every benchmark. It stands still, except that `advance` adds a round's time."""

    seconds = 0.0

    @classmethod
    def read(cls) -> float:
        return cls.seconds

    @classmethod
    def reset(cls) -> None:
        cls.seconds = 0.0

    @classmethod
    def advance(cls, nanoseconds: Iterator[float]) -> None:
        cls.seconds += next(nanoseconds) / 1e9


class Recorder:
    """The `bench` fixture. `who` is "qt" for us or the peer's name, and times are nanoseconds."""

    def __init__(self, benchmark: BenchmarkFixture, config: pytest.Config) -> None:
        self.entries: list[BenchmarkFixture] = []
        self._benchmark = benchmark
        self._unused = copy.copy(benchmark)  # a fixture makes only one entry
        self._config = config
        self._figures: list[dict[str, Any]] = []
        self._start = time.perf_counter_ns()

    def rounds(self, count: int) -> range:
        """That many, or just one under --benchmark-disable."""
        return range(1 if self._benchmark.disabled else count)

    def take_turns(self, sides: dict[K, Callable[[], T]], rounds: int) -> dict[K, list[T]]:
        """Calls the sides in turn, and returns the results of each."""
        results = defaultdict(list)
        for _ in self.rounds(rounds):
            for who, side in sides.items():
                results[who].append(side())
        return results

    def measure(
        self,
        row: str,
        functions: dict[str, Callable[[], Any]],
        operations: int,
        target: Target = None,
        make: bool = False,
    ) -> None:
        """Times functions that each do `operations` of the row's work, in turns.

        --benchmark-max-time and --benchmark-min-rounds say for how long. With `make`, what is given
        is called first on the timing thread, and returns the function.
        """
        times = defaultdict(list)
        seconds = float(self._config.getoption("benchmark_max_time"))
        least = self._config.getoption("benchmark_min_rounds")

        def calls() -> Iterator[Call]:
            made = {who: given() if make else given for who, given in functions.items()}
            deadline = time.monotonic() + seconds
            for done in self.rounds(1_000_000):
                if done >= least and time.monotonic() > deadline:
                    break
                for who, function in made.items():
                    times[who].append((yield from turn(function)) / operations)

        call_with_no_frames(calls())
        self.times(row, times, target)

    def times(self, row: str, sides: dict[str, Sequence[float]], target: Target = None) -> None:
        """Records the time for one operation, in each round of each side."""
        for who, rounds in sides.items():
            self._enter(row, who, rounds).extra_info.update(who=who, target=target)

    def figure(self, row: str, who: str, value: float, unit: str, target: Target = None) -> None:
        """Records a figure that is not a time, in the `extra_info` of one of the test's entries."""
        self._figures.append(dict(row=row, who=who, value=value, unit=unit, target=target))

    def lines(self, output: str, targets: Callable[[str], Target] = {}.get) -> None:
        """Records what a program printed: a line of row, who and time for each round."""
        rows = defaultdict(lambda: defaultdict(list))
        for line in output.splitlines():
            row, who, text = line.split("\t")
            rows[row][who].append(float(text))
        for row, sides in rows.items():
            self.times(row, sides, targets(row))

    def c(self, source: str, targets: Callable[[str], Target] = {}.get, **options: Any) -> None:
        """Builds and runs a program of bench/c, and records its lines."""
        program = HOST.build(Path(__file__).parent / "c" / source, **options)
        self.lines(HOST.check(program, timeout=600), targets)

    def finish(self) -> None:
        """Gives each figure to its side's entry. A test that timed nothing gets one for its run."""
        if self._figures and not self.entries:
            elapsed = time.perf_counter_ns() - self._start
            self._enter("Runs that take figures other than times", OURS, [elapsed])
        for figure in self._figures:
            own = (entry for entry in self.entries if entry.params["who"] == figure["who"])
            next(own, self.entries[0]).extra_info.setdefault("figures", []).append(figure)

    def _enter(self, row: str, who: str, rounds: Sequence[float]) -> BenchmarkFixture:
        entry = copy.copy(self._unused) if self.entries else self._benchmark
        entry.name = f"{who} ({self._unused.name})"
        entry.fullname = f"{self._unused.fullname}::{row}::{who}"
        entry.group, entry.param, entry.params, entry.extra_info = row, who, {"who": who}, {}
        times = itertools.cycle(rounds)  # --benchmark-cprofile asks for more
        entry.pedantic(Playback.advance, (times,), setup=Playback.reset, rounds=len(rounds))
        self.entries.append(entry)
        return entry
