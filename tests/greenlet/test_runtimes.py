"""The real greenlet stays where a runtime is installed that cannot run on a fiber's stack."""

import shutil

import pytest

from tests.greenlet.support import WHOSE

pytestmark = pytest.mark.once
INSTALL = "import qt.greenlet; qt.greenlet.install(); "
UNUSABLE = "raise SystemExit('it must not be imported')"


@pytest.fixture
def java(environment):
    environment.add("jpype/__init__.py", UNUSABLE)
    return environment


@pytest.mark.parametrize(
    ("module", "title"),
    [
        ("jpype/__init__.py", "JPype"),
        ("jnius/__init__.py", "pyjnius"),
        ("py_mini_racer/__init__.py", "V8"),
        ("STPyV8.py", "V8"),
        ("pythonmonkey/__init__.py", "SpiderMonkey"),
        ("PySide6/QtQml.abi3.so", "QML"),
        ("PyQt5/QtQml.abi3.so", "QML"),
    ],
)
def test_real_one_stays_and_that_is_said_once(environment, module, title):
    environment.add(module, UNUSABLE)
    for source, setting in (WHOSE, "1"), (f"{INSTALL}{WHOSE}; {INSTALL}", None):
        done = environment.run("-c", source, setting=setting)
        assert (done.returncode, done.stdout) == (0, "greenlet\n")
        (line,) = done.stderr.splitlines()
        assert title in line and "QUICKTHREADS_GREENLET=force" in line


def test_what_only_resembles_a_runtime_does_not_count(environment):
    environment.add("jpype/notes.txt")
    environment.add("PySide6/__init__.py", UNUSABLE)
    environment.add("PySide6/QtQml/notes.txt")
    assert environment.printed("-c", WHOSE, setting="1") == "qt.greenlet"


def test_force_overrides(java):
    for setting in "force", "strict,force":
        assert java.printed("-c", WHOSE, setting=setting) == "qt.greenlet"
    assert java.printed("-c", INSTALL.replace("()", "(force=True)") + WHOSE) == "qt.greenlet"


def test_strict_makes_it_an_error(java):
    done = java.run("-c", WHOSE, setting="strict")
    assert (done.returncode, done.stdout) == (1, "") and "JPype is installed" in done.stderr


def test_info_names_the_runtime(java):
    assert java.info(setting="1").startswith("the real one: JPype is installed")
    assert java.info(setting="strict").startswith("an error")
    assert java.info(setting="force").startswith("qt.greenlet")


def test_stand_in_is_used_where_there_is_no_real_one(java):
    shutil.rmtree(java.packages / "greenlet")
    assert java.printed("-c", WHOSE, setting="1") == "qt.greenlet"


@pytest.mark.parametrize(
    "source",
    [
        "import greenlet, qt; qt.Fiber(greenlet.getcurrent).switch()",
        "import greenlet\ndef later():\n    from qt import threads",
        "import library_with_aio",
        "import library_with_a_fiber",
    ],
)
def test_program_that_uses_fibers_keeps_the_stand_in(java, source):
    java.add("library_with_aio.py", "exec('import qt.aio')")
    java.add("library_with_a_fiber.py", "import qt; fiber = qt.Fiber(int)")
    assert java.printed("-c", f"{source}\n{WHOSE}", setting="1") == "qt.greenlet"


def test_program_that_names_the_runtime_as_well_does_not(java):
    source = f"def later():\n    import jpype, qt; qt.Fiber\n{WHOSE}"
    assert java.run("-c", source, setting="1").stdout == "greenlet\n"


def test_nor_does_one_whose_own_names_only_resemble_ours(java):
    source = f"{INSTALL}iterate = threads = []; lambda config: config.threads; {WHOSE}"
    assert java.run("-c", source).stdout == "greenlet\n"


@pytest.mark.parametrize(("setting", "notices"), [("1", 1), ("force", 0)])
def test_runtime_that_turns_up_later_gets_a_notice(environment, setting, notices):
    environment.add("vendor/jpype.py")
    vendor = str(environment.packages / "vendor")
    source = f"""if True:
        import greenlet, importlib.util, sys
        importlib.util.find_spec("jnius")
        sys.path.append({vendor!r})
        import jpype
    """
    done = environment.run("-c", source, setting=setting)
    assert done.returncode == 0 and len(done.stderr.splitlines()) == notices
    assert done.stderr.count("JPype fails on a fiber's stack") == notices
