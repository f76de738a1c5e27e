"""Retrying a proposal until it commits."""

from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

from qt.services._services import Conflict, Proposal

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


def atomically(fn: Callable[[Proposal, *Ts], T], /, *args: *Ts) -> T:
    """Call fn(proposal, *args) and commit, again after each conflict, and return fn's result.

    If fn raises anything else, nothing is written.
    """
    while True:
        proposal = Proposal()
        try:
            result = fn(proposal, *args)
        except Conflict:
            if not proposal._conflicted:  # it is an outer proposal's
                raise
        else:
            if proposal.commit():
                return result
