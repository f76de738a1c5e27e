"""A pure-Python pipeline that gets faster with more cores, on a free-threaded CPython.

A reader sends pages to workers, which find the words that are near misses of a query. The main
thread adds up what they find.

Usage: python word_pipeline.py [CORES] [PAGES]
"""

import random
import sys
import time
from collections import Counter

from qt import threads

QUERY = "scheduler"


def read_pages(count: int, pages: threads.Channel[str]) -> None:
    """Stands in for a file or a socket."""
    choose = random.Random(0)
    for _ in range(count):
        pages.send(" ".join("".join(choose.sample(QUERY, 7)) for _ in range(60)))
    pages.close()


def distance(first: str, second: str) -> int:
    """How many edits turn one into the other."""
    row = list(range(len(second) + 1))
    for index, letter in enumerate(first, 1):
        above, row = row, [index]
        for place, other in enumerate(second):
            row.append(min(above[place] + (letter != other), above[place + 1] + 1, row[-1] + 1))
    return row[-1]


def find_near_misses(pages: threads.Channel[str], found: threads.Channel[list[str]]) -> None:
    for page in pages:
        found.send([word for word in page.split() if distance(word, QUERY) <= 4])
        threads.yield_now()  # so that the other stages on this core keep the buffers moving


def work(workers: int, pages: threads.Channel[str], found: threads.Channel[list[str]]) -> None:
    with threads.Group() as group:
        for _ in range(workers):
            group.spawn(find_near_misses, pages, found)
    found.close()


def main(cores: int, count: int) -> Counter[str]:
    # With buffers, one core need not wait for a thread that is queued behind another's work.
    pages, found = threads.Channel[str](64), threads.Channel[list[str]](64)
    totals: Counter[str] = Counter()
    with threads.Group() as group:
        group.spawn(read_pages, count, pages)
        # A thread stays on the core where it starts, so start enough for every core to get some.
        group.spawn(work, 4 * cores, pages, found)
        for words in found:
            totals.update(words)
    return totals


if __name__ == "__main__":
    cores = int(sys.argv[1]) if len(sys.argv) > 1 else 2
    count = int(sys.argv[2]) if len(sys.argv) > 2 else 1000
    start = time.perf_counter()
    totals = threads.run(main, cores, count, cores=cores)
    print(f"{totals.total()} near misses of {len(totals)} kinds")
    print(f"{time.perf_counter() - start:.2f} s on {cores} of the cores")
