"""The report of a thread that holds up its core."""

import contextlib
import os
import threading
import time
import traceback
from collections.abc import Iterator
from queue import Empty, SimpleQueue
from types import FrameType

from qt import _core
from qt.threads._blocking import start_os_thread
from qt.threads._scheduler import Run

SETTING = "QUICKTHREADS_STALLS"
_REMEDY = "Make that call through threads.blocking, or spawn the thread with bound=True."


def _limit(given: float | None) -> float | None:
    if given is not None:
        if not 0 < given < 1e6:
            raise ValueError(f"stalls must be a positive number of seconds, not {given!r}")
        return given
    text = os.environ.get(SETTING)
    try:
        return _limit(float(text)) if text else None
    except ValueError:
        raise ValueError(f"{SETTING} must be a positive number of seconds: {text!r}") from None


def _lines(frame: FrameType | None) -> list[str]:
    """The innermost last."""
    frames = traceback.extract_stack(frame) if frame else []
    return traceback.format_list([one for one in frames if not _is_ours(one.filename)][-8:])


def _is_ours(filename: str) -> bool:
    return filename.startswith(os.path.dirname(__file__) + os.sep)


def watch(run: Run, limit: float, stop: SimpleQueue[None]) -> None:
    seen: set[tuple[int, int]] = set()
    while True:
        turns = run.turns()
        seen &= {(ident, began) for _, ident, began in turns}
        for thread, ident, began in turns:
            seconds = (time.monotonic_ns() - began) / 1e9
            if seconds < limit or (ident, began) in seen:
                continue
            lines = _lines(_core._other_frames().get(ident))
            seen.add((ident, began))
            known = vars(threading)["_active"].get(thread._id << 1 | 1)  # as threads.patch has it
            name = repr(known.name) if known else repr(thread)
            head = f"quickthreads: {name} has held up core {thread.core} for {seconds:.2f} s"
            head += ", at\n" if lines else ".\n"
            with contextlib.suppress(OSError):  # sys.stderr may be what it is stuck in
                os.write(2, "".join([head, *lines, _REMEDY, "\n"]).encode(errors="replace"))
        turns = []
        try:
            return stop.get(timeout=limit / 4)
        except Empty:
            pass


@contextlib.contextmanager
def reported(run: Run, limit: float | None) -> Iterator[None]:
    if (limit := _limit(limit)) is None:
        yield
        return
    stop: SimpleQueue[None] = SimpleQueue()
    thread = threading.Thread(target=watch, args=(run, limit, stop), name="qt-stalls", daemon=True)
    start_os_thread(thread)
    try:
        yield
    finally:
        stop.put(None)
        thread.join()
