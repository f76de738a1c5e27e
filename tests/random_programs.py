"""State machines that draw programs over Fiber, QT_* and threads."""

import gc

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

import qt
from tests.conftest import reference_gains
from tests.support import foreign
from tests.thread_world import STEPS, ThreadWorld
from tests.world import OPERATIONS, PLACES, World

operand = st.integers(0, 11)
place = st.just("directly") | st.sampled_from(list(PLACES))
fiber_step = st.tuples(st.sampled_from(list(OPERATIONS)), place, operand, operand)
thread_step = st.tuples(st.sampled_from(list(STEPS)), operand, operand)


class Programs(RuleBasedStateMachine):
    """Runs each piece as it is drawn. A debug CPython replays the whole to count references."""

    def __init__(self):
        super().__init__()
        foreign()
        gc.collect()
        gc.freeze()  # programs collect often
        self.fibers = len(qt.fibers())
        self.world, self.program = self.new_world(), []

    def run(self, *piece):
        self.program.append(piece)
        self.world.run(*piece)

    def replay(self):
        world = self.new_world()
        for piece in self.program:
            world.run(*piece)
        world.close()

    def teardown(self):
        self.world.close()
        assert len(qt.fibers()) <= self.fibers
        assert min(reference_gains(self.replay), default=0) <= 0


class FiberPrograms(Programs):
    new_world = World

    @rule(steps=st.lists(fiber_step, min_size=1, max_size=8))
    def take_steps(self, steps):
        self.run(steps)


class ThreadPrograms(Programs):
    new_world = ThreadWorld

    @rule(scripts=st.lists(st.lists(thread_step, max_size=6), max_size=5), seed=st.none() | operand)
    def run_threads(self, scripts, seed):
        self.run(scripts, seed)
