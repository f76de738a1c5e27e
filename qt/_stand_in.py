"""Decides what `import greenlet` gives, and puts qt.greenlet there."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

from qt import _neighbours, _runtimes
from qt._site._quickthreads_site import (
    OFF,
    OURS,
    SETTING,
    Finder,
    check_setting,
    miss,
    real_is_imported,
    setting,
)

_chosen: bool | None = None  # whether the stand-in is to be used, once that has been decided


def _obstacle() -> str | None:
    """Why the real greenlet should stay, if it should."""
    if "force" in setting() or not _runtimes.locate("greenlet"):
        return None
    found = _runtimes.installed()
    if not found or _runtimes.program_prefers_fibers():
        return None
    return (
        f"{found[0]} is installed, and fails on a fiber's stack. If no greenlet calls it, set "
        f"{SETTING}=force"
    )


def _choose() -> bool:
    global _chosen
    if _chosen is None:
        if reason := _obstacle():
            miss(reason)
        elif "force" not in setting():
            _neighbours.awaited.update(dict.fromkeys(_runtimes.RUNTIMES, _runtimes.warn_of))
        _chosen = not reason
    return _chosen


def _search_path() -> list[str]:
    """If the real package is there, its other modules, such as its tests, stay importable."""
    real = _runtimes.locate("greenlet")
    theirs = real.submodule_search_locations if real else None
    return [import_module("qt.greenlet").__path__[0], *(theirs or ())]


def install(force: bool) -> None:
    global _chosen
    if real_is_imported() and (force or _chosen is not False):
        raise RuntimeError(
            "cannot stand in for greenlet: the real one is already imported. Call "
            "qt.greenlet.install() before anything imports greenlet, gevent or SQLAlchemy, or "
            f"start the program with {SETTING}=1 or `python -m qt run COMMAND...`"
        )
    if force:
        _chosen = True
    if _choose():
        sys.modules.update({name: import_module(ours) for name, ours in OURS.items()})
        sys.modules["greenlet"].__path__[:] = _search_path()
        if not any(isinstance(finder, Finder) for finder in sys.meta_path):
            sys.meta_path.insert(0, Finder())  # for those who take modules out of sys.modules


class _Loader:
    """Gives one of our modules under greenlet's name for it."""

    def __init__(self, module: ModuleType) -> None:
        self._module, self._spec = module, module.__spec__

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return self._module

    def exec_module(self, module: ModuleType) -> None:
        module.__spec__ = self._spec
        install(force=False)

    def get_data(self, path: str) -> bytes:
        with open(path, "rb") as file:
            return file.read()


def find_spec(name: str) -> ModuleSpec | None:
    if not _choose():
        return None
    module = import_module(OURS[name])
    spec = ModuleSpec(name, _Loader(module))  # type: ignore[arg-type]
    spec.origin = module.__spec__.origin if module.__spec__ else None
    spec.has_location = True
    if name == "greenlet":
        spec.submodule_search_locations = _search_path()
    return spec


def describe() -> str:
    """Which greenlet a program that is started like this process gets, and why."""
    other = "the real one" if _runtimes.locate("greenlet") else "none"
    if sys.implementation.name != "cpython":
        return "PyPy's own: qt.greenlet needs CPython"
    try:
        check_setting()
    except ValueError as error:
        return f"an error: {error}"
    cause = f"{SETTING} is {setting() or 'not set'}"
    if not getattr(sys.modules.get("_quickthreads_site"), "started", False):
        if setting() in ("", *OFF):
            return f"{other}: {cause}"
        return f"{other}: {cause}, but this Python has not read 0-quickthreads.pth"
    if reason := "a .pth file has imported it" if real_is_imported() else _obstacle():
        return f"an error: {cause}, and {reason}" if "strict" in cause else f"{other}: {reason}"
    return f"qt.greenlet: {cause if setting() else 'this is under `python -m qt run`'}"
