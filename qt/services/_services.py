"""Replaces itself with the extension module of this name."""

from qt._extension import replace_module

replace_module(__name__, on_pypy="qt.services is not available; qt.lib has it for C threads")
