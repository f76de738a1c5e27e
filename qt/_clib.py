"""The C library, through cffi."""

import os

try:
    from qt import _qt
except ImportError as error:
    _checkout = os.path.dirname(os.path.dirname(__file__))
    if error.name != "qt" or not os.path.exists(os.path.join(_checkout, "setup.py")):
        raise
    raise ImportError(
        f"{_checkout} is the quickthreads source tree, and it is not built for this interpreter. "
        f"Run `pip install -e {_checkout}` to build it in place, or `pip install "
        f"{_checkout}` and start Python in another folder.",
        name="qt",
    ) from None

ffi = _qt.ffi
lib = _qt.lib
shared_object = _qt.__file__

if _message := lib.qt_settings_error():
    raise ValueError(os.fsdecode(ffi.string(_message)))
