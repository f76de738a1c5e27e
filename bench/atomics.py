"""For c/atomics.c: names each operation, and does it 100 times between two signals.

The second core is held in a call meanwhile, so that all the work is on the counted thread.
"""

import signal
import threading
from itertools import repeat

import qt
from qt import threads


def count(name, function, operations=1):
    for _ in repeat(None, 200):
        function()
    print(name, flush=True)
    signal.raise_signal(signal.SIGUSR1)
    for _ in repeat(None, 100 // operations):
        function()
    signal.raise_signal(signal.SIGUSR1)


def nothing():
    pass


def forever(function):
    while True:
        function()


def main():
    there, back, busy, done = (
        threads.Channel(),
        threads.Channel(),
        threading.Event(),
        threading.Event(),
    )
    threads.spawn(lambda: (busy.set(), done.wait()))
    busy.wait()
    other = qt.Fiber(forever)
    other.switch(qt.current().switch)
    count("a fiber's switch", other.switch, 2)
    count("a fiber's creation, run and end", lambda: qt.Fiber(nothing).switch())
    count("a spawn, run and join", lambda: threads.spawn(nothing).join())
    threads.spawn(forever, lambda: back.send(there.recv()), stay=True, daemon=True)
    count("a channel's round trip", lambda: (there.send(1), back.recv()))
    threads.spawn(forever, threads.yield_now, stay=True, daemon=True)
    count("a yield", threads.yield_now, 2)
    done.set()


threads.run(main, cores=2)
