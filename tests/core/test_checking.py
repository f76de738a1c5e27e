"""Stacks that are sealed when they park. A damaged fiber stays for good, so each gets a process."""

import ctypes
import gc
import sys
import textwrap

import pytest

import qt
from qt.guard import StackCorruption, StackGuard, checking
from tests.support import check_python, on_thread, pause, started

PRELUDE = """
import contextlib, ctypes, gc, sys, threading
from qt.guard import StackCorruption, checking

def parked(name="victim"):
    def body():
        qt.current().parent.switch()
        print("resumed", name)
    fiber = qt.Fiber(body, name=name, stack_size=64 << 10)
    fiber.switch()
    return fiber

def flip(sp, bit=200):
    ctypes.c_ubyte.from_address(int(sp) + bit // 8).value ^= 1 << bit % 8

def victim_of(action, *args):
    try:
        action(*args)
    except StackCorruption as error:
        return error.victim
"""


def check(source, setting="0"):
    return check_python(PRELUDE + textwrap.dedent(source), env={"QUICKTHREADS_CHECK": setting})


@pytest.mark.parametrize(("setting", "block"), [("1", "contextlib.nullcontext"), ("0", "checking")])
def test_damaged_fiber_is_never_resumed_and_the_process_exits_cleanly(setting, block):
    source = f"""
        with {block}():
            bystander = parked("bystander")
            for name, *args in ["switch"], ["throw", KeyError], ["close"]:
                fiber = parked()
                flip(fiber.sp)
                gc.collect()
                assert fiber.frame is None
                assert victim_of(getattr(fiber, name), *args) is fiber and fiber.dead
            bystander.switch()
        try:
            fiber.switch()
        except StackCorruption as error:
            print(error)
    """
    assert check(source, setting) == (
        "resumed bystander\nthe stack of <Fiber 'victim'> was overwritten while it was parked\n"
    )


def test_every_single_bit_flip_is_caught():
    source = """
        for bit in range(1 << 20):
            fiber = parked()
            top = fiber.stack.base + fiber.stack.size - 1536  # where Python's own frames begin
            if fiber.sp + bit // 8 >= top:
                break
            flip(fiber.sp, bit)
            assert victim_of(fiber.switch) is fiber, bit
        print(bit)
    """
    assert int(check(source, "1")) > 2000


def test_threads_of_the_operations_are_sealed_when_prepared_and_when_parked():
    source = """
        def only(box, t, userf):
            qt.QT_BLOCK(lambda old, *_: old, None, None, box.pop())
            print("resumed")
        for start in False, True:
            box = []
            sp = qt.QT_ARGS(qt.QT_SP(qt.Stack()), box, None, None, only)
            if start:
                sp = qt.QT_BLOCK(lambda old, *_: box.append(old), None, None, sp)
            flip(sp)
            print(victim_of(qt.QT_BLOCK, print, None, None, sp).dead)
    """
    assert check(source, "1") == "True\nTrue\n"


def test_result_for_a_damaged_parent_becomes_an_error_further_up():
    source = """
        parent = parked()
        flip(parent.sp)
        print(victim_of(qt.Fiber(int, parent=parent).switch))
    """
    assert check(source, "1") == "<Fiber 'victim'>\n"


def test_dropping_a_damaged_fiber_reports_it():
    source = """
        sys.unraisablehook = lambda report: print(report.exc_value.victim)
        fiber = parked()
        flip(fiber.sp)
        del fiber
    """
    assert check(source, "1") == "<Fiber 'victim'>\n"


def test_block_covers_earlier_fibers_and_other_threads_and_damage_outlasts_it():
    source = """
        def elsewhere():
            qt.current()
            barrier.wait()
            barrier.wait()
            fiber = parked("elsewhere")
            flip(fiber.sp)
            print(victim_of(fiber.switch))

        barrier = threading.Barrier(2)
        thread = threading.Thread(target=elsewhere)
        thread.start()
        barrier.wait()
        early = parked("early")
        with checking():
            with checking():
                flip(early.sp)
            barrier.wait()
            thread.join()
        print(victim_of(early.switch))
    """
    assert check(source) == "<Fiber 'elsewhere'>\n<Fiber 'early'>\n"


