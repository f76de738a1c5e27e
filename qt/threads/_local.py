"""Thread-specific data."""

from typing import Any, final
from weakref import WeakKeyDictionary

from qt.threads._scheduler import current


@final
class local:
    """An object whose attributes are separate in each thread, and go when the thread ends."""

    __module__ = "qt.threads"
    __slots__ = ("__weakref__",)

    def __init_subclass__(cls) -> None:
        raise TypeError("qt.threads.local cannot be subclassed")

    def __getattr__(self, name: str) -> Any:
        try:
            return _values(self)[name]
        except KeyError:
            raise AttributeError(f"this thread has not set {name!r}", name=name, obj=self) from None

    def __setattr__(self, name: str, value: Any) -> None:
        _values(self)[name] = value

    def __delattr__(self, name: str) -> None:
        self.__getattr__(name)
        del _values(self)[name]


def _values(key: local) -> dict[str, Any]:
    thread = current()
    if thread._locals is None:
        thread._locals = WeakKeyDictionary()
    return thread._locals.setdefault(key, {})
