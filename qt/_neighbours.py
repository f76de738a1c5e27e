"""Notices the libraries that a switch behind their backs would crash, whenever they are loaded."""

import sys

_REAL_GREENLET = (
    "quickthreads: this program switches fibers and has loaded the real greenlet, which aborts the "
    "process if a greenlet is resumed from another fiber than it started in. Call "
    "qt.greenlet.install(force=True) before greenlet is imported, or set "
    "QUICKTHREADS_GREENLET=force. If they never meet, QUICKTHREADS_GREENLET=0 silences this."
)

_awaited = {"greenlet._greenlet", "memray._memray"}


def _meet(name: str) -> None:
    _awaited.discard(name)
    from qt import _greenlet
    from qt._site._quickthreads_site import OFF, real_is_imported, setting

    if name == "memray._memray":
        _greenlet._follow_memray()
    elif real_is_imported() and setting() not in OFF:
        # Not a warning, which a filter could turn into an error.
        _greenlet._print_at_next_switch(_REAL_GREENLET)


class _Lookout:
    """A finder that finds nothing."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name in _awaited:
            _meet(name)


def watch() -> None:
    sys.meta_path.insert(0, _Lookout())
    for name in _awaited & sys.modules.keys():
        _meet(name)
