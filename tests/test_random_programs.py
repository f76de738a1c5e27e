"""Random programs over Fiber and QT_*. For a long run: --hypothesis-profile=long."""

import gc

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

import qt
from tests.conftest import reference_gains
from tests.support import foreign
from tests.world import OPERATIONS, PLACES, World

operand = st.integers(0, 11)
place = st.just("directly") | st.sampled_from(list(PLACES))
step = st.tuples(st.sampled_from(list(OPERATIONS)), place, operand, operand)


class Programs(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        foreign()
        gc.collect()
        gc.freeze()  # programs collect often
        self.stacks = qt.lib.qt_stack_stats().in_use
        self.world, self.program = World(), []

    @rule(steps=st.lists(step, min_size=1, max_size=8))
    def run(self, steps):
        self.program.append(steps)
        self.world.run(steps)

    def replay(self):
        world = World()
        for steps in self.program:
            world.run(steps)
        world.close()

    def teardown(self):
        self.world.close()
        assert qt.lib.qt_stack_stats().in_use <= self.stacks
        assert min(reference_gains(self.replay), default=0) <= 0


TestPrograms = Programs.TestCase
