"""Does what our .pth file does, and then runs the sitecustomize that this one hides.

It is for a Python under `python -m qt run` that lacks that file, such as another environment's.
"""

import os
import sys


def _start() -> None:
    ours = __import__("_quickthreads_site")
    ours.start()
    ours.offer_worker()
    ours.adopt_program()

    here = os.path.dirname(os.path.abspath(__file__))
    sys.path[:] = [entry for entry in sys.path if os.path.abspath(entry) != here]
    this = sys.modules.pop(__name__)
    try:
        __import__(__name__)
    except ImportError as error:
        if error.name != __name__:
            raise
    finally:
        sys.modules.setdefault(__name__, this)


if __name__ == "sitecustomize":
    _start()
