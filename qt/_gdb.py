"""`python -m qt gdb`: gdb, with the commands for parked threads."""

import argparse
import os
import sys
from pathlib import Path

SCRIPT = Path(__file__).with_name("_gdb_script.py")


def main(prog: str, arguments: list[str]) -> int:
    if arguments[:1] in (["-h"], ["--help"], ["--script"]):
        parser = argparse.ArgumentParser(
            prog=prog,
            usage="%(prog)s [-h | --script | GDB_ARGUMENT ...]",
            description="Runs gdb with the commands `qt list`, `qt bt`, `qt apply` and `qt gcore`.",
            epilog="Examples: `%(prog)s -p PID`, `%(prog)s PROGRAM CORE`.",
        )
        parser.add_argument(
            "--script", action="store_true", help="print the file to `source` in your own gdb"
        )
        parser.parse_args(arguments)
        print(SCRIPT)
        return 0
    try:
        os.execvp("gdb", ["gdb", "-ix", str(SCRIPT), *arguments])
    except OSError as error:
        print(f"{prog}: cannot run gdb: {error.strerror}", file=sys.stderr)
        return 127
