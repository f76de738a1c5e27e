"""Stops of the world, sections, forks and exits that meet each other. A fault is a crash or a hang,
so each has a process of its own."""

import sys
import textwrap

import pytest

from tests.support import check_python

PRELUDE = """
import collections, gc, os, signal, sys, threading, time, warnings, qt
warnings.simplefilter("ignore", DeprecationWarning)
end = time.monotonic() + 1.5

def busy():
    return time.monotonic() < end

def together(*functions):
    threads = [threading.Thread(target=function) for function in functions]
    for thread in threads: thread.start()
    for thread in threads: thread.join()

def ring():
    caller = qt.current()
    def body():
        while True: caller.switch()
    fiber = qt.Fiber(body)
    fiber.switch()
    return fiber

def toggle_profile(go_on):
    fiber = ring()
    while go_on():
        sys.setprofile(lambda *_: None); fiber.switch()
        sys.setprofile(None); fiber.switch()

def fork_again_and_again(in_child):
    while busy():
        if not (pid := os.fork()):
            signal.alarm(30); in_child(); os._exit(0)
        assert os.waitpid(pid, 0)[1] == 0
"""

RACES = {
    "a deferred finalizer does not run in a stop": """
        class Stops:
            def __del__(self): sys._current_frames()
        def deep(levels, box):
            if levels: return list(map(deep, [levels - 1], [box]))
            box.clear()
            qt.current().parent.switch()
        def other(): pass
        for levels in range(0, 40, 2):
            fiber = qt.Fiber(deep, stack_size=64 << 10)
            qt.Fiber(other).switch()
            try: fiber.switch(levels, [Stops()])
            except RecursionError: break
            gc.collect()
            fiber.close()
    """,
    "a collection drops what another thread made": """
        queue = collections.deque(maxlen=50_000)
        def nothing(): pass
        def produce():
            while busy():
                qt.Fiber(nothing).switch()
                queue.extend([[] for _ in range(200)])
        def consume():
            while busy(): queue.clear()
        def collect():
            while busy(): gc.collect()
        together(produce, consume, consume, collect)
    """,
    "stacks are closed by force": """
        def keep(old, place, _): place.append(old)
        def only(_, caller, function):
            caller.append(mine := [])
            qt.QT_BLOCK(keep, mine, None, caller.pop(0))
        def work():
            while busy():
                stacks = [(qt.Stack(256 << 10), []) for _ in range(8)]
                for stack, place in stacks:
                    sp = qt.QT_ARGS(qt.QT_SP(stack), 0, place, None, only)
                    qt.QT_BLOCK(keep, place, None, sp)
                for stack, _ in stacks: stack.close(force=True)
        together(work, work)
    """,
    "a fork while code is being instrumented": """
        crowd = [ring() for _ in range(3000)]
        threading.Thread(target=toggle_profile, args=[busy]).start()
        fork_again_and_again(crowd[0].switch)
    """,
    "a fork while threads begin to use fibers": """
        def churn():
            while busy(): together(qt.current)
        for _ in range(3): threading.Thread(target=churn).start()
        fork_again_and_again(gc.collect)
    """,
    "an exit while code is being instrumented": """
        from qt.greenlet import getcurrent, greenlet
        exec("class Late:\\n def __del__(self): self.other.switch()", apart := {})
        exec("def body(main): main.switch()", apart)
        sys.late = apart["Late"]()
        sys.late.other = greenlet(apart["body"])
        sys.late.other.switch(getcurrent())
        threading.Thread(target=toggle_profile, args=[lambda: True], daemon=True).start()
        time.sleep(0.05)
    """,
    "a signal during the repr of another thread's sp": """
        box, done = [], threading.Event()
        def own():
            box.append(qt.QT_ARGS(qt.QT_SP(qt.Stack()), 0, 0, None, print))
            done.wait()
            box.clear()
        threading.Thread(target=own).start()
        while not box: time.sleep(0.001)
        signal.signal(signal.SIGALRM, lambda *_: sys._current_frames())
        signal.setitimer(signal.ITIMER_REAL, 0.002, 0.002)
        while busy(): assert "Fiber" in repr(box[0])
        signal.setitimer(signal.ITIMER_REAL, 0)
        done.set()
    """,
}


@pytest.mark.parametrize("race", RACES)
def test_race(race):
    source = textwrap.dedent(RACES[race]) + "print('done')"
    assert check_python(source, prelude=PRELUDE, timeout=60) == "done\n"


@pytest.mark.skipif(sys.version_info < (3, 12), reason="sys.monitoring is new in 3.12")
def test_no_parked_fiber_misses_events_that_another_thread_turns_on():
    source = """
        monitoring, period, returned, missed = sys.monitoring, None, set(), []
        monitoring.use_tool_id(3, "test")
        monitoring.register_callback(3, monitoring.events.PY_RETURN, lambda _, __, v: note(v))

        def note(value):
            if type(value) is object:
                returned.add(value)

        def toggle():
            global period
            while busy():
                monitoring.set_events(3, monitoring.events.PY_RETURN)
                period = object(); time.sleep(0.0005); period = None
                monitoring.set_events(3, 0); time.sleep(0.0002)

        def work():
            back = qt.current().switch
            bodies = [eval("lambda back: back() or object()") for _ in range(40)]
            while busy():
                fibers = [qt.Fiber(body) for body in bodies]
                for fiber in fibers: fiber.switch(back)
                for fiber in fibers:
                    before, value = period, fiber.switch()
                    if before and before is period and value not in returned:
                        missed.append(fiber)
                    returned.discard(value)

        together(toggle, work, work, work)
        print(len(missed))
    """
    assert check_python(source, prelude=PRELUDE, timeout=60) == "0\n"
