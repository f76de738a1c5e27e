"""The runtime services."""

import signal
from itertools import repeat
from pathlib import Path

from qt import services, threads
from tests.toolchain import HOST

LAYERS = ("arch", "stack", "lockfree", "threads", "services")
N = 10_000


def test_c(bench):
    bench.c("services.c", layers=LAYERS)


def test_c_shares(bench):
    program = HOST.build(Path(__file__).parent / "c" / "services.c", layers=LAYERS)
    engines, slices = map(float, HOST.check(program, "shares").split())
    bench.figure("C share of 1 thread beside 10, with engines", "qt", engines, "%")
    bench.figure("C share of 1 thread beside 10, with time slices alone", "qt", slices, "%")


def test_python_shares(bench):
    steps, teams = [0, 0], []

    def work(team):
        while True:
            steps[team] += 1
            services.safepoint()

    def main():
        for team, size in enumerate([1, 10]):
            teams.append(services.Engine(0.001))
            for _ in range(size):
                teams[team].spawn(work, team, daemon=True)
        threads.sleep(0.05)  # until all have moved in
        steps[:] = 0, 0
        threads.sleep(0.5)
        return 100 * steps[0] / sum(steps)

    bench.figure("Python share of 1 thread beside 10, with engines", "qt", threads.run(main), "%")


def test_python_safepoint(bench):
    def main(safepoint=services.safepoint):
        for _ in repeat(None, 10 * N):
            safepoint()

    bench.measure("Python safepoint, nothing pending", {"qt": lambda: threads.run(main)}, 10 * N)


def test_python_masks(bench):
    def ours():
        for _ in repeat(None, N):
            services.unmask_signals(signal.SIGUSR1)
            services.mask_signals(signal.SIGUSR1)

    def theirs():
        for _ in repeat(None, N):
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])

    functions = {"qt": lambda: threads.run(ours), "signal.pthread_sigmask": theirs}
    bench.measure("Python signal, unmask and mask", functions, N)
