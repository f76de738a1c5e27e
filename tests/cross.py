"""Debian's cross compilers, with qemu-user to run what they build."""

import subprocess

from tests.toolchain import Toolchain, need


def cross(arch, *flags, cpu=()):
    runner = (f"qemu-{arch}", *cpu, "-L", f"/usr/{arch}-linux-gnu")
    return Toolchain(f"{arch}-linux-gnu-gcc", flags, arch, runner)


def binutil(arch, name, *args):
    """What one of the target's binary utilities prints."""
    tool = f"{arch}-linux-gnu-{name}"
    need(tool)
    done = subprocess.run([tool, *args], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
