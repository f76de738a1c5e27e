"""Runs the sides of a benchmark under the same conditions, in this process or in one each."""

import _thread
import contextlib
import operator
import os
import subprocess
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial

Call = Callable[[], object]


def call_with_no_frames(calls: Iterator[Call]) -> None:
    """Makes each call from C, at the bottom of a new OS thread.

    From CPython 3.12 greenlet's switch gets slower with each Python frame under it, and pytest has
    about 40. The generator that supplies the calls is suspended while they run, so it adds none.
    """
    done, completed = threading.Event(), []

    def supply() -> Iterator[Call]:
        try:
            yield from calls
            completed.append(True)
        finally:
            done.set()

    # With no GIL, a deque or a list would hold its lock, which each switch would have to give up.
    _thread.start_new_thread(all, (zip(map(operator.call, supply())),))
    done.wait()
    assert completed, "a timed function raised"


def turn(function: Call) -> Generator[Call, None, int]:
    """Supplies two calls, and returns the nanoseconds of the second. The first warms the caches."""
    yield function
    start = time.perf_counter_ns()
    yield function
    return time.perf_counter_ns() - start


@contextlib.contextmanager
def processes(commands: dict[str, Sequence[object]]) -> Iterator[dict[str, Callable[..., float]]]:
    """Starts programs that print a line when they are ready, and then answer each line with a time.

    Gives a function for each, which sends it a line. They share one CPU, to meet the same noise.
    """

    def ask(process: subprocess.Popen[str], line: str = "") -> float:
        print(line, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        started = {
            who: stack.enter_context(subprocess.Popen(list(map(str, command)), **pipes))
            for who, command in commands.items()
        }
        for who, process in started.items():
            assert process.stdout.readline(), f"{who} did not start"
            for task in os.listdir(f"/proc/{process.pid}/task"):
                with contextlib.suppress(ProcessLookupError):
                    os.sched_setaffinity(int(task), {max(os.sched_getaffinity(0))})
        yield {who: partial(ask, process) for who, process in started.items()}
