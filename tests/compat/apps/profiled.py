"""Has workers of one kind allocate in turn under memray, and prints the stack of each allocation.

Usage: python profiled.py KIND WHEN [native]

KIND is a function below. WHEN is "early" if its modules are to be imported before memray's, and
"late" if only once memray is tracking.
"""

import asyncio
import contextlib
import importlib
import json
import sys
import threading

SIZE = 3_000_000
kept = []


def allocate(number):
    kept.append(bytearray(SIZE + 1000 * number))


def first(pause):
    pause()
    allocate(1)
    pause()


def second(pause):
    pause()
    kept.append(bytearray(SIZE + 2000))  # with no call between the switch and the allocation
    pause()


def take_turns(make, pause):
    workers = [make(first), make(second)]
    for _ in range(3):
        for worker in workers:
            worker.switch(pause)


def greenlets():
    import greenlet

    assert greenlet.__name__ == "qt.greenlet"
    take_turns(greenlet.greenlet, greenlet.getcurrent().switch)


def traced_greenlets():
    """As with gevent's monitor, whose callback calls the one that it found."""
    import greenlet

    previous = greenlet.settrace(lambda *event: previous and previous(*event))
    greenlets()


def fibers():
    import qt

    take_turns(qt.Fiber, qt.current().switch)


def fibers_on_another_thread():
    thread = threading.Thread(target=fibers)
    thread.start()
    thread.join()


def aio():
    from qt.aio import await_, run_sync

    def pause():
        await_(asyncio.sleep(0))

    async def both():
        await asyncio.gather(run_sync(first, pause), run_sync(second, pause))

    asyncio.run(both())


def threads():
    from qt import threads

    def both():
        for thread in [threads.spawn(work, lambda: threads.sleep(0)) for work in (first, second)]:
            thread.join()

    threads.run(both)


def main(kind, when, *options):
    native = "native" in options
    if when == "early":
        importlib.import_module("greenlet" if "greenlets" in kind else "qt")
    import memray

    with memray.Tracker("out.bin", native_traces=native, trace_python_allocators=native):
        globals()[kind]()
        allocate(3)
    with contextlib.closing(memray.FileReader("out.bin")) as reader:
        stacks = {
            (record.size - SIZE) // 1000: [name for name, _, _ in record.stack_trace()]
            for record in reader.get_allocation_records()
            if SIZE < record.size < SIZE + 4000
        }
    print(json.dumps([stacks[number] for number in (1, 2, 3)]))


main(*sys.argv[1:])
