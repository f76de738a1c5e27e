"""A virtual environment that has quickthreads, and whatever a test adds."""

import os
import shutil
import subprocess
import textwrap
import venv
from pathlib import Path

import _cffi_backend

import qt

WHOSE = "import greenlet; print(greenlet.__name__)"
SETTING = "QUICKTHREADS_GREENLET"
PACKAGE = Path(qt.__file__).parent


class Environment:
    def __init__(self, folder):
        venv.create(folder, symlinks=True)
        self.folder, self.python = folder, str(folder / "bin" / "python")
        (self.packages,) = folder.glob("lib/*/site-packages")
        for path in PACKAGE, Path(_cffi_backend.__file__):
            (self.packages / path.name).symlink_to(path)
        for name in "0-quickthreads.pth", "_quickthreads_site.py":
            shutil.copy(PACKAGE / "_site" / name, self.packages)
        self.add("quickthreads-0.dist-info/METADATA", "Name: quickthreads\nVersion: 0\n")
        self.add("greenlet/__init__.py", "from . import _greenlet")
        self.add("greenlet/_greenlet.py")

    def add(self, name, text=""):
        path = self.packages / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)

    def run(self, *arguments, setting=None, **env):
        inherited = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", SETTING)}
        return subprocess.run(
            [self.python, "-W", "error", *map(textwrap.dedent, arguments)],
            cwd=self.folder,
            env=inherited | env | ({} if setting is None else {SETTING: setting}),
            capture_output=True,
            text=True,
            timeout=120,
        )

    def printed(self, *arguments, **options):
        """What a command prints, which must succeed with nothing on stderr."""
        done = self.run(*arguments, **options)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.strip()

    def info(self, **options):
        lines = self.printed("-m", "qt", "info", **options).splitlines()
        return next(line.split(None, 1)[1] for line in lines if line.startswith("greenlet"))
