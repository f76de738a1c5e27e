"""qt.greenlet against greenlet: directly, and under unmodified gevent and SQLAlchemy."""

import sys
from functools import partial
from pathlib import Path

import pytest
from loops import creating, switching
from needs import need_modules
from turns import processes

import qt.greenlet

N = 500
MODULES = {"qt": qt.greenlet, "greenlet": pytest.importorskip("greenlet")}


def test_switch(bench):
    makers = {who: partial(switching, m.greenlet, m.getcurrent, N) for who, m in MODULES.items()}
    bench.measure("qt.greenlet: switch", makers, 2 * N, target=5, make=True)


def test_create_run_finish(bench):
    functions = {who: creating(module.greenlet, N // 5) for who, module in MODULES.items()}
    bench.measure("qt.greenlet: create, run, finish", functions, N // 5, target=15)


@pytest.mark.parametrize(
    ("workload", "row", "target"),
    [
        ("spawn_and_join", "gevent: spawn and join", 1.5),
        ("ping_pong", "gevent: queue ping-pong, a round trip", 1.5),
        ("wsgi_keep_alive", "gevent: a pywsgi request, kept alive", 1),
        ("wsgi_connect", "gevent: a pywsgi request, a connection each", 1),
        ("queries", "SQLAlchemy: an async query on aiosqlite", 1),
    ],
)
def test_unmodified(bench, workload, row, target):
    need_modules("gevent", *["sqlalchemy", "aiosqlite"] * (workload == "queries"))
    command = [sys.executable, Path(__file__).with_name("on_greenlet.py"), workload]
    commands = {"qt": [sys.executable, "-m", "qt", "run", *command], "greenlet": command}
    with processes({who: [*commands[who], m.__name__] for who, m in MODULES.items()}) as sides:
        bench.times(row, bench.take_turns(sides, 100), target)
