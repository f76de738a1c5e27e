"""Skips a benchmark for which the machine lacks a peer or the memory."""

import importlib.util
import re
import subprocess
from pathlib import Path

import pytest

__tracebackhide__ = True  # so that a skip is reported at its test


def installed(module: str) -> bool:
    """Does not import it, since a loaded library can change what later rows measure."""
    return importlib.util.find_spec(module.partition(".")[0]) is not None


def need_modules(*modules: str) -> None:
    if absent := [module for module in modules if not installed(module)]:
        pytest.skip(f"not installed: {', '.join(absent)}")


def need_library(name: str) -> None:
    """The compiler answers with the bare name if it finds no such file."""
    if subprocess.check_output(["cc", f"-print-file-name={name}"], text=True).strip() == name:
        pytest.skip(f"{name} is not installed")


def need_memory(gigabytes: float) -> None:
    """Goes by what the kernel has available, and by a container's limit."""
    room = 1024 * int(re.search(r"MemAvailable: *(\d+)", Path("/proc/meminfo").read_text())[1])
    for name in "memory.max", "memory/memory.limit_in_bytes":
        path = Path("/sys/fs/cgroup", name)
        if path.exists() and (limit := path.read_text().strip()).isdigit():
            room = min(room, int(limit))
    if room < gigabytes * 1e9:
        pytest.skip(f"it needs {gigabytes} GB of memory, and there are {room / 1e9:.1f}")
