"""The C scheduler and services with ten times the load, and with a load that is idle or gone."""

from pathlib import Path

from tests.toolchain import HOST

LAYERS = ("arch", "stack", "lockfree", "threads", "services")
SCALE = Path(__file__).parent / "c" / "scale.c"


def test_ten_times_the_work(bench):
    bench.c("scale.c", lambda row: 0.5, layers=LAYERS)


def test_idle_waits(bench):
    lines = HOST.check(HOST.build(SCALE, layers=LAYERS), "idle").splitlines()
    for kind, line in zip(["semaphores", "locks"], lines, strict=True):
        os_threads, cpu = map(float, line.split())
        bench.figure(
            f"C 1,000 idle waits on shared {kind}, OS threads", "qt", os_threads, "threads"
        )
        bench.figure(f"C 1,000 idle waits on shared {kind}, CPU", "qt", cpu, "%")


def test_beside_a_yield(bench):
    targets = {
        "C spawn and join singly, against yields": 1,
        "C spawn and join by the 100, against yields": 1,
        "C yield beside 1,000 contended helping locks": 0.9,
        "C yield after safepoints and priorities": 0.9,
    }
    bench.c("overheads.c", targets.get, layers=LAYERS)
