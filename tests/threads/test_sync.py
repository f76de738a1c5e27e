"""Locks, conditions, semaphores, events, channels and select."""

import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

from qt import threads
from tests.support import outcome
from tests.threads.support import asleep, in_run

leaks = pytest.mark.leaks
either_kind = pytest.mark.parametrize("bound", [False, True], ids=["hosted", "bound"])


@leaks
@in_run
def test_a_lock_serves_by_priority_then_arrival():
    lock, trace = threads.Lock(), []

    def take(letter):
        with lock:
            trace.append(letter)

    with lock:
        waiters = [asleep(threads.spawn(take, k, priority=k == "H")) for k in "abH"]
        assert lock.locked() and not lock.acquire(False) and not lock.acquire(timeout=0.001)
    for waiter in waiters:
        waiter.join()
    assert trace == list("Hab") and not lock.locked()
    assert lock.acquire(timeout=-1)
    threads.spawn(lock.release).join()
    assert outcome(lock.release) is RuntimeError
    assert outcome(lock.acquire, False, 1) is outcome(lock.acquire, True, -2) is ValueError


@leaks
@in_run
def test_an_rlock_belongs_to_its_holder():
    lock = threads.RLock()
    with lock:
        with lock:
            assert threads.spawn(outcome, lock.release).join() is RuntimeError
        assert not threads.spawn(lock.acquire, False).join()
    assert not lock.locked()


@leaks
@either_kind
@pytest.mark.parametrize("kind", [lambda: None, threads.Lock], ids=["default", "Lock"])
@in_run
def test_a_condition_wakes_as_many_as_asked(bound, kind):
    condition = threads.Condition(kind())

    def wait():
        with condition:
            return condition.wait()

    waiters = [asleep(threads.spawn(wait, bound=bound)) for _ in range(4)]
    assert outcome(condition.notify) is outcome(condition.wait) is RuntimeError
    with condition:
        assert not condition.wait(0.001) and condition.wait_for(list, 0.001) == []
        waiters[0].cancel()
        condition.notify(2)
        threads.yield_now()
    assert [outcome(waiter.join) for waiter in waiters[:3]] == [threads.Cancelled, True, True]
    assert waiters[3].state == "sleeping"
    with condition:
        condition.notify_all()
    assert waiters[3].join() and not condition.locked()


@leaks
@in_run
def test_a_condition_releases_every_level_of_an_rlock():
    condition, items = threads.Condition(), []

    def produce():
        with condition:
            items.append(1)
            condition.notify()

    with condition, condition:
        threads.spawn(produce)
        assert condition.wait_for(lambda: items) == [1]
    assert not condition.locked()
    assert outcome(threads.Condition, threading.Lock()) is TypeError


@leaks
@in_run
def test_a_semaphore_counts():
    semaphore = threads.Semaphore(0)
    waiters = [asleep(threads.spawn(semaphore.acquire)) for _ in range(2)]
    assert not semaphore.acquire(timeout=0.001)
    semaphore.release(5)
    with semaphore:
        assert [waiter.join() for waiter in waiters] == [True, True] and semaphore.value == 2
    assert outcome(semaphore.release, 0) is outcome(threads.Semaphore, -1) is ValueError
    assert outcome(semaphore.release, 2**63 - 1) is OverflowError and semaphore.value == 3


@leaks
@in_run
def test_readers_share_and_queue_behind_a_writer():
    lock, trace = threads.RWLock(), []

    def use(letter):
        with lock.write() if letter == "W" else lock.read():
            trace.append(letter)
            threads.yield_now()
            trace.append(letter)

    with lock.read():
        users = [asleep(threads.spawn(use, letter)) for letter in "Wab"]
        assert not lock.acquire_write(timeout=0.001) and not lock.acquire_read(False)
    for user in users:
        user.join()
    assert "".join(trace) == "WWabab"
    assert outcome(lock.release_read) is outcome(lock.release_write) is RuntimeError
    with lock.write():
        assert outcome(lock.acquire_read) is RuntimeError


@leaks
def test_an_event_works_with_no_run_at_all():
    event = threads.Event()
    assert not event.wait(0.001) and not event.wait(-1) and not event.is_set()
    with ThreadPoolExecutor() as pool:
        waiter = pool.submit(event.wait)
        event.set()
        assert waiter.result() and event.wait()
    event.clear()
    assert not event.is_set()


