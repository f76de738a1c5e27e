"""The command line of `python -m qt hppa`."""

import argparse
import os
import re
from pathlib import Path

from qt.hppa._processor import to_word

STEP_LIMIT = 500_000_000
_MOST_INTEGERS = 1000


def _integer(text: str) -> int:
    try:
        return int(text, 10 if text.lstrip("+-").isdecimal() else 0)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not an integer") from None


def _word(text: str) -> int:
    try:
        return to_word(_integer(text))
    except OverflowError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _parser(prog: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog,
        usage="%(prog)s [options] [FILE [INTEGER ...]]",
        description="Runs an assembly file on a simulated PA-RISC, and checks that it keeps the "
        "calling convention. Without a file, steps through a QT_BLOCK and draws the port's stack "
        "frames from the machine's memory.",
        epilog="The exit status is the routine's result, or what it gives to exit. It is 1 after "
        "a fault or abort, and 2 if the file cannot be loaded.",
    )
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="GNU assembly, or - for standard input")
    add("integers", nargs="*", metavar="INTEGER", type=_word, help="the routine's arguments")
    add(
        "--abi",
        choices=["hpux", "linux"],
        help="default: linux for a file, and otherwise hpux, as in the thesis",
    )
    add("--step", action="store_true", help="wait for Enter after each instruction")
    add("--svg", metavar="PICTURE", type=Path, help="draw the stack frames in this file")
    add("--counts", action="store_true", help="only print what each kind of switch costs")
    add = parser.add_argument_group("for a file").add_argument
    add("--entry", metavar="NAME", help="the routine to run, whose result is shown; default: main")
    add("--max-steps", metavar="N", type=_integer, help=f"default: {STEP_LIMIT:_}")
    add("--no-check", action="store_true", help="do not check the calling convention")
    return parser


def _is_source(picture: Path, file: str | None) -> bool:
    if picture.suffix.lower() in (".s", ".asm"):
        return True
    return file is not None and os.path.realpath(file) == os.path.realpath(picture)


def parse(prog: str, arguments: list[str]) -> tuple[argparse.ArgumentParser, argparse.Namespace]:
    parser = _parser(prog)
    # argparse would take -0x10 for an option, but not with a space before it.
    arguments = [f" {a}" if re.fullmatch(r"-0[xXoObB]\w+", a) else a for a in arguments]
    options = parser.parse_intermixed_args(arguments)
    if options.file is None:
        if options.entry or options.no_check or options.max_steps is not None:
            parser.error("--entry, --max-steps and --no-check need a FILE")
        if options.step + options.counts + bool(options.svg) > 1:
            parser.error("without a FILE, give only one of --step, --svg and --counts")
    elif options.counts:
        parser.error("--counts is about the port, and takes no FILE")
    if options.svg and _is_source(options.svg, options.file):
        parser.error(f"--svg would overwrite {options.svg}; write FILE --svg PICTURE")
    if options.max_steps is not None and options.max_steps < 1:
        parser.error("--max-steps must be positive")
    if len(options.integers) > _MOST_INTEGERS:
        parser.error(f"a routine can be given {_MOST_INTEGERS} integers at most")
    return parser, options
