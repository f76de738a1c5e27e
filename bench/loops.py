"""Loops that more than one suite times."""

from itertools import repeat


def unshared(function):
    """Gives a function its own bytecode, or calls specialised for one side would slow the other."""
    function.__code__ = function.__code__.replace()
    return function


def creating(new, count):
    def nothing():
        pass

    @unshared
    def run():
        for _ in repeat(None, count):
            new(nothing).switch()

    return run
