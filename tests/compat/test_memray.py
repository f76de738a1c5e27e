"""memray on greenlets and on fibers of each kind."""

import json

import pytest

from tests.compat.support import HERE, check_on_qt

pytestmark = pytest.mark.once
APPS = HERE / "apps"
KINDS = ["greenlets", "traced_greenlets", "fibers", "fibers_on_another_thread", "aio", "threads"]


@pytest.mark.parametrize("options", ["early", "late", "late native"])
@pytest.mark.parametrize("kind", KINDS)
def test_allocation_is_charged_to_its_own_stack(kind, options, tmp_path):
    output = check_on_qt(APPS / "profiled.py", kind, *options.split(), cwd=tmp_path)
    first, second, main = json.loads(output.splitlines()[-1])
    assert (first, second, main) == (["allocate", "first"], ["second"], ["allocate", "main"])


def test_sqlalchemy_s_asyncio_layer_runs(tmp_path):
    command = ["-m", "memray", "run", "-q", "-o", "out.bin", APPS / "orm.py"]
    assert check_on_qt(*command, cwd=tmp_path).endswith("qt.greenlet\n")


def test_dropped_fiber_still_unwinds_at_once(tmp_path):
    source = """if True:
        import gc, memray, qt
        gc.disable()
        def wait():
            try:
                qt.current().parent.switch()
            finally:
                print("unwound")
        with memray.Tracker("out.bin"):
            qt.Fiber(wait).switch()
            print("after")
    """
    assert check_on_qt("-c", source, cwd=tmp_path) == "unwound\nafter\n"


def test_idle_stacks_do_not_count_as_allocated(tmp_path):
    source = """if True:
        import greenlet, memray
        main = greenlet.getcurrent()
        with memray.Tracker("out.bin"):
            parked = [greenlet.greenlet(lambda: main.switch()) for _ in range(1000)]
            for each in parked:
                each.switch()
        print(memray.FileReader("out.bin").metadata.peak_memory)
    """
    assert int(check_on_qt("-c", source, cwd=tmp_path).split()[-1]) < 100 << 20
