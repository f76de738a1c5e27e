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
    assert check_scenario(SCENARIOS[name]) > 5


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
    output = check_python("""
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
    """)
    assert output == "no memory\n" * 4 + "made\n" * 4 + "0\n"
