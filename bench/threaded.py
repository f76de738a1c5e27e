"""threaded.py [--gevent] NAME [ARGUMENT...]: an ordinary threaded program, and its figures."""

import sys

if sys.argv[1] == "--gevent":
    from gevent import monkey

    monkey.patch_all()
    del sys.argv[1]

import os
import queue
import threading
import time


def timed(function, operations, rounds=10):
    times = []
    for _ in range(rounds):
        start = time.perf_counter_ns()
        function(operations)
        times.append((time.perf_counter_ns() - start) / operations)
    return times


def in_threads(count, function):
    crowd = [threading.Thread(target=function) for _ in range(count)]
    for thread in crowd:
        thread.start()
    for thread in crowd:
        thread.join()


def start_and_join():
    def work(count):
        for _ in range(count):
            thread = threading.Thread(target=int)
            thread.start()
            thread.join()

    return timed(work, 500)


def round_trip():
    def echo():
        while True:
            back.put(forth.get())

    def work(count):
        for number in range(count):
            forth.put(number)
            back.get()

    forth, back = queue.Queue(), queue.Queue()
    threading.Thread(target=echo, daemon=True).start()
    return timed(work, 2000)


def memory():
    with open("/proc/self/status") as status:
        kib = {line.split(":")[0]: int(line.split()[1]) for line in status if line.startswith("Vm")}
    return kib["VmRSS"], kib["VmRSS"] + kib["VmPTE"]


def asleep(count):
    """The KB for each, without and with page tables."""

    def sleep():
        begun.append(None)
        time.sleep(3600)

    before, begun = memory(), []
    for _ in range(int(count)):
        threading.Thread(target=sleep, daemon=True).start()
    while len(begun) < int(count):
        time.sleep(0.01)
    return [(now - then) * 1.024 / int(count) for then, now in zip(before, memory(), strict=True)]


def cpu_for_each(clients, calls, client):
    start = time.process_time()
    in_threads(clients, lambda: client(calls))
    return (time.process_time() - start) * 1e9 / (clients * calls)


def https(port, certificate):
    import requests

    def client(calls):
        with requests.Session() as session:
            session.trust_env = False
            for _ in range(calls):
                session.get(f"https://127.0.0.1:{port}/", verify=certificate).raise_for_status()
                done.append(None)

    done = []
    figure = cpu_for_each(500, 10, client)
    assert len(done) == 5000
    return [figure]


def redis_py(port):
    import redis

    def client(calls):
        for _ in range(calls):
            store.incr(key)

    store, key = redis.Redis("127.0.0.1", int(port), max_connections=200), os.getpid()
    cpu_for_each(200, 5, client)
    figure = cpu_for_each(200, 100, client)
    assert int(store.get(key)) == 200 * 105
    return [figure]


print(*globals()[sys.argv[1]](*sys.argv[2:]), flush=True)
os._exit(0)
