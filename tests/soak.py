"""python -m tests.soak [--patched] [SECONDS]: a mixed load, under which nothing may grow."""

import asyncio
import contextlib
import gc
import os
import queue
import random
import signal
import socket
import sys
import threading
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import qt
from qt import aio, greenlet, threads
from tests.support import clear_caches, foreign, pause, started
from tests.thread_world import STEPS, ThreadWorld, libc
from tests.world import OPERATIONS, PLACES, World

PATCHED = "--patched" in sys.argv
SAMPLES = 20
SLACK = {"KiB resident": 4096, "Python blocks": 200, "mappings": 24, "descriptors": 0}
counts = Counter()


def descend(depth):
    return next(map(descend, [depth - 1])) if depth else pause(depth)


def fibers(choose):
    """Some are finished, some closed, and the rest left for whoever finds them."""
    sizes = None, 256 << 10, 1 << 20
    parked = [started(descend, choose(60), stack_size=sizes[choose(3)]) for _ in range(choose(200))]
    for fiber in parked[::3]:
        assert fiber.switch(7) == 7
    for fiber in parked[1::3]:
        fiber.close()
    parked.append(parked)
    return parked


def greenlets(choose):
    def accumulate(total):
        while True:
            total += greenlet.getcurrent().parent.switch(total)

    for one in [greenlet.greenlet(accumulate) for _ in range(choose(100))]:
        assert (one.switch(1), one.switch(2)) == (1, 3)
    assert asyncio.run(aio.run_sync(lambda: aio.await_(asyncio.sleep(0, 5)))) == 5


def echo(choose):
    def serve(listener):
        with listener.accept()[0] as connection:
            connection.sendall(connection.recv(16))

    def call(address):
        with threads.Socket() as connection:
            connection.connect(address)
            connection.sendall(b"x")
            assert connection.recv(16) == b"x"

    def main():
        with (
            threads.Socket.wrap(socket.create_server(("127.0.0.1", 0))) as listener,
            threads.Group() as group,
        ):
            for _ in range(choose(4)):
                group.spawn(serve, listener)
                group.spawn(call, listener.getsockname())
            for number in range(choose(50)):
                group.spawn_native(libc.labs, number)
            group.spawn(threads.sleep, 0.001, bound=True)
            group.spawn(threads.blocking, time.sleep, 0.001)

    threads.run(main, cores=1 + choose(3))


def ordinary_threads(choose):
    def relay(number):
        local.number = number
        near, far = socket.socketpair()
        with near, far, near.makefile("rb") as reader:
            threading.Timer(0.0001, far.sendall, [b"x\n"]).start()
            assert reader.readline() == b"x\n"
            time.sleep(0.0001)
        results.put(local.number)

    def main():
        with ThreadPoolExecutor(1 + choose(20)) as pool:
            list(pool.map(relay, numbers))
        assert sorted(results.get() for _ in numbers) == list(numbers)

    local, results, numbers = threading.local(), queue.Queue(), range(choose(30))
    threads.run(main, cores=1 + choose(3))


def everything(seed):
    choose = random.Random(seed).randrange
    parked = fibers(choose)
    greenlets(choose)
    echo(choose)
    if PATCHED:
        ordinary_threads(choose)
    return parked


def random_programs(generator):
    def operands():
        return generator.randrange(12), generator.randrange(12)

    world = World()
    places = generator.choices(list(PLACES), k=40)
    world.run([(generator.choice(list(OPERATIONS)), place, *operands()) for place in places])
    world.close()
    world = ThreadWorld()
    scripts = [[(s, *operands()) for s in generator.choices(list(STEPS), k=6)] for _ in range(8)]
    signal.setitimer(signal.ITIMER_REAL, 0)  # while a handler may run, nothing is a deadlock
    world.run(scripts, generator.randrange(100))
    world.close()


def fork(seed):
    parked = started(descend, 5)
    if pid := os.fork():
        assert os.waitpid(pid, 0)[1] == 0
        return
    try:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(60)
        assert parked.switch(3) == 3
        everything(seed)
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)
    os._exit(0)


def on_signal(number, frame):
    counts["signals"] += 1
    with contextlib.suppress(qt.SwitchError):  # in a helper
        qt.Fiber(int).switch()


def one_round(seed):
    signal.setitimer(signal.ITIMER_REAL, 0.003, 0.003)
    with ThreadPoolExecutor(3) as pool:
        others = pool.map(everything, range(seed, seed + 3))
        everything(seed)
        qt.Fiber(fork).switch(seed)
        list(others)
    gc.collect()
    random_programs(random.Random(seed))
    counts["rounds"] += 1


def sample():
    clear_caches()
    qt.lib.qt_stack_release_idle()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return {
        "KiB resident": pages * os.sysconf("SC_PAGESIZE") >> 10,
        "Python blocks": sys.getallocatedblocks(),
        "mappings": len(Path("/proc/self/maps").read_text().splitlines()),
        "descriptors": len(os.listdir("/proc/self/fd")),
    }


def prepare():
    warnings.filterwarnings("ignore", ".*use of fork")
    if PATCHED:
        threads.patch()
    foreign()
    gc.collect()
    gc.freeze()
    signal.signal(signal.SIGALRM, on_signal)


def main(seconds=600):
    prepare()
    start, samples = time.monotonic(), []
    while len(samples) < SAMPLES:
        one_round(counts["rounds"])
        if time.monotonic() - start >= seconds * (len(samples) + 1) / SAMPLES:
            samples.append(sample())
            print(dict(counts), samples[-1], flush=True)
    assert (qt.fibers(), threading.active_count()) == ([qt.current()], 1)

    # Caches fill during the first quarter. What leaks is higher all through the last.
    quarter = SAMPLES // 4
    for name, slack in SLACK.items():
        early = max(each[name] for each in samples[quarter : 2 * quarter])
        late = min(each[name] for each in samples[-quarter:])
        assert late <= early + slack, f"{name} grew from {early} to {late}"
    print("flat")


if __name__ == "__main__":
    main(*map(float, sys.argv[1 + PATCHED :]))
