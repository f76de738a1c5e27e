"""Random programs, misuse included. For a long run: --hypothesis-profile=long."""

import pytest

from tests.support import check_python
from tests.toolchain import ROOT


@pytest.mark.parametrize("machine", ["FiberPrograms", "ThreadPrograms"])
def test_no_program_crashes_or_leaks(machine, pytestconfig):
    """In a process of its own: beside the test runner's OS threads, nothing is a deadlock."""
    profile = pytestconfig.getoption("--hypothesis-profile") or "quick"
    source = f"""
        from hypothesis import settings, stateful
        from tests.random_programs import {machine} as machine
        stateful.run_state_machine_as_test(machine, settings=settings.get_profile({profile!r}))
    """
    check_python(source, env={"PYTHONPATH": str(ROOT)}, timeout=600 if profile == "quick" else None)


def test_programs_on_several_os_threads_survive_meddling(pytestconfig):
    is_long = pytestconfig.getoption("--hypothesis-profile") == "long"
    source = f"from tests.parallel_world import main; main({3000 if is_long else 15})"
    check_python(source, env={"PYTHONPATH": str(ROOT)}, timeout=None if is_long else 600)
