"""Replaces itself with the extension module of this name, or with what PyPy can do of it."""

import sys

if sys.implementation.name == "cpython":
    from qt import _neighbours
    from qt._extension import replace_module
    from qt._glue import keep_subinterpreters_off_fibers

    replace_module(__name__)
    keep_subinterpreters_off_fibers(sys.modules[__name__].on_thread_stack)
    _neighbours.watch()
else:
    from qt import _pypy

    sys.modules[__name__] = _pypy