def test_writes_are_allowed_again_after_the_block():
    source = """
        with checking():
            fiber = parked()
        flip(fiber.sp, 0)  # in the parked mark, which a fiber's switch does not read
        fiber.switch()
    """
    assert check(source) == "resumed victim\n"


def test_block_may_begin_while_a_parked_fiber_is_in_the_middle_of_a_collection():
    source = """
        class Cycle:
            def __del__(self):
                if qt.current().parent:
                    qt.current().parent.switch(self.others)

        def collect():
            cycle = Cycle()
            cycle.self, cycle.others = cycle, [[] for _ in range(10)]
            del cycle
            gc.collect()

        gc.disable()
        fiber = qt.Fiber(collect)
        others = fiber.switch()
        with checking():
            others.clear()
            fiber.switch()
        print(fiber.dead)
    """
    assert check(source) == "True\n"


@pytest.mark.leaks
def test_collecting_inspecting_and_tracing_raise_no_alarm():
    def generator():
        try:
            raise KeyError
        except KeyError:
            yield sorted([0], key=pause)

    def tracer(frame, event, arg):
        return tracer

    earlier = sys.gettrace()
    with checking():
        fiber = started(lambda: next(generator()))
        gc.collect()
        on_thread(gc.collect)
        frame = fiber.frame
        while frame:
            frame.f_locals["added"] = frame.f_lineno
            frame.f_trace = tracer
            frame = frame.f_back
        sys.settrace(tracer)
        try:
            started(int)
            fiber.stack.reset_high_water()
            assert fiber.switch(1) == [0]
        finally:
            sys.settrace(earlier)


@pytest.mark.leaks
def test_stack_guard_watches_a_stack_and_keeps_it_open():
    with qt.Stack(64 << 10) as stack, StackGuard(1) as guard:
        top = stack.base + stack.size
        guard.create("a", stack, top - 64)
        guard.check()
        ctypes.memset(top - 1, 1, 1)
        with pytest.raises(StackCorruption, match="'a'"):
            guard.check()
        with pytest.raises(BufferError):
            stack.close()
        assert memoryview(stack).readonly
    with pytest.raises(ValueError, match="closed"):
        memoryview(stack)


def test_damaged_thread_fails_and_the_others_go_on():
    source = """
        from qt import threads

        def sleeper(fibers):
            fibers.append(qt.current())
            threads.sleep(0.001)
            print("resumed")

        def main():
            fibers = []
            thread = threads.spawn(sleeper, fibers)
            threads.yield_now()
            flip(fibers[0].sp)
            return victim_of(thread.join) is fibers[0]

        print(threads.run(main))
    """
    assert check(source, "1") == "True\n"


@pytest.mark.parametrize(
    "then", ["pass", "threads.sleep(3600)", "threads.spawn_native(ctypes.CDLL(None).labs).join()"]
)
def test_run_whose_caller_is_damaged_unwinds_and_tells_the_callers_parent(then):
    source = f"""
        from qt import threads

        def bystander():
            try:
                threads.sleep(3600)
            finally:
                threads.sleep(0.001)
                print("unwound")

        def main():
            threads.spawn(bystander)
            threads.yield_now()
            flip(caller.sp)
            {then}

        caller = qt.Fiber(threads.run)
        assert victim_of(caller.switch, main) is caller
        print(threads.run(len, "abc"))
    """
    assert check(source, "1") == "unwound\n3\n"


def test_run_on_a_buffer_survives_a_write_to_it():
    source = """
        import mmap
        from qt import threads

        buffer = mmap.mmap(-1, 1 << 20)
        def spoil():
            buffer[-8] ^= 1
        sp = qt.QT_ARGS(qt.QT_SP(buffer, len(buffer)), 0, 0, 0, lambda *_: threads.run(spoil))
        print(victim_of(qt.QT_BLOCK, lambda *_: None, 0, 0, sp).dead)
    """
    assert check(source) == "True\n"


@pytest.mark.parametrize("target", ["loop", "waiting"])
def test_switch_out_of_turn_with_no_way_back_fails_only_that_thread(target):
    source = f"""
        from qt import threads

        def stray(target):
            root = qt.current()
            qt.Fiber(lambda: (flip(root.sp), target.switch())).switch()

        def main(loop):
            waiting = qt.current()
            return victim_of(threads.spawn(stray, {target}, name="stray").join).name

        print(threads.run(main, qt.current()))
    """
    assert check(source, "1") == "stray\n"
