"""imported.py [MODULE...]: switches in a process that has imported those modules.

Each line of input names a kind of switch, and is answered with its nanoseconds in one round.
"""

import importlib
import sys
from functools import partial
from types import SimpleNamespace
from xml.parsers import expat

import greenlet
from loops import N, greenlet_iterate, in_turn, switching
from turns import call_with_no_frames, turn

import qt
import qt.greenlet
from qt import threads


def parse(emit, document=b"<a>" + b"<a/>" * (N - 1) + b"</a>"):
    parser = expat.ParserCreate()
    parser.EndElementHandler = emit
    parser.Parse(document, True)


def consume(iterate):
    for _ in iterate(parse):
        pass


def calls():
    # A library's thread-local storage exists only on the OS threads that have used it.
    for name in sys.argv[1:]:
        importlib.import_module(name)
    api = SimpleNamespace(spawn=threads.spawn, pause=threads.yield_now)
    kinds = {
        "Fiber.switch": switching(qt.Fiber, qt.current, N // 2),
        "qt.greenlet": switching(qt.greenlet.greenlet, qt.greenlet.getcurrent, N // 2),
        "threads.yield_now": partial(threads.run, in_turn, api),
        "greenlet": switching(greenlet.greenlet, greenlet.getcurrent, N // 2),
        "expat": partial(consume, qt.iterate),
        "expat on greenlet": partial(consume, greenlet_iterate(greenlet)),
    }
    print("ready", flush=True)
    for line in sys.stdin:
        print((yield from turn(kinds[line.strip()])) / N, flush=True)


call_with_no_frames(calls())
