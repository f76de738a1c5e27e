"""pdb, cProfile, sys.monitoring, coverage.py and py-spy, on code that switches."""

import cProfile
import json
import pstats
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import qt
from tests.support import pause, started
from tests.toolchain import need

has_monitoring = sys.version_info >= (3, 12)


def python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, timeout=120, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def write(folder, **sources):
    for name, source in sources.items():
        (folder / f"{name}.py").write_text(textwrap.dedent(source).lstrip())


DEBUGGED = """
    import qt

    def worker(value):
        value = qt.current().parent.switch(value + 1)
        return value * 2

    def main():
        fiber = qt.Fiber(worker)
        first = fiber.switch(10)
        second = fiber.switch(first)
        print("result", second)

    main()
"""


def debug(folder, *commands):
    """What pdb prints, and the places where it stops."""
    write(folder, program=DEBUGGED)
    output = python("-m", "pdb", "program.py", cwd=folder, input="\n".join([*commands, "quit\n"]))
    return output, re.findall(r"> \S*program.py(\(\d+\)[\w<>]+)", output)[1:]


def test_pdb_stops_in_a_fiber_and_can_change_its_variables(tmp_path):
    output, stops = debug(tmp_path, "break 5", "continue", "where", "!value = 50", "continue")
    assert stops[:2] == ["(5)worker"] * 2
    assert "(10)main" not in output and "result 100" in output


def test_pdb_next_steps_over_a_switch_and_step_follows_it(tmp_path):
    _, stops = debug(tmp_path, "break 9", "continue", "next", "next")
    assert stops == ["(9)main", "(10)main", "(11)main"]
    _, stops = debug(tmp_path, "break 9", "continue", "step", "step", "step", "step")
    assert stops == ["(9)main", "(3)worker", "(4)worker", "(10)main", "(5)worker"]


def test_cprofile_counts_the_calls_of_every_fiber():
    def leaf():
        pass

    def worker():
        for _ in range(5):
            leaf()
            pause()

    with cProfile.Profile() as profile:
        fibers = [started(worker) for _ in range(3)]
        while not fibers[0].dead:
            for fiber in fibers:
                fiber.switch()
    calls = {name: row[1] for (_, _, name), row in pstats.Stats(profile).stats.items()}
    assert (calls["leaf"], calls["pause"], calls["worker"]) == (15, 15, 3)


@pytest.mark.skipif(not has_monitoring, reason="sys.monitoring is new in 3.12")
def test_monitoring_reaches_a_fiber_that_was_parked_when_it_began():
    def worker():
        pause()
        return 1

    def on_line(code, line):
        if code is worker.__code__:
            seen.append((qt.current(), line - code.co_firstlineno))

    monitoring, tool, seen = sys.monitoring, 4, []
    fiber = started(worker)
    monitoring.use_tool_id(tool, "test")
    try:
        monitoring.register_callback(tool, monitoring.events.LINE, on_line)
        monitoring.set_events(tool, monitoring.events.LINE)
        fiber.switch()
    finally:
        monitoring.set_events(tool, 0)
        monitoring.register_callback(tool, monitoring.events.LINE, None)
        monitoring.free_tool_id(tool)
    assert seen == [(fiber, 2)]


COVERAGE = ["", "branch = true", "core = ctrace", "concurrency = greenlet,thread"]
COVERAGE += ["core = sysmon"] * has_monitoring


def measure_coverage(folder, setting, *prefix):
    """The lines and branches that program.py and worker.py have missed."""
    (folder / ".coveragerc").write_text(f"[run]\nsource = .\n{setting}\n")
    prefix = ["-m", "qt", "run", sys.executable] if "greenlet" in setting else prefix
    python(*prefix, "-m", "coverage", "run", "program.py", cwd=folder)
    files = json.loads(python("-m", "coverage", "json", "-qo", "-", cwd=folder))["files"]
    return {
        name: file["missing_lines"] + file.get("missing_branches", [])
        for name, file in files.items()
    }


