"""Stands for the extension module of this name, which is inside qt._qt's shared object."""

from qt._extension import replace_module

replace_module(__name__)
