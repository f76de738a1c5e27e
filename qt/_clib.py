"""The C library, through cffi."""

import os

from qt._extension import shared_object as shared_object  # which says what to do if there is none

# isort: split
from qt import _qt

ffi = _qt.ffi
lib = _qt.lib

if _message := lib.qt_settings_error():
    raise ValueError(os.fsdecode(ffi.string(_message)))
