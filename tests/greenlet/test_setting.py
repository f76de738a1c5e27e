"""QUICKTHREADS_GREENLET, and what `python -m qt run` gains by it."""

import shutil

import pytest

from tests.greenlet.support import WHOSE

RUN = ("-m", "qt", "run")


@pytest.mark.parametrize("setting", ["1", "strict"])
def test_setting_covers_an_isolated_python_and_loads_nothing_early(environment, setting):
    source = "import sys; assert 'qt' not in sys.modules; " + WHOSE
    assert environment.printed("-I", "-c", source, setting=setting) == "qt.greenlet"


def test_greenlet_can_be_imported_while_another_thread_imports_qt(environment):
    source = f"""if True:
        import sys, threading, time
        threading.Thread(target=__import__, args=["qt"]).start()
        while "qt" not in sys.modules:
            time.sleep(0)
        {WHOSE}
    """
    assert environment.printed("-c", source, setting="strict") == "qt.greenlet"


@pytest.mark.once
def test_unset_it_changes_nothing(environment):
    source = "import sys; print(sorted(sys.modules), sys.path, len(sys.meta_path)); " + WHOSE
    installed = [environment.printed("-c", source, setting=value) for value in (None, "")]
    assert environment.printed("-c", WHOSE, setting="0") == "greenlet"
    environment.add("0-quickthreads.pth", "# Python loads a codec to read any such file.")
    assert installed == [environment.printed("-c", source)] * 2


@pytest.mark.parametrize("name", ["a1_coverage.pth", "00-first.pth"])
def test_setting_comes_before_a_pth_file_that_imports_greenlet(environment, name):
    environment.add(name, "import greenlet")
    assert environment.printed("-c", WHOSE, setting="strict") == "qt.greenlet"
    assert environment.printed(*RUN, "python", "-c", WHOSE) == "qt.greenlet"


@pytest.mark.once
def test_pth_file_that_comes_before_ours_is_a_miss(environment):
    environment.add("+.pth", "import greenlet")
    for setting, status, output in ("1", 0, "greenlet\n"), ("strict", 1, ""):
        done = environment.run("-c", WHOSE, setting=setting)
        assert (done.returncode, done.stdout) == (status, output)
        assert done.stderr.count("a .pth file has imported it") == 1


@pytest.mark.once
def test_strict_miss_is_not_taken_for_an_absent_greenlet(environment):
    (environment.packages / "qt").unlink()
    source = "try: import greenlet\nexcept ImportError: pass"
    done = environment.run("-c", source, setting="strict")
    assert done.returncode == 1 and "strict, but qt.greenlet is not in force" in done.stderr
    assert environment.printed("-c", "print('no greenlet')", setting="strict") == "no greenlet"


@pytest.mark.once
def test_misspelt_setting_is_an_error_where_it_matters(environment):
    done = environment.run("-c", "print('started'); import greenlet", setting="stirct")
    assert (done.returncode, done.stdout) == (1, "started\n")
    assert "ValueError: QUICKTHREADS_GREENLET must be" in done.stderr


@pytest.mark.once
@pytest.mark.parametrize("path", ["os.pathsep.join(sys.path)", "'theirs'"])
def test_run_survives_a_new_pythonpath_and_another_sitecustomize(environment, path):
    (environment.folder / "theirs").mkdir()
    (environment.folder / "theirs" / "sitecustomize.py").write_text("import greenlet")
    source = f"""
        import os, sys
        os.environ["PYTHONPATH"] = {path}
        os.execl(sys.executable, sys.executable, "-c", {WHOSE!r})
    """
    assert environment.printed(*RUN, "python", "-c", source) == "qt.greenlet"


@pytest.mark.once
def test_run_keeps_a_stricter_setting(environment):
    for setting, passed_on in (None, "1"), ("0", "1"), ("strict", "strict"):
        command = ("sh", "-c", "echo $QUICKTHREADS_GREENLET")
        assert environment.printed(*RUN, *command, setting=setting) == passed_on


@pytest.mark.once
def test_run_finds_the_commands_of_an_environment_that_is_not_activated(environment):
    own = str(environment.folder / "bin")
    which = (*RUN, "sh", "-c", "command -v python3; echo $PATH")
    for path, expected in [("/usr/bin:/bin", f"{own}:/usr/bin:/bin"), (f"/x:{own}:/bin",) * 2]:
        assert environment.printed(*which, PATH=path).split() == [f"{own}/python3", expected]


@pytest.mark.once
def test_info_says_which_greenlet_and_why(environment):
    assert environment.info() == "the real one: QUICKTHREADS_GREENLET is not set"
    assert environment.info(setting="1") == "qt.greenlet: QUICKTHREADS_GREENLET is 1"
    assert environment.info(setting="2").startswith("an error: QUICKTHREADS_GREENLET must be")
    (environment.packages / "0-quickthreads.pth").unlink()
    shutil.rmtree(environment.packages / "greenlet")
    assert environment.info(setting="1") == (
        "none: QUICKTHREADS_GREENLET is 1, but this Python has not read 0-quickthreads.pth"
    )
