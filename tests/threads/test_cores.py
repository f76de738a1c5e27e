"""threads.run on several cores. With the GIL they take turns, and all of this holds the same."""

import contextlib
import contextvars
import gc
import io
import os
import random
import textwrap
import threading
import time
from collections import Counter

import pytest

import qt
from qt import services, threads
from tests.support import outcome, unraisable
from tests.threads.support import asleep, c_functions, check_script

ELSEWHERE = """
def elsewhere(fn, *args, **options):
    '''Holds this core up until another has taken the thread.'''
    thread = threads.spawn(fn, *args, **options)
    while thread.core is None:
        time.sleep(0.0005)
    return thread
"""
exec(ELSEWHERE, scope := {"threads": threads, "time": time})
elsewhere = scope["elsewhere"]


def on_two_cores(test):
    def wrapper():
        threads.run(test, cores=2)

    return pytest.mark.leaks(wrapper)


def check_on_cores(source, **options):
    return check_script(ELSEWHERE + textwrap.dedent(source), **options)


def test_default_is_one_core_and_none_is_every_usable_cpu():
    def count():
        return 1 + sum(thread.name.startswith("qt-core") for thread in threading.enumerate())

    assert threads.run(count) == 1
    assert threads.run(count, cores=5) == 5
    assert 1 <= threads.run(count, cores=None) <= len(os.sched_getaffinity(0))
    assert count() == 1


@pytest.mark.parametrize(
    ("cores", "error"), [(0, ValueError), (10**9, ValueError), (1.5, TypeError)]
)
def test_bad_number_of_cores_is_refused(cores, error):
    with pytest.raises(error):
        threads.run(int, cores=cores)


def test_calls_that_block_an_os_thread_run_side_by_side():
    barrier = threading.Barrier(4)

    def main():
        return {t.join() for t in [threads.spawn(barrier.wait, 30) for _ in range(4)]}

    assert threads.run(main, cores=4) == {0, 1, 2, 3}


@on_two_cores
def test_thread_stays_on_the_os_thread_that_it_started_on():
    def visit():
        seen = set()
        for _ in range(20):
            seen.add((threading.get_ident(), threads.current().core))
            threads.sleep(0.0001)
        return seen

    places = [t.join() for t in [elsewhere(visit), *(threads.spawn(visit) for _ in range(20))]]
    assert {len(seen) for seen in places} == {1}
    assert {core for seen in places for _, core in seen} <= {0, 1}
    assert places[0] != {(threading.get_ident(), 0)}


def test_connections_that_come_one_by_one_are_shared_out():
    def main():
        done = threads.Event()
        handlers = [asleep(threads.spawn(done.wait)) for _ in range(40)]
        done.set()
        return Counter(handler.core for handler in handlers)

    assert min(threads.run(main, cores=2).get(core, 0) for core in (0, 1)) >= 10


@on_two_cores
def test_idle_core_takes_the_threads_of_a_busy_one_but_not_those_that_stay():
    staying = threads.spawn(int, stay=True)
    waiting = [elsewhere(threads.sleep, 60, daemon=True) for _ in range(10)]
    assert ({thread.core for thread in waiting}, staying.core) == ({1}, None)
    assert (staying.join(), staying.core) == (0, 0)
    assert (
        elsewhere(lambda: threads.spawn(lambda: threads.current().core, stay=True).join()).join()
        == 1
    )


@on_two_cores
def test_idle_cores_sleep():
    def switches():
        with open(f"/proc/self/task/{task}/status") as status:
            return sum(int(line.split()[1]) for line in status if "ctxt_switches" in line)

    task = elsewhere(threading.get_native_id).join()
    threads.sleep(0.05)
    before = switches()
    threads.sleep(0.3)
    assert switches() - before <= 2


@on_two_cores
def test_priorities_order_the_threads_of_one_core():
    log, release = [], threading.Event()
    other = elsewhere(release.wait)
    spawned = [threads.spawn(log.append, p, priority=p, stay=True) for p in (-1, 5, 0)]
    for thread in spawned:
        thread.join()
    release.set()
    assert other.join() and log == [5, 0, -1]


@on_two_cores
def test_new_thread_has_its_spawner_s_context():
    variable = contextvars.ContextVar("variable")
    variable.set(7)
    assert elsewhere(variable.get).join() == 7


