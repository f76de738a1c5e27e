"""CPython's tests of the modules that block, under `python -m qt run --threads`."""

import importlib.util
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.compat.stdlib import outcomes
from tests.toolchain import lacking

MODULES = [
    "test_socket",
    "test_subprocess",
    "test_threading",
    "test_ssl",
    "test_logging",
    "test_selectors",
    "test_queue",
    "test_select",
    "test_threading_local",
    "test_socketserver",
    "test_httplib",
    "test_concurrent_futures.test_thread_pool",
]

# These would never end. docs/patching.md has each reason among its limits.
ENDLESS = {
    "test_threading.InterruptMainTests.test_can_interrupt_tight_loops": "it never blocks",
    "test_threading.ThreadingExceptionTests.test_print_exception_gh_102056": "it never blocks",
}
DIFFERENT = {
    "test_PyThreadState_SetAsyncExc": "that function knows only OS threads",
    "test_various_ops": "threads of one core share a native id",
    "test_various_ops_large_stack": "threads of one core share a native id",
    "test_various_ops_small_stack": "threads of one core share a native id",
    "test_gettrace_all_threads": "that function reaches only the running thread of each core",
    "test_getprofile_all_threads": "that function reaches only the running thread of each core",
    "test_import_from_another_thread": "threading is imported before the program starts",
    "test_dummy_thread_after_fork": "with one OS thread, fork gives no warning",
    "test_main_thread_after_fork_from_nonmain_thread": "with one OS thread, fork gives no warning",
    "test_foreign_thread": "an ended thread leaves threading's table, as it does from 3.13",
    "test_ident_of_no_threading_threads": "the same",
    "test_shutdown_locks": "our threads are not in that private set",
    "testRefCountGetNameInfo": "the helper OS thread has yet to drop the argument",
    "test_pass_fds_redirected": "it lists the child's descriptors, and finds the scheduler's",
}


@pytest.mark.once
def test_nearly_all_that_passes_unpatched_passes(tmp_path):
    if not (importlib.util.find_spec("test") and importlib.util.find_spec("test.test_socket")):
        lacking("this interpreter ships without its tests")

    def run(module, patched):
        (folder := tmp_path / module).mkdir(exist_ok=True)
        left_out = [f"test.{name}" for name in ENDLESS if patched]
        return outcomes(module, folder, patched=patched, left_out=left_out)

    with ThreadPoolExecutor(4) as pool:
        runs = [(pool.submit(run, one, False), pool.submit(run, one, True)) for one in MODULES]
    expected = {
        name for plain, _ in runs for name, end in plain.result().items() if end == "passed"
    }
    found = {name: end for _, patched in runs for name, end in patched.result().items()}
    lost = {name: found.get(name) for name in expected if found.get(name) != "passed"}
    print(f"{len(expected) - len(lost)} of {len(expected)} pass; not", *sorted(lost), sep="\n")
    assert len(expected) > 1500 and len(lost) < 0.03 * len(expected)

    # Some of these tests depend on timing, so one that has no reason to fail gets two more tries.
    unexplained = {n for n in lost if n not in ENDLESS and n.rpartition(".")[2] not in DIFFERENT}
    for number, name in enumerate(sorted(unexplained)):
        for attempt in range(2):
            (folder := tmp_path / f"again-{number}-{attempt}").mkdir()
            if outcomes(name, folder, patched=True) == {name: "passed"}:
                unexplained.remove(name)
                break
    assert {name: lost[name] for name in unexplained} == {}
