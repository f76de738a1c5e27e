"""Replaces itself with the extension module of this name, or with what PyPy can do of it."""

import sys

if sys.implementation.name == "cpython":
    from qt._extension import replace_module

    replace_module(__name__)
else:
    from qt import _pypy

    sys.modules[__name__] = _pypy
