"""Prints the events of an XML file, pulled one at a time out of expat's callbacks.

A generator cannot do this: the callbacks run under expat's C frames, where `yield` cannot reach.
A fiber parks those frames along with everything else.
"""

import argparse
import codecs
import re
import signal
import sys
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, BinaryIO
from xml.parsers import expat

import qt

PIECE = 4096
Event = tuple[Any, ...]


def pieces(file: BinaryIO) -> Iterator[bytes | str]:
    """The file, a piece at a time. Expat knows few encodings, so a declared one is decoded here."""
    head = file.read(PIECE)
    rest = chain([head], iter(lambda: file.read(PIECE), b""))
    declared = re.match(rb"""<\?xml[^>]*\sencoding\s*=\s*["']([\w.-]+)""", head)
    encoding = declared[1].decode().lower() if declared else "utf-8"
    return rest if encoding == "utf-8" else codecs.iterdecode(rest, encoding)


def events(file: BinaryIO) -> Iterator[Event]:
    """Gives ("start", name, attributes), ("text", text) and ("end", name), reading on demand.

    A long text comes in several pieces, so that memory does not grow with the file.
    """

    def parse(emit: Callable[..., None]) -> None:
        parser = expat.ParserCreate(intern=None)
        parser.buffer_text = True
        parser.StartElementHandler = lambda name, attributes: emit("start", name, attributes)
        parser.CharacterDataHandler = lambda text: emit("text", text)
        parser.EndElementHandler = lambda name: emit("end", name)
        for piece in pieces(file):
            parser.Parse(piece)
        parser.Parse(b"", True)

    return qt.iterate(parse)


def show(file: BinaryIO) -> None:
    depth = 0
    for kind, *details in events(file):
        depth -= kind == "end"
        if kind != "text" or details[0].strip():
            print("  " * min(depth, 40) + kind, *(repr(d) for d in details if d))
        depth += kind == "start"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", metavar="FILE", help="an XML file, or - for standard input")
    name = parser.parse_args().file
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # so that `| head` ends us quietly
    sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with sys.stdin.buffer if name == "-" else open(name, "rb") as file:
            show(file)
    except OSError as error:
        sys.exit(f"{name}: {error.strerror}")
    except (expat.ExpatError, LookupError, ValueError) as error:  # the last two: its encoding
        sys.exit(f"{name}: {error}")


if __name__ == "__main__":
    main()
