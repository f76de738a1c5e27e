"""Makes `import greenlet` give qt.greenlet, and then runs the sitecustomize that this one hides.

Every Python under `python -m qt run` starts here, whatever its version and whether or not it has
quickthreads. So this imports next to nothing until greenlet is asked for, and its annotations are
strings.
"""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from types import ModuleType


def _report(reason: object) -> None:
    sys.stderr.write(f"python -m qt run: {sys.executable} keeps its own greenlet: {reason}\n")


class _StandIn:
    """A finder and a loader for one module."""

    def find_spec(self, name: str, *_: object) -> "ModuleSpec | None":
        if name != "greenlet":
            return None
        from importlib.machinery import ModuleSpec

        try:
            import qt.greenlet
        except ImportError as error:
            sys.meta_path.remove(self)
            _report(error)
            return None
        self._module = qt.greenlet
        self._spec = qt.greenlet.__spec__
        return ModuleSpec(name, self, origin=qt.greenlet.__file__)  # type: ignore[arg-type]

    def create_module(self, spec: "ModuleSpec") -> "ModuleType":
        return self._module

    def exec_module(self, module: "ModuleType") -> None:
        module.__spec__ = self._spec
        module.install()


def _start() -> None:
    if "greenlet" not in sys.modules:
        sys.meta_path.insert(0, _StandIn())
    elif sys.modules["greenlet"] is not sys.modules.get("qt.greenlet"):
        _report("a .pth file has imported it")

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
