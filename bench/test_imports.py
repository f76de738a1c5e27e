"""A switch in the processes that users have, against greenlet there and us in a bare process."""

import sys
from functools import partial
from pathlib import Path

import pytest
from needs import need_modules
from turns import processes

SERVICE = ["pydantic.main", "cryptography.x509", "grpc", "lxml.etree"]
SCIENCE = ["numpy", "scipy.stats", "scipy.integrate", "scipy.optimize", "pandas", "pyarrow"]
IMPORTS = {
    "bare": ("in a bare process", []),
    "service": ("with pydantic, cryptography, grpc and lxml", SERVICE),
    "science": ("with NumPy, SciPy, pandas and pyarrow", SCIENCE),
    "torch": ("with torch and all of those", ["torch", *SERVICE, *SCIENCE]),
}
TARGETS = {"Fiber.switch": {"greenlet": 8}, "qt.greenlet": {}, "threads.yield_now": {}}
BARE = "a bare process"


@pytest.mark.parametrize("name", IMPORTS)
def test_switch(bench, name):
    where, modules = IMPORTS[name]
    need_modules("greenlet", *modules)
    command = [sys.executable, Path(__file__).with_name("imported.py")]
    commands = {"qt": [*command, *modules]} | ({BARE: command} if modules else {})
    with processes(commands) as started:
        sides = {(kind, who): partial(started[who], kind) for kind in TARGETS for who in started}
        others = ["greenlet", "expat", "expat on greenlet"]
        times = bench.take_turns(
            sides | {kind: partial(started["qt"], kind) for kind in others}, 300
        )
    for kind, target in TARGETS.items():
        row = {"greenlet": times["greenlet"]} | {who: times[kind, who] for who in commands}
        bench.times(f"{kind}, {where}", row, target | {BARE: 1 / 1.1})
    row = {"qt": times["expat"], "greenlet": times["expat on greenlet"]}
    bench.times(f"An item from qt.iterate under expat, {where}", row)
