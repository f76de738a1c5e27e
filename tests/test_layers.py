"""The layout of the binding, and what `import qt` costs those who want only the core."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import qt
from tests.support import check_python
from tests.toolchain import CSRC, ROOT

BINDING = CSRC / "python"
MAY_INCLUDE = {
    "core": set(),
    "ops": {"core"},
    "coroutines": {"core"},
    "greenlet": {"core"},
    "threads": {"core"},
    "patch": {"core", "threads"},
    "services": {"core", "threads"},
}


def code(path):
    return re.sub(r"/\*.*?\*/", "", path.read_text(), flags=re.DOTALL)


@pytest.mark.once
def test_each_layer_includes_only_those_that_it_stands_on():
    assert {path.name for path in BINDING.iterdir() if path.is_dir()} == set(MAY_INCLUDE)
    for path in BINDING.glob("*/*.[ch]"):
        layer = path.parent.name
        included = set(re.findall(r'#include "(?:python/|\.\./)([^/"]+)', code(path)))
        assert included <= {layer, *MAY_INCLUDE[layer]}, path


@pytest.mark.once
def test_core_names_no_layer_and_only_one_file_changes_a_state():
    for path in BINDING.glob("core/*"):
        assert not re.search(r"\b(greenlet|native|ops|threads)_\w", code(path)), path
    changing = [path for path in BINDING.rglob("*.[ch]") if re.search(r">state = ", code(path))]
    assert changing == [BINDING / "core" / "life.c"]


def test_import_loads_only_the_core():
    source = """
        import os, sys
        before = set(sys.modules)
        import qt
        qt.Fiber(int).switch()
        print(*set(sys.modules) - before)
    """
    path = {"PYTHONPATH": ":".join([str(Path(qt.__file__).parent.parent), *sys.path])}
    loaded = check_python(source, prelude="", options=["-S"], env=path).split()
    others = {"_cffi_backend", "_interpreters", "_xxsubinterpreters", "atexit", "gc"}
    assert {name for name in loaded if not re.match(r"qt(\._|$)", name)} <= others


@pytest.mark.once
def test_manual_s_idioms_pass_mypy(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "user.py").write_text(
        "import qt\n"
        "qt.current().parent.switch()\n"
        "if qt.current().parent is None:\n"
        "    print(list(qt.iterate(lambda emit: emit(1))))\n"
        "size: int = qt.on_thread_stack(len, 'abc')\n"
        "from collections.abc import Callable\n"
        "from typing import assert_type\n"
        "from qt.aio import run_sync\n"
        "def words(emit: Callable[[str], None]) -> None: ...\n"
        "assert_type(next(qt.iterate(words, stack_size='64k')), str)\n"
        "items: qt.iterate[int] = qt.iterate(lambda emit: emit(1))\n"
        "async def main() -> None:\n"
        "    assert_type(await run_sync(len, 'abc'), int)\n"
        "    assert_type(await run_sync(len, 'abc', stack_size='64k'), int)\n"
    )
    command = [sys.executable, "-m", "mypy", "--warn-unreachable", "--cache-dir", tmp_path]
    command += ["--follow-imports=silent", tmp_path / "user.py"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
