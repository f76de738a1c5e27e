"""Replaces itself with the extension module of this name, which is in qt._qt's shared object."""

import sys
from importlib.machinery import ExtensionFileLoader, ModuleSpec

from qt._clib import shared_object

_loader = ExtensionFileLoader(__name__, shared_object)
_module = _loader.create_module(ModuleSpec(__name__, _loader, origin=shared_object))
_loader.exec_module(_module)
_module.__spec__ = __spec__
sys.modules[__name__] = _module