@on_two_cores
def test_locks_exclude_threads_of_other_cores():
    def add(lock, box):
        for step in range(2000):
            with lock:
                value = box[0]
                if step % 50 == 0:
                    threads.yield_now()
                box[0] = value + 1

    for lock in threads.Lock(), threads.RLock(), threads.Condition(), threads.Semaphore():
        box = [0]
        with threads.Group() as group:
            other = elsewhere(add, lock, box)
            group.spawn(add, lock, box, stay=True)
        other.join()
        assert box == [4000]


@on_two_cores
def test_socket_is_shared_between_cores_and_closing_wakes_the_other():
    left, right = threads.Socket.pair()
    with left, right:
        reader = asleep(elsewhere(right.recv, 10))
        left.sendall(b"first")
        assert reader.join() == b"first"
        left.sendall(b"second")
        assert right.recv(10) == b"second"
        reader = asleep(elsewhere(outcome, right.recv, 10))
        right.close()
        assert reader.join() is OSError


@on_two_cores
def test_failure_on_another_core_cancels_the_group():
    def fail():
        threads.sleep(0.002)
        raise KeyError

    def spawn_failure(group):
        group.spawn(fail, stay=True)

    with pytest.raises(ExceptionGroup) as caught, threads.Group() as group:
        sleeper = group.spawn(threads.sleep, 60)
        elsewhere(spawn_failure, group)
        threads.sleep(60)
    assert [type(error) for error in caught.value.exceptions] == [KeyError]
    assert outcome(sleeper.join) is threads.Cancelled


def test_failure_that_nobody_joins_is_reported_once():
    with unraisable() as messages:
        kept = threads.run(lambda: elsewhere(int, "no number"), cores=2)
        del kept
        gc.collect()
    assert len(messages) == 1 and "no number" in messages[0]


def test_other_core_spawns_c_threads_bound_threads_and_blocking_calls():
    def work():
        bound = threads.spawn(lambda: threads.spawn(abs, -3).join(), bound=True)
        return (
            threads.spawn_native(c_functions().twice, 21).join(),
            bound.join(),
            threads.blocking(abs, -5),
        )

    assert threads.run(lambda: elsewhere(work).join(), cores=2) == (42, 3, 5)


@on_two_cores
def test_proposals_are_atomic_between_cores():
    def move(proposal):
        proposal.write(left, proposal.read(left) - 1)
        proposal.write(right, proposal.read(right) + 1)

    def work():
        for _ in range(5000):
            services.atomically(move)

    left, right = services.Cell(0), services.Cell(0)
    other = elsewhere(work)
    work()
    other.join()
    assert (left.value, right.value) == (-10_000, 10_000)


@on_two_cores
def test_dump_shows_the_threads_of_every_core():
    def far_away():
        threads.sleep(60)

    asleep(elsewhere(far_away, name="far", daemon=True))
    qt.dump(text := io.StringIO())
    after_heading = text.getvalue().partition("Fibers of thread 'qt-core-1'")[2]
    assert "<Fiber 'far'> parked" in after_heading and "in far_away" in after_heading


def test_deadlock_between_cores_is_reported_and_unwound():
    output = check_on_cores("""
        def take(first, second, both):
            with first:
                both.wait()
                try:
                    second.acquire()
                finally:
                    print("unwound")

        def main():
            a, b, both = threads.Lock(), threads.Lock(), threading.Barrier(2)
            elsewhere(take, a, b, both, name="far")
            take(b, a, both)

        try:
            threads.run(main, cores=3)
        except threads.Deadlock as deadlock:
            print(deadlock)
    """)
    assert output.count("unwound") == 2
    assert "held by <Thread 'far'>" in output and "held by <Thread 'main'>" in output


def test_core_that_computes_or_has_a_timer_is_no_deadlock():
    check_on_cores("""
        def compute():
            end = time.monotonic() + 0.1
            while time.monotonic() < end:
                pass
            threads.sleep(0.1)

        threads.run(lambda: elsewhere(compute).join(), cores=2)
    """)


@pytest.mark.parametrize(
    ("work", "unwinds"),
    [("threads.sleep(60)", True), ("while True: pass", True), ("time.sleep(60)", False)],
)
def test_ctrl_c_ends_a_run_whatever_another_core_is_doing(work, unwinds):
    source = f"""
        def work():
            try:
                started.set()
                {work}
            finally:
                print("unwound")

        def main():
            thread = elsewhere(work)
            started.wait()
            os.kill(os.getpid(), signal.SIGINT)
            thread.join()

        started = threads.Event()
        try:
            threads.run(main, cores=2)
        except KeyboardInterrupt:
            print("interrupted")
    """
    assert check_on_cores(source, timeout=30).split() == ["unwound"] * unwinds + ["interrupted"]


