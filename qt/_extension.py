"""Finds qt._qt's shared object, and loads the CPython extension modules that are inside it."""

import sys
from _frozen_importlib import ModuleSpec  # importlib would add a fifth to the time of `import qt`
from _frozen_importlib_external import ExtensionFileLoader


def _find() -> str:
    folders = sys.modules["qt"].__path__
    for finder in sys.meta_path:
        spec = finder.find_spec("qt._qt", folders) if hasattr(finder, "find_spec") else None
        if spec and spec.origin:
            return spec.origin

    import os

    checkout = os.path.dirname(os.path.dirname(__file__))
    if not os.path.exists(os.path.join(checkout, "setup.py")):
        raise ImportError("quickthreads is not built for this interpreter; reinstall it", name="qt")
    raise ImportError(
        f"{checkout} is the quickthreads source tree, and it is not built for this interpreter. "
        f"Run `pip install -e {checkout}` to build it in place, or `pip install "
        f"{checkout}` and start Python in another folder.",
        name="qt",
    )


shared_object = _find()


def replace_module(name: str, on_pypy: str = "") -> None:
    """Puts the extension module `name` in place of the Python one that is being imported."""
    if sys.implementation.name != "cpython":
        raise ImportError(
            f"Python code cannot run on another stack in PyPy, so {on_pypy}", name=name
        )
    loader = ExtensionFileLoader(name, shared_object)
    module = loader.create_module(ModuleSpec(name, loader, origin=shared_object))
    loader.exec_module(module)
    module.__spec__ = sys.modules[name].__spec__
    sys.modules[name] = module
