"""The C scheduler and services with ten times the load, and with a load that is idle or gone."""

from pathlib import Path

from tests.toolchain import HOST

LAYERS = ("arch", "stack", "lockfree", "threads", "services")
SCALE = Path(__file__).parent / "c" / "scale.c"


def test_ten_times_the_work(record):
    best = {}
    for line in HOST.check(HOST.build(SCALE, layers=LAYERS), timeout=600).splitlines():
        row, who, text = line.split("\t")
        best[row, who] = min(float(text), best.get((row, who), float(text)))
    for (row, who), value in best.items():
        record(row, who, value, target=0.5)


def test_idle_waits(record):
    lines = HOST.check(HOST.build(SCALE, layers=LAYERS), "idle").splitlines()
    for kind, line in zip(["semaphores", "locks"], lines, strict=True):
        os_threads, cpu = map(float, line.split())
        record(f"C 1,000 idle waits on shared {kind}, OS threads", "qt", os_threads, "threads")
        record(f"C 1,000 idle waits on shared {kind}, CPU", "qt", cpu, "%")


def test_beside_a_yield(record_c):
    targets = {
        "C spawn and join singly, against yields": 1,
        "C spawn and join by the 100, against yields": 1,
        "C yield beside 1,000 contended helping locks": 0.9,
        "C yield after safepoints and priorities": 0.9,
    }
    record_c("overheads.c", targets, layers=LAYERS)