@pytest.mark.parametrize("setting", COVERAGE)
def test_coverage_gives_each_line_to_its_own_file(tmp_path, setting):
    write(
        tmp_path,
        worker="""
            import qt
            def work():
                qt.current().parent.switch()
                if qt.current().parent.switch():
                    return "never"
                return "done"
        """,
        program="""
            import qt, worker
            (fiber := qt.Fiber(worker.work)).switch()
            fiber.switch()
            if fiber.switch() != "done":
                print("never")
            assert fiber.dead
        """,
    )
    branches = "branch" in setting
    assert measure_coverage(tmp_path, setting) == {
        "program.py": [5, *[[4, 5]] * branches],
        "worker.py": [5, *[[4, 5]] * branches],
    }


@pytest.mark.parametrize("setting", COVERAGE)
@pytest.mark.parametrize("prefix", [(), ("-m", "qt", "run", "--threads", sys.executable)])
def test_coverage_credits_every_line_through_every_interface(tmp_path, setting, prefix):
    write(
        tmp_path,
        worker="""
            import asyncio, time
            import qt.aio, qt.greenlet, qt.threads
            def produce(emit):
                try:
                    for n in range(2):
                        emit(n)
                        last = n
                finally:
                    last = None
            def wait():
                qt.aio.await_(asyncio.sleep(0))
                return 1
            def pause():
                qt.threads.yield_now()
                return 2
            def bounce():
                qt.greenlet.getcurrent().parent.switch()
                return 3
            def nap():
                for n in qt.iterate(produce):
                    time.sleep(0.001)
                return 4
        """,
        program="""
            import asyncio, sys, threading
            import qt.aio, qt.greenlet, qt.threads, worker
            for n in qt.iterate(worker.produce):
                seen = n
            next(qt.iterate(worker.produce))
            async def tasks():
                await asyncio.gather(qt.aio.run_sync(worker.wait), qt.aio.run_sync(worker.wait))
                return 1
            asyncio.run(tasks())
            def threads():
                other = qt.threads.spawn(worker.pause)
                qt.threads.yield_now()
                return other.join()
            threading.Thread(target=worker.nap).start()
            thread = threading.Thread(target=worker.nap)
            thread.start()
            thread.join()
            threads() if 'qt.threads._patch' in sys.modules else qt.threads.run(threads)
            member = qt.greenlet.greenlet(worker.bounce)
            member.switch()
            member.switch()
            assert member.dead
        """,
    )
    assert measure_coverage(tmp_path, setting, *prefix) == {"program.py": [], "worker.py": []}


def test_coverage_costs_a_switch_neither_its_value_nor_an_interruption(tmp_path):
    write(
        tmp_path,
        program="""
            import sys, qt
            def dive():
                try:
                    return dive()
                except RecursionError:
                    return main.switch()
            def interrupt(frame, event, _):
                if frame.f_code.co_name == "do_nothing":
                    raise KeyboardInterrupt("as a signal handler would")
            try:
                sys.setprofile(interrupt)
                (kept := qt.Fiber(int)).switch()
                for _ in range(1000):
                    pass
            except KeyboardInterrupt as error:
                print(error)
            main, fiber = qt.current(), qt.Fiber(dive)
            fiber.switch()
            print(fiber.switch("value"))
        """,
    )
    (tmp_path / ".coveragerc").write_text("[run]\ncore = ctrace\n")
    printed = python("-m", "coverage", "run", "program.py", cwd=tmp_path)
    assert printed == "as a signal handler would\nvalue\n"


@pytest.mark.once
def test_py_spy_shows_the_running_fiber():
    need(py_spy := Path(sys.executable).with_name("py-spy"))
    source = """
        import ctypes, sys, qt
        ctypes.CDLL(None).prctl(0x59616D61, ctypes.c_long(-1))  # lets a sibling attach under Yama
        def inner():
            print(flush=True)
            sys.stdin.read()
        def outer():
            inner()
        qt.Fiber(outer).switch()
    """
    command = [sys.executable, "-c", textwrap.dedent(source)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as target:
        target.stdout.readline()
        dump = subprocess.check_output([py_spy, "dump", "--json", "--pid", str(target.pid)])
    (thread,) = json.loads(dump)
    assert [frame["name"] for frame in thread["frames"]] == ["inner", "outer"]
