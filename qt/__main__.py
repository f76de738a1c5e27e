"""`python -m qt COMMAND`: hands the rest of the command line to the command's module."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence

__all__: list[str] = []

# A command's module has main(prog, arguments) -> exit status, and is imported only to be run.
_COMMANDS: dict[str, tuple[str, str]] = {
    # name: (module, what it does)
    "info": ("qt._info", "show the CPU back end, guard mode, stack size, limits and settings"),
    "gdb": ("qt._gdb", "run gdb, with commands that show parked threads and fibers"),
    "hppa": (
        "qt.hppa._tour",
        "run an assembly file, or a switch, on a simulated PA-RISC",
    ),
    "run": ("qt._run", "run a command on qt.greenlet, and with --threads on qt.threads"),
}


def _main(arguments: Sequence[str]) -> int:
    summaries = [f"  {name:<8}{summary}" for name, (_, summary) in _COMMANDS.items()]
    parser = argparse.ArgumentParser(
        prog="python -m qt",
        usage="%(prog)s [-h] [--version] COMMAND ...",
        description="\n".join(["The tools of quickthreads.", "", "commands:", *summaries]),
        epilog="`%(prog)s COMMAND --help` describes one command.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("COMMAND", choices=_COMMANDS, help=argparse.SUPPRESS)
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    if arguments[:1] == ["--version"]:
        from importlib.metadata import version

        print("quickthreads", version("quickthreads"))
        return 0
    if not arguments:
        parser.print_help(sys.stderr)
        return 2
    name = parser.parse_args(arguments[:1]).COMMAND
    module = importlib.import_module(_COMMANDS[name][0])
    status: int = module.main(f"{parser.prog} {name}", list(arguments[1:]))
    return status


if __name__ == "__main__":
    try:
        _status = _main(sys.argv[1:])
        if sys.stdout:
            sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`; the flush at exit must not fail again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        _status = 1
    sys.exit(_status)
