"""Loops that more than one suite times."""

from functools import partial
from itertools import repeat
from types import FunctionType

N, BATCH = 5000, 100


def unshared(function):
    """Gives a function its own bytecode, or calls specialised for one side would slow the other."""
    function.__code__ = function.__code__.replace()
    return function


def copied(function):
    """The same, for a function that several sides use."""
    parts = function.__globals__, None, function.__defaults__, function.__closure__
    return FunctionType(function.__code__.replace(), *parts)


def times(count, function, *arguments):
    """Makes a loop of plain calls, with up to one argument."""

    def without():
        for _ in repeat(None, count):
            function()

    def with_one(argument):
        for _ in repeat(None, count):
            function(argument)

    return partial(unshared(with_one if arguments else without), *arguments)


def by_hand(coroutine):
    """Runs it with no event loop."""
    send = coroutine.send
    try:
        while True:
            send(None)
    except StopIteration:
        pass


def greenlet_iterate(greenlet):
    """qt.iterate's peer at its best: `emit` is the consumer's own `switch`, and checks nothing."""

    def iterate(function):
        other = greenlet.greenlet(function)
        item = other.switch(greenlet.getcurrent().switch)
        while other:
            yield item
            item = other.switch(None)

    return iterate


def switching(new, current, count):
    """Makes `count` round trips, with one frame on each side."""

    @unshared
    def pong(caller):
        while True:
            caller.switch()

    @unshared
    def ping():
        for _ in repeat(None, count):
            other.switch()

    other = new(pong)
    other.switch(current())
    return ping


def creating(new, count):
    def nothing():
        pass

    @unshared
    def run():
        for _ in repeat(None, count):
            new(nothing).switch()

    return run


# For a thread package.


def in_turn(api):
    def pause_often(pause=api.pause):
        for _ in repeat(None, N // 2):
            pause()

    api.spawn(pause_often)
    pause_often()


def nothing():
    pass


def spawning(api):
    """In batches, which suits every peer better than one at a time or all at once."""
    spawn, finished = api.spawn, []
    for _ in repeat(None, N // BATCH):
        for _ in repeat(None, BATCH - 1):
            spawn(nothing)
        spawn(partial(finished.append, None))
        while not finished:
            api.pause()
        finished.clear()


def ping_pong(api):
    there, back = api.channel(), api.channel()

    def pong():
        for _ in repeat(None, N):
            back.send(there.recv())

    api.spawn(pong)
    for _ in repeat(None, N):
        there.send(1)
        back.recv()
