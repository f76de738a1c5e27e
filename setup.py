"""Builds the one shared object, qt._qt.

It holds the C library, its cffi module and, on CPython, the qt._core module, so that a process has
one copy of the library's state.
"""

import os
import platform
import shutil
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from cffi import FFI
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CSRC = Path("csrc")
CPYTHON = sys.implementation.name == "cpython"
SWITCH = CSRC / "arch" / f"{platform.machine()}.S"


def refusal() -> str | None:
    """Why this interpreter or machine cannot be built for, if it cannot."""
    if sys.platform != "linux":
        return f"it runs on Linux only, and this is {sys.platform}"
    if not SWITCH.exists() or sys.maxsize < 2**32:
        return f"it has no context switch for a {platform.architecture()[0]} {platform.machine()}"
    if sysconfig.get_config_var("Py_GIL_DISABLED") and sys.version_info < (3, 14):
        return "it supports free-threaded CPython from 3.14 on, as cffi does"
    if CPYTHON and not (3, 11) <= sys.version_info[:2] <= (3, 15):
        return f"it supports CPython 3.11 to 3.15, and this is {platform.python_version()}"
    return None


def write_cffi_module(path: Path) -> None:
    """Each .cdef file holds declarations for cffi, and #include lines for the compiler."""
    cdefs = sorted(CSRC.glob("cffi/*.cdef"))
    lines = [line for cdef in cdefs for line in cdef.read_text().splitlines(keepends=True)]
    ffi = FFI()
    ffi.cdef("".join(line for line in lines if not line.startswith("#include")))
    includes = "".join(line for line in lines if line.startswith("#include"))
    ffi.set_source("qt._qt", includes)
    path.parent.mkdir(parents=True, exist_ok=True)
    ffi.emit_c_code(str(path))


class BuildExt(build_ext):
    def build_extension(self, ext: Extension) -> None:
        generated = Path(self.build_temp, "_qt.c")
        write_cffi_module(generated)
        compile_in_turn = self.compiler.compile

        def compile_at_once(sources: list[str], **options: Any) -> list[str]:
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                jobs = [
                    pool.submit(compile_in_turn, [s], **options) for s in [str(generated), *sources]
                ]
            return [job.result()[0] for job in jobs]

        self.compiler.src_extensions = [*self.compiler.src_extensions, ".S"]
        self.compiler.compile = compile_at_once
        super().build_extension(ext)

    def run(self) -> None:
        super().run()
        package = Path(self.get_ext_fullpath("qt._qt")).parent
        shutil.copytree(CSRC / "include", package / "include", dirs_exist_ok=True)
        (package / "hppa").mkdir(exist_ok=True)
        shutil.copyfile(CSRC / "arch" / "hppa.S", package / "hppa" / "hppa.S")  # for the simulator
        # An editable wheel takes nothing from build_lib, and is put together in install_lib.
        install = self.get_finalized_command("install")
        top = Path(install.install_lib if self.editable_mode else self.build_lib)
        top.mkdir(parents=True, exist_ok=True)
        for name in ("0-quickthreads.pth", "_quickthreads_site.py"):
            shutil.copyfile(Path("qt", "_site", name), top / name)


if reason := refusal():
    sys.exit(f"quickthreads cannot be built here: {reason}")

sources = [path for path in CSRC.rglob("*.c") if CPYTHON or "python" not in path.parts]
extension = Extension(
    "qt._qt",
    sources=[str(path) for path in sorted([SWITCH, *sources])],
    depends=[str(path) for path in sorted(CSRC.rglob("*")) if path.is_file()],
    include_dirs=[str(CSRC / "include"), str(CSRC)],
    define_macros=[("QT_ONE_TARGET_", None)],
    # GCC's own memset is a `rep stos`, which is slow to start and so slow to clear a fiber.
    extra_compile_args=["-std=c11", "-fvisibility=hidden", "-fno-plt", "-fno-builtin-memset"],
    extra_link_args=[
        "-pthread",
        "-Wl,-Bsymbolic",
        f"-Wl,--version-script={CSRC / 'cffi' / 'exports.map'}",
    ],
    libraries=["dl", "m"],
)
setup(ext_modules=[extension], cmdclass={"build_ext": BuildExt})
