"""threads.patch. Nothing else in the package imports this.

Each module lists the built-in functions and methods that it diverts. Those are the calls in which
the standard library blocks, so its own classes stay, and it does not matter who has imported what.
A replacement takes the original first. It is called only in a thread that can wait, unless it is
for `always`.
"""

import _thread

from qt._site import _quickthreads_site
from qt.threads._patch import (  # noqa: F401
    files,
    identities,
    locks,
    plan,
    polling,
    processes,
    signals,
    sockets,
    starting,
)

_installing = _thread.allocate_lock()


def install() -> None:
    with _installing:
        plan.carry_out()
        if not _quickthreads_site.real_is_imported():  # a real greenlet cannot wait in our threads
            _quickthreads_site.start()