@pytest.mark.parametrize("where", ["elsewhere", "lambda fn: threads.spawn(fn, stay=True)"])
def test_child_of_a_fork_has_the_forking_thread_on_one_core(where):
    source = f"""
        def fork():
            if pid := os.fork():
                return os.waitpid(pid, 0)[1]
            cores = {{threads.spawn(threading.get_ident).join() for _ in range(20)}}
            threads.sleep(0.001)
            print(cores == {{threading.get_ident()}}, sleeper.state, flush=True)

        def main():
            global sleeper
            sleeper = elsewhere(threads.sleep, 60, daemon=True)
            return ({where})(fork).join()

        parent = os.getpid()
        try:
            print(threads.run(main, cores=2))
        except RuntimeError:
            assert os.getpid() != parent
    """
    assert check_on_cores(source, options=["-W", "ignore"]).split() == ["True", "zombie", "0"]


def test_core_that_cannot_open_fails_the_run_and_leaves_none_behind():
    check_on_cores("""
        import resource
        resource.setrlimit(resource.RLIMIT_NOFILE, (20, 20))
        try:
            threads.run(sys.exit, 3, cores=20)
        except OSError:
            assert threading.active_count() == 1
            assert threads.run(abs, -1, cores=2) == 1
        else:
            sys.exit(1)
    """)


