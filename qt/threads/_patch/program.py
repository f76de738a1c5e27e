"""`python -m qt run --threads`: the program itself is the main thread of a run."""

import atexit
import contextlib

from qt.threads import _cores, _run, _stalls, patch
from qt.threads._scheduler import Run, current


def adopt(cores: int | None) -> None:
    """As with OS threads, a deadlock is a hang, and daemons are not unwound at the end."""
    patch()
    others = _cores.OtherCores(cores)
    scheduler = Run(_run.seed_from_environment(), 1 + others.count)
    scheduler.open()
    others.start(scheduler, _run.serve, is_daemon=True)

    def loop(_: object) -> None:
        while main.state != "zombie" or scheduler.essential:
            try:
                scheduler.drive()
            except BaseException as exception:
                if main.state == "zombie":
                    _run.exit_child(exception.code if isinstance(exception, SystemExit) else 1)
                main._interrupt(exception)
        _run.exit_child(0)  # main has stayed behind in the parent of a fork

    scheduler.adopt(loop)
    main = current()
    ending = contextlib.ExitStack()
    ending.callback(others.join, 0.05)
    ending.callback(_run.close, scheduler)
    ending.enter_context(_stalls.reported(scheduler, None))
    atexit.register(ending.close)
