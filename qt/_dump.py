"""qt.dump."""

import sys

from qt import _core
from qt._glue import thread_name

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType

    from _typeshed import SupportsWrite


def dump(file: "SupportsWrite[str] | None" = None) -> None:
    """Prints every fiber's name, state, stack use and traceback, by default to sys.stderr."""
    import traceback

    running = {_core.current(): sys._getframe().f_back}
    threads: dict[int, list[str]] = {}
    for fiber in _core.fibers():
        ident, size, live, deepest, damaged = _core._describe(fiber)
        state = fiber.state
        frame: FrameType | None = fiber.frame
        if state == "running":
            frame = running[fiber] if fiber in running else sys._current_frames().get(ident)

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
