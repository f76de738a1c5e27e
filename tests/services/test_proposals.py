"""Cells and proposals."""

import random
import sys
import weakref

import pytest

from qt import threads
from qt.services import Cell, Conflict, Proposal, atomically
from tests.support import outcome
from tests.threads.support import in_run


class Thing:
    pass


@in_run
def test_a_hundred_threads_swapping_keep_the_permutation():
    cells, attempts = [Cell(i) for i in range(800)], []

    def swap(proposal, a, b):
        attempts.append(None)
        x = proposal.read(a)
        threads.yield_now()
        proposal.write(a, proposal.read(b))
        proposal.write(b, x)

    def swap_often(chance):
        for _ in range(500):
            atomically(swap, chance.choice(cells), chance.choice(cells))

    with threads.Group() as group:
        for seed in range(100):
            group.spawn(swap_often, random.Random(seed), bound=seed < 2)
    values = [cell.value for cell in cells]
    assert sorted(values) == list(range(800)) != values
    assert len(attempts) > 100 * 500


@pytest.mark.leaks
def test_a_conflict_writes_nothing():
    a, b, proposal = Cell([]), Cell("old"), Proposal()
    for changed in True, False:
        proposal.read(a)
        proposal.write(b, "new")
        assert (proposal.read(b), b.value) == ("new", "old")
        a.value = [] if changed else a.value  # equal is not enough
        assert proposal.commit() is not changed
    assert b.value == "new"


@pytest.mark.leaks
def test_reads_never_mix_two_moments():
    a, b, proposal = Cell(1), Cell(1), Proposal()
    proposal.read(a)
    a.value = b.value = 2
    assert outcome(proposal.read, b) is outcome(proposal.write, b, 3) is Conflict
    proposal.clear()
    assert proposal.read(b) == 2 and proposal.commit()


@pytest.mark.leaks
def test_an_exception_writes_nothing_and_an_outer_conflict_goes_outward():
    a, b, runs = Cell(0), Cell(0), []
    with pytest.raises(ZeroDivisionError):
        atomically(lambda proposal: (proposal.write(a, 1), 1 / 0))

    def outer(proposal):
        runs.append(proposal.read(a))
        a.value = 5
        return atomically(lambda _: proposal.read(b))

    assert atomically(outer) == 0 and runs == [0, 5]


@pytest.mark.leaks
def test_references_move_with_a_commit_and_finalizers_may_use_the_proposal():
    proposal, new = Proposal(), Thing()
    cell, other = Cell(Thing()), Cell()
    weakref.finalize(cell.value, proposal.write, other, "late")
    before = sys.getrefcount(new)
    proposal.write(cell, Thing())
    proposal.write(cell, new)
    assert proposal.commit() and sys.getrefcount(new) == before + 1
    assert proposal.commit() and other.value == "late"
    cell.value = (cell, proposal)
    proposal.read(cell)


def test_a_long_chain_of_cells_is_freed():
    cell = None
    for _ in range(200_000):
        cell = Cell(cell)
    end = weakref.ref(thing := Thing())
    cell = Cell((cell, thing))
    del cell, thing
    assert end() is None


def test_misuse_is_an_exception():
    assert outcome(Proposal().read, 1) is outcome(Proposal().write, [], 1) is TypeError
    assert outcome(Proposal, 1) is TypeError
    assert outcome(delattr, Cell(), "value") is AttributeError
