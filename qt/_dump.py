"""qt.dump."""

import sys

from qt import _core
from qt._glue import thread_name

TYPE_CHECKING = False
if TYPE_CHECKING:
    from _typeshed import SupportsWrite


def dump(file: "SupportsWrite[str] | None" = None) -> None:
    """Prints every fiber's name, state, stack use and traceback, by default to sys.stderr."""
    import traceback

    current = _core.current()
    threads: dict[int, list[str]] = {}
    for fiber in _core.fibers():
        ident, number, size, live, deepest, damaged, frame = _core._describe(fiber)
        state = ("new", "running", "parked", "dead")[number]
        if fiber is current:
            frame = sys._getframe().f_back

        line = f"{fiber!r} {state}"
        if size:
            in_use = f"{live / 1024:.1f} KiB in use, " if live else ""
            line += f", stack of {size >> 10} KiB: {in_use}{deepest / 1024:.1f} KiB at most"
        lines = threads.setdefault(ident, [])
        lines.append(line + (", DAMAGED\n" if damaged else "\n"))
        if frame:
            lines += traceback.format_stack(frame)

    for ident, lines in threads.items():
        heading = f"Fibers of thread {thread_name(ident)!r} (most recent call last):\n"
        print(heading, *lines, sep="", file=sys.stderr if file is None else file)