@leaks
@in_run
def test_a_rendezvous_waits_for_its_receiver():
    channel = threads.Channel()
    assert outcome(channel.send, 1, 0) is outcome(channel.recv, 0.001) is TimeoutError
    sender = asleep(threads.spawn(channel.send, [1]))
    assert channel and len(channel) == 0
    assert channel.recv(timeout=0) == [1] and sender.join() is None


@leaks
@in_run
def test_a_closed_channel_drains_first():
    channel, empty = threads.Channel(2), threads.Channel()
    senders = [threads.spawn(outcome, channel.send, [i]) for i in range(4)]
    receiver = asleep(threads.spawn(outcome, empty.recv))
    assert (len(channel), channel.capacity, channel.recv()) == (2, 2, [0])
    channel.close()
    empty.close()
    assert channel.closed and list(channel) == [[1], [2]]
    assert [sender.join() for sender in senders] == [None, None, None, threads.ChannelClosed]
    assert receiver.join() is outcome(channel.send, []) is threads.ChannelClosed
    assert outcome(threads.Channel, -1) is ValueError
    assert outcome(threads.Channel, 2**62) is MemoryError


def test_messages_in_a_buffer_are_collected():
    channel = threads.Channel(1)
    channel.send(channel)
    watcher = weakref.ref(channel)
    for _ in range(50_000):
        channel, inner = threads.Channel(1), channel
        channel.send(inner)
    del channel, inner
    gc.collect()
    assert watcher() is None


@leaks
@either_kind
@in_run
def test_select_does_exactly_one_case(bound):
    a, b = threads.Channel(), threads.Channel()
    chooser = asleep(threads.spawn(threads.select, None, a, (b, ["unsent"]), bound=bound))
    a.send("x")
    assert outcome(b.recv, 0) is TimeoutError and chooser.join() == (1, "x")
    chooser = asleep(threads.spawn(threads.select, a, a, (b, ["sent"]), bound=bound))
    assert (b.recv(), chooser.join()) == (["sent"], (2, None))
    with pytest.raises(TimeoutError):
        threads.select(a, (a, []), timeout=0.001)
    assert outcome(threads.select, (a, []), 5) is TypeError
    threads.spawn(b.close, bound=bound)
    with pytest.raises(threads.ChannelClosed) as caught:
        threads.select((a, []), b)
    assert caught.value.channel is b


def test_select_favours_no_case():
    channels = [threads.Channel(300) for _ in range(3)]
    picks = {threads.select(*[(channel, 0) for channel in channels])[0] for _ in range(300)}
    assert picks == {0, 1, 2} and sum(map(len, channels)) == 300


@leaks
@in_run
def test_a_receiver_that_is_cancelled_late_still_gets_its_message():
    channel, got = threads.Channel(), []

    def receive():
        while True:
            got.append(channel.recv())

    receiver = asleep(threads.spawn(receive))
    channel.send("kept")
    receiver.cancel()
    assert outcome(receiver.join) is threads.Cancelled and got == ["kept"]

    receiver = asleep(threads.spawn(receive))
    receiver.cancel()
    assert outcome(channel.send, "refused", 0) is TimeoutError
    assert outcome(receiver.join) is threads.Cancelled and got == ["kept"]


@pytest.mark.parametrize("seed", range(3))
def test_no_message_is_lost_among_timeouts_cancellations_and_os_threads(seed):
    count, channels, got = 1500, [threads.Channel(), threads.Channel(2)], []

    def produce(start):
        for number in range(start, count, 3):
            while outcome(channels[number % 2].send, number, 1e-5) is not None:
                pass

    def consume():
        patience = 1e-5
        while len(got) < count:
            try:
                with threads.timeout(patience):
                    got.append(threads.select(*channels)[1])
                patience /= 2
            except TimeoutError:
                patience *= 2
            except threads.Cancelled:
                pass

    def main():
        team = [threads.spawn(produce, 0), threads.spawn(produce, 1, bound=True)]
        team += [threads.spawn(consume), threads.spawn(consume, bound=True)]
        victims = [team[0], team[2]]
        threads.sleep(1e-4)
        while len(got) < count:
            for victim in victims:
                if victim.state == "sleeping":
                    victim.cancel()
            threads.sleep(1e-4)

    with ThreadPoolExecutor() as pool:
        others = [pool.submit(produce, 2), pool.submit(consume)]
        threads.run(main, seed=seed)
    assert [other.result() for other in others] == [None, None]
    assert sorted(got) == list(range(count))
