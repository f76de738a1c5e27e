"""Python threads feed numbers to C threads through a channel, and collect the primes from another.

    python examples/pipeline/pipeline.py [START STOP]

It builds primes.c with the system's C compiler.
"""

import ctypes
import subprocess
import sys
import tempfile
from pathlib import Path

import qt
from qt import threads

FEEDERS, TESTERS = 2, 4


def build() -> ctypes.CDLL:
    """Linking against get_library() gives the C code the scheduler that Python is using."""
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(__file__).with_name("primes.c"), Path(folder, "primes.so")
        options = ["-O2", "-shared", "-fPIC", f"-I{qt.get_include()}"]
        subprocess.run(["cc", *options, "-o", output, source, threads.get_library()], check=True)
        return ctypes.CDLL(str(output))


def feed(channel: threads.Channel[int], numbers: range) -> None:
    for number in numbers:
        channel.send(number)


def find_primes(library: ctypes.CDLL, numbers: range) -> list[int]:
    candidates: threads.Channel[int] = threads.Channel(256, native=True)
    primes: threads.Channel[int] = threads.Channel(256, native=True)
    both = (ctypes.c_void_p * 2)(candidates.address, primes.address)

    with threads.Group() as everything:
        collector = everything.spawn(sorted, primes)
        with threads.Group() as testers:
            for _ in range(TESTERS):
                testers.spawn_native(library.keep_primes, both)
            with threads.Group() as feeders:
                for offset in range(FEEDERS):
                    feeders.spawn(feed, candidates, numbers[offset::FEEDERS])
            candidates.close()
        primes.close()
    return collector.join()


if __name__ == "__main__":
    start, stop = map(int, sys.argv[1:] or [10**12, 10**12 + 5000])
    found = threads.run(find_primes, build(), range(start, stop))
    print(f"{len(found)} primes, the last of them {found[-1] if found else None}")
