"""Builds C programs against the library's sources, and runs them."""

import atexit
import fcntl
import functools
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
CSRC = ROOT / "csrc"
PROGRAMS = ROOT / "tests" / "c"
WARNINGS = ("-Wall", "-Wextra", "-Wshadow", "-Werror")
INCLUDES = (f"-I{CSRC / 'include'}", f"-I{CSRC}", f"-I{PROGRAMS}")


def lacking(reason):
    """Skips the test for want of something optional. With REQUIRE_TOOLS set, fails it instead."""
    (pytest.fail if os.environ.get("REQUIRE_TOOLS") else pytest.skip)(reason)


def need(*tools):
    for tool in tools:
        if not shutil.which(tool):
            lacking(f"{tool} is not installed")


@functools.cache
def need_to_run(*command, what):
    """For what can be installed and yet not work. The command must use nothing of ours."""
    need(command[0])
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode != 0:
        lacking(f"this machine cannot {what}: {done.stderr.strip() or done.returncode}")


@functools.cache
def scratch():
    folder = tempfile.mkdtemp(prefix="qt-tests-")
    owner = os.getpid()
    atexit.register(lambda: os.getpid() == owner and shutil.rmtree(folder))
    return folder


@functools.cache
def cache():
    """Where test processes share the objects that they compile, until a source changes."""
    paths = [path for path in CSRC.rglob("*.[chS]") if CSRC / "python" not in path.parents]
    content = b"".join(path.read_bytes() for path in sorted(paths))
    folder = ROOT / "build" / "tests" / hashlib.sha256(content).hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@dataclass(frozen=True)
class Toolchain:
    compiler: str = "cc"
    flags: tuple[str, ...] = ("-O2",)
    arch: str = platform.machine()
    runner: tuple[str, ...] = ()  # what a program is started under: an emulator, valgrind

    def __str__(self):
        return "".join([self.compiler, *self.flags])

    @functools.cache  # noqa: B019 (toolchains live as long as the test run)
    def need(self):
        """Tries an empty program, since a compiler can come without its libraries or plugins."""
        need(self.compiler, *self.runner[:1])
        if self != HOST:  # which has built the package
            source = Path(tempfile.mkdtemp(dir=scratch()), "empty.c")
            source.write_text("int main(void) { return 0; }\n")
            program, command = source.with_suffix(""), (self.compiler, *self.flags)
            name = " ".join(command)
            need_to_run(*command, source, "-o", program, what=f"link with {name}")
            need_to_run(*self.runner, program, what=f"run what {name} builds")

    def _compile(self, *args, cwd=None):
        self.need()
        command = [self.compiler, "-std=c11", "-g", "-pthread", *WARNINGS, *INCLUDES, *self.flags]
        done = subprocess.run([*command, *args], cwd=cwd, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    @functools.cache  # noqa: B019
    def objects(self, layer):
        """The object files of one folder of csrc."""
        self.need()
        compiler = os.stat(shutil.which(self.compiler))
        key = repr((self.compiler, compiler.st_mtime, self.flags, self.arch, WARNINGS))
        folder = cache() / f"{layer}-{hashlib.sha256(key.encode()).hexdigest()[:16]}"
        with open(f"{folder}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / "done").exists():
                folder.mkdir(exist_ok=True)
                sources = [*(CSRC / layer).glob("*.c"), *(CSRC / layer).glob(f"{self.arch}.S")]
                self._compile("-c", "-fPIC", *sources, cwd=folder)
                (folder / "done").touch()
        return sorted(folder.glob("*.o"))

    @functools.cache  # noqa: B019
    def build(self, *sources, layers=("arch",), extra=()):
        """Links `sources`, which are paths or names in tests/c, with some folders of csrc."""
        output = Path(tempfile.mkdtemp(dir=scratch()), Path(sources[0]).stem)
        objects = [path for layer in layers for path in self.objects(layer)]
        libraries = () if "-c" in extra else ("-lm",)
        self._compile("-o", output, *(PROGRAMS / s for s in sources), *objects, *extra, *libraries)
        return output

    def run(self, program, *args, env=None, timeout=120):
        self.need()
        return subprocess.run(
            [*self.runner, program, *map(str, args)],
            env=os.environ | (env or {}),
            capture_output=True,
            text=True,
            timeout=timeout,
        )

    def check(self, program, *args, **options):
        """Runs a program that must succeed, and returns what it printed."""
        done = self.run(program, *args, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout


HOST = Toolchain()
NATIVE = [
    Toolchain(compiler, flags)
    for compiler in ("gcc", "clang")
    for flags in (("-O0",), ("-O2",), ("-O3", "-flto"))
]
