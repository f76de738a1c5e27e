"""Notices the libraries that a switch behind their backs would crash, whenever they are loaded."""

import _imp
import sys

_REAL_GREENLET = (
    "quickthreads: this program switches fibers and has loaded the real greenlet, which aborts the "
    "process if a greenlet is resumed from another fiber than it started in. Call "
    "qt.greenlet.install(force=True) before greenlet is imported, or set "
    "QUICKTHREADS_GREENLET=force. If they never meet, QUICKTHREADS_GREENLET=0 silences this."
)


def _meet_memray(name: str) -> None:
    from qt import _greenlet

    _greenlet._follow_memray()


def _meet_greenlet(name: str) -> None:
    from qt import _greenlet
    from qt._site._quickthreads_site import OFF, real_is_imported, setting

    if real_is_imported() and setting() not in OFF:
        # Not a warning, which a filter could turn into an error.
        _greenlet._print_at_next_switch(_REAL_GREENLET)


# What to call, with the module's name, when it is first looked for.
awaited = {"greenlet._greenlet": _meet_greenlet, "memray._memray": _meet_memray}


class _Lookout:
    """A finder that finds nothing. The site module has the like, but would slow `import qt`."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if not (meet := awaited.pop(name, None)):
            return
        try:
            _imp.release_lock()  # another OS thread may need it to finish importing `qt`
        except RuntimeError:  # we were called directly
            return meet(name)
        try:
            meet(name)
        finally:
            _imp.acquire_lock()


def watch() -> None:
    sys.meta_path.insert(0, _Lookout())
    for name in awaited.keys() & sys.modules.keys():
        awaited.pop(name)(name)
