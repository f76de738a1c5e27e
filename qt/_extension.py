"""Loads the CPython extension modules that are inside qt._qt's shared object."""

import sys
from _frozen_importlib import ModuleSpec  # importlib would add much to the time of `import qt`
from _frozen_importlib_external import ExtensionFileLoader

from qt._clib import shared_object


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
