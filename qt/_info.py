"""python -m qt info"""

import argparse
import os
import platform
import resource
import sys
import sysconfig
from importlib.metadata import version
from pathlib import Path

import qt
from qt import _stand_in
from qt._clib import lib

_GUARDS = {
    lib.QT_GUARD_MADVISE: "madvise: guard pages that cost no mapping",
    lib.QT_GUARD_MPROTECT: "mprotect: guard pages at two mappings a stack, then canaries",
    lib.QT_GUARD_CANARY: "canary: an overflow is found only at the next switch",
}
_VARIABLES = [
    f"QUICKTHREADS_{name}"
    for name in ("STACK_SIZE", "GUARD", "CHECK", "GREENLET", "THREADS", "CORES", "STALLS", "SEED")
]


def _size(count: int) -> str:
    for shift, unit in [(30, "GiB"), (20, "MiB"), (10, "KiB")]:
        if count % (1 << shift) == 0:
            return f"{count >> shift:,} {unit}"
    return f"{count:,} bytes"


def _sysctl(name: str) -> str:
    try:
        return Path("/proc/sys", *name.split(".")).read_text().strip()
    except OSError:
        return "unknown"


def _threading() -> str:
    if not sysconfig.get_config_var("Py_GIL_DISABLED"):
        return ""
    has_gil = vars(sys)["_is_gil_enabled"]()
    return ", free-threaded" + (", with the GIL turned on" if has_gil else "")


def _facts() -> dict[str, str]:
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    unlimited = address_space == resource.RLIM_INFINITY
    return {
        "quickthreads": version("quickthreads"),
        "Python": f"{platform.python_implementation()} {platform.python_version()}{_threading()}",
        "CPU back end": platform.machine(),
        "guard mode": _GUARDS[lib.qt_stack_guard_mode()],
        "stack size": _size(lib.qt_stack_default_size()),
        "stack size range": f"{_size(lib.QT_STACK_MIN)} to {_size(lib.QT_STACK_MAX)}",
        "pooled stacks": f"{lib.qt_stack_stats().pool_limit}, and more for a crowd that comes back",
        "address space": "unlimited" if unlimited else _size(address_space),
        "vm.max_map_count": _sysctl("vm.max_map_count"),
        "vm.overcommit_memory": _sysctl("vm.overcommit_memory"),
        "greenlet": _stand_in.describe(),
        "C headers": qt.get_include(),
        **{name: os.environ.get(name) or "not set" for name in _VARIABLES},
    }


def main(prog: str, arguments: list[str]) -> int:
    description = "Show the CPU back end, the guard mode, the stack size, limits and every setting."
    argparse.ArgumentParser(prog=prog, description=description).parse_args(arguments)
    for name, value in _facts().items():
        print(f"{name:25}{value}")
    return 0
