"""Runs GCC's gcc.c-torture/execute on the simulator, from Debian's package gcc-12-source.

Each program checks itself: it calls abort if a result is wrong, and otherwise ends with status 0.

Usage: python -m tests.hppa.hppa_torture [--cache FOLDER] -- -O0 -O2 "-Os -g"
"""

import argparse
import collections
import contextlib
import functools
import io
import re
import subprocess
import tempfile
from pathlib import Path

from qt import hppa
from qt.hppa import _command, _options
from tests.cross import binutil

ARCHIVE = Path("/usr/src/gcc-12/gcc-12.2.0-dfsg.tar.xz")
FOLDER = "gcc-12.2.0/gcc/testsuite/gcc.c-torture/execute"
SUPPLIED = {"abort", "exit", "memcpy", "memset", "memmove", "memcmp"}
SUPPLIED |= {"strlen", "strcmp", "strcpy", "putchar", "puts"}
PASSED, NOT_FOR_HPPA, NEEDS_MORE = "passed", "does not compile", "needs another function"
# Those that a program asks for on every target.
OPTIONS = re.compile(r'dg-(?:additional-)?options (?:\{ )?"([^"]*)"(?: \})?\s*\}')


def programs(cache):
    """Unpacks the suite, unless it is there. Some programs include headers of gcc.dg."""
    if not (cache / FOLDER).exists():
        patterns = [FOLDER, "*/testsuite/gcc.dg/*.h"]
        subprocess.run(["tar", "-xf", ARCHIVE, "-C", cache, "--wildcards", *patterns], check=True)
    return sorted([*(cache / FOLDER).glob("*.c"), *(cache / FOLDER).glob("ieee/*.c")])


def compiled(program, flags):
    """The path of its assembly, or None."""
    output = program.with_name(f"{program.stem}{flags.replace(' ', '')}.s")
    own = " ".join(OPTIONS.findall(program.read_text("latin-1")))
    command = ["hppa-linux-gnu-gcc", "-S", "-w", *f"{flags} {own}".split(), program, "-o", output]
    if output.exists() or subprocess.run(command, capture_output=True).returncode == 0:
        return output
    return None


@functools.cache
def compilers_own():
    """The functions of libgcc. A program does not ask for those, so the simulator owes them."""
    library = binutil("hppa", "gcc", "-print-libgcc-file-name").strip()
    return set(re.findall(r" [TW] (\S+)", binutil("hppa", "nm", library)))


def needs_more(assembly):
    """The GNU tools say so, and not the assembler that is on trial."""
    binutil("hppa", "as", assembly, "-o", assembly.with_suffix(".o"))
    wanted = re.findall(r" U ([^$\s]\S*)", binutil("hppa", "nm", assembly.with_suffix(".o")))
    return bool(set(wanted) - SUPPLIED - compilers_own())


def outcome(program, flags):
    """One of the three constants, or what went wrong."""
    if not (assembly := compiled(program, flags)):
        return NOT_FOR_HPPA
    options = {"step_limit": _options.STEP_LIMIT, "stack_size": _command.STACK_SIZE}
    with hppa.Machine(**options) as m, contextlib.redirect_stdout(io.StringIO()):
        try:
            code = m.load(assembly.read_bytes(), assembly.name)
            words = _command.arguments_of_main(m, program.name)
            status = _command.run_as_process(m, code, "main", words)
        except hppa.AssemblyError as error:
            return NEEDS_MORE if needs_more(assembly) else f"AssemblyError: {error}"
        except hppa.MachineError as error:
            return f"{type(error).__name__}: {error}"
    return f"status {status}" if status else PASSED


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", type=Path, help="keeps the programs and their assembly")
    parser.add_argument("flags", nargs="+", help="the compiler's, one argument for each run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        cache = options.cache or Path(scratch)
        cache.mkdir(parents=True, exist_ok=True)
        for flags in options.flags:
            counts = collections.Counter()
            for program in programs(cache):
                result = outcome(program, flags)
                if result not in (PASSED, NOT_FOR_HPPA, NEEDS_MORE):
                    print(f"{program.name} {flags}: {result}", flush=True)
                    result = f"failed ({result.partition(':')[0]})"
                counts[result] += 1
            print(f"{flags}: " + ", ".join(f"{n} {kind}" for kind, n in counts.most_common()))


if __name__ == "__main__":
    main()
