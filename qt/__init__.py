"""Fast, safe switching between stacks."""

from qt._clib import ffi, lib

__all__ = ["ffi", "lib"]
