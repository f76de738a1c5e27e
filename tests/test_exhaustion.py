"""Running out of memory, mappings, address space and descriptors."""

import itertools

import pytest

from tests.faults import check_scenario
from tests.support import check_python
from tests.toolchain import HOST

pytestmark = pytest.mark.once


@pytest.mark.parametrize("guard", ["auto", "mprotect", "canary"])
@pytest.mark.parametrize("for_good", [0, 1], ids=["once", "for good"])
def test_stack_layer_survives_each_failure(guard, for_good):
    program = HOST.build("exhaustion.c", "faults.c", layers=("arch", "stack"), extra=("-ldl",))
    modes = set()
    for nth in itertools.count(1):
        failures, mode = HOST.check(
            program, nth, for_good, env={"QUICKTHREADS_GUARD": guard}
        ).split()
        modes.add(mode)
        if failures == "0":
            break
    assert nth > 25
    assert len(modes) == 1, "a passing failure chose the guard mode for good"


SCENARIOS = {
    "fibers": """
        def child(value, *, key):
            try:
                return qt.current().parent.switch([value, key]) + 1
            finally:
                qt.current().name = "done"

        def scenario():
            fibers = [qt.Fiber(child, size, "child") for size in (None, 1 << 17) * 2]
            for fiber in fibers:
                assert fiber.switch(1, key=2) == [1, 2]
            assert fibers[0].switch(1000) == 1001
            fibers[1].close()
            try:
                fibers[2].throw(KeyError)
            except KeyError:
                pass
            assert fibers[3].stack.high_water() and fibers[3].context is not None
    """,
    "heirs": """
        import contextvars
        variable = contextvars.ContextVar("variable")
        variable.set(1)

        def scenario():
            parent = qt.Fiber(lambda value: value + variable.get())
            assert qt.Fiber(lambda: 1000, parent=parent).switch() == 1001
    """,
    "operations": """
        def keep(old, box, value):
            box.append(old)
            return value

        def only(box, t, userf):
            qt.QT_BLOCK(keep, box, 1, box.pop())
            qt.QT_ABORT(keep, [], 2, box.pop())

        def cleanup(box, result):
            qt.QT_ABORT(keep, [], result, box.pop())

        def scenario():
            for storage in qt.Stack(), bytearray(128 << 10):
                box = []
                sp = qt.QT_ARGS(qt.QT_SP(storage), box, None, None, only)
                assert qt.QT_BLOCK(keep, box, None, sp) == 1
                assert qt.QT_BLOCK(keep, box, None, box.pop()) == 2
                sp = qt.QT_VARGS(qt.QT_SP(storage), [3, 4], box, None, max, cleanup)
                assert qt.QT_BLOCK(keep, box, None, sp) == 4
    """,
    "C threads": """
        from tests.support import foreign
        c = foreign()
        total = qt.ffi.cast("void *", 28)

        def scenario():
            with qt.Stack() as stack:
                sp = qt.QT_SP(stack)
                sp = qt.QT_VARGS(sp, range(8), 0, None, c.add_eight, c.abort_with_result)
                assert qt.QT_BLOCK(c.requeue, None, None, sp) == total
    """,
    "greenlets": """
        from qt.greenlet import getcurrent, greenlet

        def child(*args, **kwargs):
            return getcurrent().parent.switch(*args, **kwargs)

        def scenario():
            one, two, three = greenlet(child), greenlet(child), greenlet(child)
            assert one.switch(1, key=2) == ((1,), {"key": 2})
            assert two.switch(1, 2) == three.switch(1, 2) == (1, 2)
            assert one.switch(3) == 3
            two.throw()
    """,
    "aio": """
        import types, warnings, qt.aio
        warnings.filterwarnings("ignore", "coroutine .* was never awaited")

        @types.coroutine
        def ask(question):
            return (yield question)

        def scenario():
            coroutine = qt.aio.run_sync(lambda: qt.aio.await_(ask(1)) + qt.aio.await_(ask(2)))
            assert (coroutine.send(None), coroutine.send(10)) == (1, 2)
            coroutine.close()
    """,
    "checking": """
        import qt.guard

        def scenario():
            fiber = qt.Fiber(lambda: qt.current().parent.switch())
            with qt.guard.checking():
                fiber.switch()
                fiber.switch()
    """,
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_binding_survives_each_failure(name):
    """CPython loses an exception if it cannot allocate a frame object for it, as it leaves a frame.

    That is a SystemError, and only the aio scenario has an exception leave several frames.
    """
    errors = "(MemoryError, SystemError)" if name == "aio" else "MemoryError"
    assert check_scenario(SCENARIOS[name], errors=errors) > 5


RUNS = {
    "threads": """
        from qt import threads

        def produce(channel, lock):
            with lock:
                threads.yield_now()
                channel.send([1])

        def main():
            channel, lock = threads.Channel(1), threads.Lock()
            with threads.Group() as group:
                group.spawn(produce, channel, lock)
                group.spawn(produce, channel, lock)
                threads.sleep(1e-6)
                with threads.timeout(60):
                    return channel.recv() + channel.recv()

        def scenario():
            assert threads.run(main) == [1, 1]
    """,
    "sockets": """
        from qt import threads

        def main():
            left, right = threads.Socket.pair()
            with left, right, threads.Group() as group:
                group.spawn(right.sendall, b"x")
                return left.recv(1)

        def scenario():
            assert threads.run(main) == b"x"
    """,
}


@pytest.mark.parametrize("name", RUNS)
def test_run_survives_each_failure(name):
    """If `run` itself has no memory to go on, it abandons its threads, whose objects stay for good.

    The SystemError is CPython's: it loses an exception if it cannot allocate a frame object for it.
    """
    errors = "(MemoryError, ExceptionGroup, SystemError)"
    assert check_scenario(RUNS[name], errors=errors, heap=False) > 5


def test_no_descriptor_is_needed():
    output = check_python("""
        import resource, qt.guard
        resource.setrlimit(resource.RLIMIT_NOFILE, (0, 0))
        fibers = [qt.Fiber(qt.current().switch) for _ in range(300)]
        with qt.guard.checking(), qt.guard.StackGuard(1) as guard:
            print(sum(fiber.switch(1) for fiber in fibers), fibers[0].stack.high_water() > 0)
    """)
    assert output == "300 True\n"


def test_everything_that_maps_is_refused_without_address_space_and_works_afterwards():
    source = """
        import resource, qt.guard
        makers = [
            qt.Stack,
            lambda: qt.Fiber(int).switch(),
            lambda: qt.Fiber(int).stack,
            lambda: qt.guard.StackGuard(1_000_000),
        ]
        with open("/proc/self/statm") as statm:
            used = int(statm.read().split()[0]) * resource.getpagesize()
        for limit in used + (4 << 20), resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_AS, (limit, resource.RLIM_INFINITY))
            for make in makers:
                try:
                    make()
                    print("made")
                except MemoryError as error:
                    print(*str(error).split()[:2])
        print(qt.lib.qt_stack_stats().in_use)
    """
    output = check_python(source)
    assert output == "no memory\n" * 4 + "made\n" * 4 + "0\n"


@pytest.mark.parametrize("for_good", [0, 1], ids=["once", "for good"])
def test_c_scheduler_survives_each_failure(for_good):
    layers = ("arch", "stack", "threads")
    program = HOST.build("threads/exhaustion.c", "faults.c", layers=layers, extra=("-ldl",))
    for nth in itertools.count(1):
        if HOST.check(program, nth, for_good, timeout=20) == "0\n":
            break
    assert nth > 10


def test_threads_without_descriptors_fail_cleanly_and_work_afterwards():
    output = check_python("""
        import errno, os, resource
        from qt import threads

        reader, writer = os.pipe()
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)

        def main():
            threads.sleep(0.001)
            threads.spawn(os.write, writer, b"x")
            threads.wait_readable(reader)
            return os.read(reader, 1) + threads.blocking(bytes, 1)

        before = len(os.listdir("/proc/self/fd"))
        for limit in [*range(writer + 1, writer + 8), soft]:
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
            try:
                print(threads.run(main) == b"x\\0")
            except OSError as error:
                print(errno.errorcode[error.errno])
        print(len(os.listdir("/proc/self/fd")) - before)
    """).split()
    assert output[0] == "EMFILE" and output[-2:] == ["True", "0"]
    assert set(output[:-1]) == {"EMFILE", "True"}
