"""waves.py WHO COUNT: waves in which all start, park and then end, in a process of its own.

For each line of input it runs a wave, and prints the nanoseconds for each member. For the line
"fork" it prints those of a fork, with a wave parked.
"""

import os
import sys
import time
from functools import partial


def switching(new, current):
    def wave(count, meanwhile=int):
        def body():
            back.switch()

        back = current()
        members = [new(body) for _ in range(count)]
        for member in members:
            member.switch()
        meanwhile()
        for member in members:
            member.switch()

    return wave


def fibers():
    import qt

    return switching(qt.Fiber, qt.current)


def stand_in():
    import qt.greenlet

    return switching(qt.greenlet.greenlet, qt.greenlet.getcurrent)


def greenlet():
    import greenlet

    return switching(greenlet.greenlet, greenlet.getcurrent)


def threads():
    from qt import threads

    def wave(count):
        def body():
            event.wait()

        event = threads.Event()
        for _ in range(count):
            threads.spawn(body)
        threads.yield_now()
        event.set()
        threads.yield_now()

    return wave


def runs_of_threads():
    from qt.threads import run

    return partial(run, threads())


def runloom():
    """Closing a channel is its fastest way to wake many."""
    import runloom_c

    def main(count):
        def body():
            event.recv()

        event = runloom_c.Chan()
        for _ in range(count):
            runloom_c.fiber(body)
        runloom_c.sched_yield()
        event.close()

    def wave(count):
        runloom_c.fiber(lambda: main(count))
        runloom_c.run()

    return wave


def tasks(new_loop):
    """Awaiting a future that all share is faster than an Event, and gather would be slower."""
    import asyncio

    async def main(count):
        async def body():
            await event

        event = loop.create_future()
        members = [loop.create_task(body()) for _ in range(count)]
        await asyncio.sleep(0)
        event.set_result(None)
        await members[-1]

    loop = new_loop()
    return lambda count: loop.run_until_complete(main(count))


def uvloop():
    import uvloop

    return tasks(uvloop.new_event_loop)


def asyncio():
    import asyncio

    return tasks(asyncio.new_event_loop)


def time_fork():
    start = time.perf_counter_ns()
    if not os.fork():
        os._exit(0)
    print(time.perf_counter_ns() - start, flush=True)
    os.wait()


def serve(wave, count):
    print("ready", flush=True)
    for line in sys.stdin:
        if line.strip() == "fork":
            wave(count, time_fork)
            continue
        start = time.perf_counter_ns()
        wave(count)
        print((time.perf_counter_ns() - start) / count, flush=True)


if __name__ == "__main__":
    main = partial(serve, globals()[sys.argv[1]](), int(sys.argv[2]))
    if sys.argv[1] == "threads":  # one run for all the waves, as there is one loop for uvloop's
        from qt.threads import run

        run(main)
    else:
        main()
