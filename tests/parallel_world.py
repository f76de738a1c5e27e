"""Runs the programs of world.py on several OS threads, while others meddle with their fibers.

Usage: python -m tests.parallel_world ROUNDS [FIRST_SEED]
"""

import contextlib
import faulthandler
import gc
import io
import random
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import qt
import qt.guard
from qt.greenlet import error, getcurrent, greenlet
from tests.support import foreign, unraisable
from tests.world import OPERATIONS, PLACES, Finalized, Thrown, World, among

PLAYERS, MEDDLERS, STEPS = 3, 2, 60
MEDDLINGS = {}

# The first changes a limit of the whole process. The other two are slow, and only for the JIT.
CHOICES = sorted(set(OPERATIONS) - {"recurse", "discard_compiled_code"})
WHERE = sorted(set(PLACES) - {"in_hot_loop"})


class NotOurs:
    def __init__(self):
        self.ident, self.main = threading.get_ident(), qt.current()

    def __contains__(self, fiber):
        return fiber is self.main or qt._core._describe(fiber)[0] != self.ident


class Player(World):
    reporting = contextlib.nullcontext  # the hook is the whole process's

    def __init__(self):
        super().__init__()
        self.others = NotOurs()

    def as_garbage(self, action):
        """Another thread may be the one to free it, and a world has one thread at a time."""
        me = threading.current_thread()
        return Finalized(lambda: threading.current_thread() is me and action())

    def alive(self):
        return {fiber for fiber in qt.fibers() if fiber not in self.others}


def wait(*_):
    while True:
        getcurrent().parent.switch()


class Meddler:
    """What it keeps, it drops later. So the last reference to many things goes on its thread."""

    def __init__(self, seed, players, greenlets):
        self.random, self.players, self.greenlets = random.Random(seed), players, greenlets
        self.kept = []

    def any_of(self, items):
        items = list(items)
        return self.random.choice(items) if items else None

    def any_player_s(self, name):
        return self.any_of(getattr(self.any_of(self.players), name, ()))

    def meddle(self, stop):
        while not stop.is_set():
            with contextlib.suppress(Thrown, RuntimeError, ValueError, BufferError, error):
                self.any_of(MEDDLINGS.values())(self)
            del self.kept[: -self.random.randrange(1, 6)]
        self.kept.clear()

    @among(MEDDLINGS)
    def collect(self):
        gc.collect()

    @among(MEDDLINGS)
    def dump(self):
        qt.dump(io.StringIO())

    @among(MEDDLINGS)
    def inspect(self):
        for fiber in qt.fibers():
            repr([fiber, fiber.state, fiber.dead, fiber.sp, fiber.parent, fiber.name])
            if frame := fiber.frame:
                self.kept.append(frame)
                assert traceback.extract_stack(frame) and len(dict(frame.f_locals)) >= 0
            gc.get_referents(*gc.get_referents(fiber))

    @among(MEDDLINGS)
    def keep(self):
        self.kept.append(self.any_player_s(self.any_of(["fibers", "sps", "storage"])))

    @among(MEDDLINGS)
    def change(self):
        if fiber := self.any_player_s("fibers"):
            fiber.name = f"renamed {self.random.random()}"
            self.kept.append(fiber.context)
            self.kept.append((stack := fiber.stack) and stack.high_water())

    @among(MEDDLINGS)
    def trespass(self):
        fiber = self.any_player_s("fibers")
        if fiber and fiber is not qt.current():
            self.any_of([fiber.switch, fiber.close, lambda: fiber.throw(Thrown)])()

    @among(MEDDLINGS)
    def use_sp(self):
        sp = self.any_player_s("sps")
        if "of <Fiber" in repr(sp):
            qt.QT_BLOCK(print, None, None, sp)

    @among(MEDDLINGS)
    def use_stack(self):
        if isinstance(stack := self.any_player_s("storage"), qt.Stack):
            self.any_of([stack.high_water, stack.reset_high_water, stack.close, stack.__repr__])()

    @among(MEDDLINGS)
    def check(self):
        with qt.guard.checking():
            self.inspect()

    @among(MEDDLINGS)
    def trace(self):
        sys.setprofile(lambda *event: None)
        sys.setprofile(None)

    @among(MEDDLINGS)
    def use_greenlet(self):
        use_greenlet(self.random, self.greenlets)


def use_greenlet(random, greenlets):
    """Every thread does this with one list, so they take each other's and race to start them."""
    index, other = random.randrange(len(greenlets)), random.choice(greenlets)
    one = greenlets[index]
    repr([one, bool(one), one.dead, one.parent, one.gr_frame, getattr(one, "run", None)])
    with contextlib.suppress(error, ValueError, qt.SwitchError):
        match random.randrange(4):
            case 0:
                greenlets[index] = greenlet(wait)
            case 1:
                one.parent = other if not other and random.randrange(4) == 0 else getcurrent()
            case 2:
                one.gr_context = one.gr_context
            case _:
                one.switch()


def play(seed, players, greenlets, finished, turn):
    choose, world = random.Random(seed), Player()
    players.append(world)
    try:
        for _ in range(STEPS // 6):
            places = choose.choices(["directly", *WHERE], [len(WHERE)] + [1] * len(WHERE), k=6)
            world.run(
                [
                    (choose.choice(CHOICES), p, choose.randrange(12), choose.randrange(12))
                    for p in places
                ]
            )
    finally:
        finished.wait()  # until all have played
        finished.wait()  # and the meddlers have gone
    with turn:
        world.close()


def one_round(seed):
    players, greenlets = [], [greenlet(wait) for _ in range(4)]
    finished, stop, turn = threading.Barrier(PLAYERS + 1), threading.Event(), threading.Lock()
    with ThreadPoolExecutor(PLAYERS) as playing:
        arguments = players, greenlets, finished, turn
        jobs = [playing.submit(play, f"{seed} {n}", *arguments) for n in range(PLAYERS)]
        with ThreadPoolExecutor(MEDDLERS) as meddling:
            for n in range(MEDDLERS):
                jobs.append(
                    meddling.submit(Meddler(f"{seed} m{n}", players, greenlets).meddle, stop)
                )
            finished.wait()
            stop.set()
        finished.wait()
    for job in jobs:
        job.result()


def main(rounds, first_seed=0):
    faulthandler.enable()
    foreign()
    sys.setswitchinterval(1e-4)
    gc.collect()
    gc.freeze()
    for seed in range(first_seed, first_seed + rounds):
        with unraisable():
            one_round(seed)
        gc.collect()
        assert qt.fibers() == [qt.current()], seed


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
