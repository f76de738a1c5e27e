"""Loops that more than one suite times."""

from functools import partial
from itertools import repeat

N, BATCH = 5000, 100


def unshared(function):
    """Gives a function its own bytecode, or calls specialised for one side would slow the other."""
    function.__code__ = function.__code__.replace()
    return function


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
