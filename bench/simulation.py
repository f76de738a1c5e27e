"""simulation.py qt|greenlet COUNT: a discrete-event simulation, in which each waits five times.

Prints the number of events and the simulated time at the end.
"""

import sys
from heapq import heappop, heappush
from random import Random

if sys.argv[1] == "qt":
    from qt import Fiber, current
else:
    from greenlet import getcurrent as current
    from greenlet import greenlet as Fiber


def simulate(count):
    def customer():
        me = current()
        for _ in range(5):
            heappush(agenda, (now + delay(), id(me), me))
            scheduler.switch()

    scheduler, delay, agenda, now, events = current(), Random(1).random, [], 0.0, 0
    for _ in range(count):
        Fiber(customer).switch()
    while agenda:
        now, _, waiter = heappop(agenda)
        waiter.switch()
        events += 1
    return events, now


print(*simulate(int(sys.argv[2])))