def exchange(messages, cores):
    """Senders and receivers are cancelled all the time, and each cancellation must arrive once."""
    channels = [threads.Channel(), threads.Channel(8)]
    pairs, stop = 4, threads.Event()

    def persist(counts, function, *args):
        while True:
            try:
                return function(*args)
            except threads.Cancelled:
                counts["cancelled"] += 1
                acknowledged.release()

    def send(first):
        counts = Counter()
        ready.release()
        for number in range(first, messages, pairs):
            if number % 100 == first:  # or one core could send it all while the canceller's waits
                persist(counts, permits.acquire)
            persist(counts, channels[number // pairs % 2].send, [number])
        finished.release()
        persist(counts, stop.wait)
        return counts["cancelled"], []

    def receive():
        counts, numbers = Counter(), []
        ready.release()
        with contextlib.suppress(threads.ChannelClosed):
            while True:
                numbers += persist(counts, threads.select, *channels)[1]
        return counts["cancelled"], numbers

    def cancel(workers):
        count, choose = 0, random.Random(1)
        while finished.value < pairs or any(map(len, channels)):
            choose.choice(workers).cancel()
            acknowledged.acquire()
            permits.release()
            count += 1
        return count

    def collect():
        while not stop.wait(0.02):
            gc.collect()

    def main():
        workers = [threads.spawn(send, n) for n in range(pairs)]
        workers += [elsewhere(receive), *(threads.spawn(receive) for _ in range(pairs - 1))]
        for _ in workers:
            ready.acquire()
        threads.spawn(collect)
        sent = cancel(workers)
        stop.set()
        for channel in channels:
            channel.close()
        caught, received = zip(*(worker.join() for worker in workers), strict=True)
        assert sum(caught) == sent > 0
        assert sorted(n for numbers in received for n in numbers) == list(range(messages))
        return sent

    ready, finished, acknowledged, permits = (threads.Semaphore(0) for _ in range(4))
    return threads.run(main, cores=cores)


@pytest.mark.parametrize("cores", [2, 5])
def test_no_message_or_cancellation_is_lost_or_doubled(cores, pytestconfig):
    is_long = pytestconfig.getoption("--hypothesis-profile") == "long"
    exchange(1_000_000 if is_long else 20_000, cores)


def test_groups_come_and_go_on_every_core_with_none_of_their_threads_left():
    def tree(depth, choose):
        started.append(None)
        try:
            with (
                contextlib.suppress(TimeoutError, ExceptionGroup),
                threads.timeout(choose.random() / 200),
                threads.Group() as group,
            ):
                for _ in range(3 if depth else 0):
                    group.spawn(tree, depth - 1, random.Random(choose.random()))
                threads.sleep(choose.random() / 1000)
                choose.choice([group.cancel, int, int, lambda: group.spawn(int, "")])()
        finally:
            ended.append(None)

    def main():
        for seed in range(60):
            tree(3, random.Random(seed))
            assert len(started) == len(ended)
            threads.yield_now()  # which would raise a cancellation that had been left over

    started, ended = [], []
    threads.run(main, cores=3)
    assert len(started) > 60


@on_two_cores
def test_what_an_idle_core_made_is_freed_when_another_drops_it():
    class Lease:
        def __del__(self):
            released.set()

    released, channel = threads.Event(), threads.Channel(1)
    elsewhere(lambda: channel.send(Lease())).join()
    lease = channel.recv()
    threads.sleep(0.02)
    del lease
    assert released.wait()


def test_child_of_a_fork_can_leave_a_group_that_another_core_spawns_in():
    source = """
        import signal, warnings
        warnings.simplefilter("ignore")
        def main():
            stop = []
            def spawner():
                while not stop: group.spawn(int, stay=True).join()
            with threads.Group() as group:
                thread = group.spawn(spawner)
                while thread.core is None: time.sleep(0.005)
                if not (pid := os.fork()): signal.alarm(30)
                stop.append(1)
            return os.waitpid(pid, 0)[1] if pid else os._exit(0)
        print({threads.run(main, cores=2) for _ in range(8)})
    """
    assert check_on_cores(source) == "{0}\n"


@on_two_cores
def test_bound_spawns_on_two_cores_leave_the_stack_size_of_os_threads_alone():
    def work():
        for _ in range(100):
            threads.spawn(int, bound=True, stack_size=256 << 10).join()

    other = elsewhere(work)
    work()
    other.join()
    assert threading.stack_size() == 0


def fuller_share(pool):
    return max(Counter(thread.join() for thread in pool).values()) / len(pool)


def drain(jobs):
    for _ in jobs:
        pass
    return threads.current().core


@pytest.mark.parametrize(("size", "history"), [(1000, 0), (16, 200)])
def test_pool_of_waiting_workers_is_shared_out(size, history):
    def main():
        closed, jobs = threads.Channel(), threads.Channel()
        closed.close()
        for _ in range(history):
            threads.spawn(drain, closed).join()
        pool = [threads.spawn(drain, jobs) for _ in range(size)]
        while any(thread.core is None for thread in pool):
            threads.sleep(0.001)
        jobs.close()
        return fuller_share(pool)

    assert sorted(threads.run(main, cores=2) for _ in range(9))[4] < 0.9


def test_deadlock_is_found_again_and_again():
    """Each round would take seconds if the first core lost count of its sleep."""
    source = """
        def stubborn():
            while True:
                try: threads.Event().wait()
                except threads.Cancelled: pass
        for _ in range(10):
            try: threads.run(lambda: elsewhere(stubborn).join(), cores=2)
            except threads.Deadlock: print("found")
    """
    assert check_on_cores(source, timeout=60) == "found\n" * 10


@pytest.mark.parametrize("scope", ["contextlib.nullcontext", "threads.shield"])
def test_ctrl_c_ends_a_group_whose_child_is_busy_on_another_core(scope):
    source = f"""
        import contextlib
        def spin():
            with {scope}():
                started.set()
                while True: pass
        def main():
            with threads.Group() as group:
                thread = group.spawn(spin)
                while thread.core is None: time.sleep(0.002)
                started.wait()
                signal.raise_signal(signal.SIGINT)
        started = threads.Event()
        try: threads.run(main, cores=2)
        except KeyboardInterrupt: print("interrupted")
    """
    assert check_on_cores(source, timeout=30) == "interrupted\n"


def test_ctrl_c_reaches_main_before_the_jobs_that_are_queued():
    def job():
        begun.append(1)
        raise KeyboardInterrupt

    def main():
        with threads.Group() as group:
            for _ in range(20):
                group.spawn(job)

    begun = []
    with pytest.raises(KeyboardInterrupt):
        threads.run(main)
    assert begun == [1]


@on_two_cores
def test_os_threads_are_daemons_on_one_core_as_on_another():
    assert not elsewhere(lambda: threading.Thread().daemon).join()


def test_child_of_a_fork_on_another_core_has_its_exit_status():
    source = """
        import sys, warnings
        warnings.simplefilter("ignore")
        def fork():
            return os.waitstatus_to_exitcode(os.waitpid(os.fork() or sys.exit(5), 0)[1])
        print(threads.run(lambda: elsewhere(fork).join(), cores=2))
    """
    assert check_on_cores(source) == "5\n"
