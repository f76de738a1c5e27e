"""The OS threads of a run's cores, but for the first, which is the caller's."""

import operator
import threading
from collections.abc import Callable
from queue import SimpleQueue

from qt._clib import lib
from qt.threads._blocking import start_os_thread
from qt.threads._scheduler import Run, usable_cpus
from qt.threads._support import countdown


class OtherCores:
    def __init__(self, cores: int | None) -> None:
        total = usable_cpus() if cores is None else operator.index(cores)
        if not 1 <= total <= lib.QT_WORKERS_MAX:
            raise ValueError(f"cores must be from 1 to {lib.QT_WORKERS_MAX} or None, not {total}")
        self.count = total - 1
        self._threads: list[threading.Thread] = []
        self._gate: SimpleQueue[None] = SimpleQueue()  # an Event can be broken by Ctrl-C

    def start(self, scheduler: Run, serve: Callable[[Run], None], *, is_daemon: bool) -> None:
        """Opens them one by one. None calls `serve` until all are open, or one has failed.

        `is_daemon` is what a threading.Thread that is made on one of them inherits.
        """
        if not self.count:
            return
        outcomes: SimpleQueue[BaseException | None] = SimpleQueue()
        first = threading.get_native_id()

        def live() -> None:
            try:
                if threading.get_native_id() == first:
                    raise RuntimeError(
                        "cores need OS threads, but gevent or the like has patched those"
                    )
                vars(own := threading.current_thread())["_daemonic"] = is_daemon
                scheduler.open()
            except BaseException as error:
                outcomes.put(error)
                return
            try:
                outcomes.put(None)
                self._gate.put(self._gate.get())
                serve(scheduler)
            finally:
                scheduler.close()
                vars(threading)["_active"].setdefault(own.ident, own)  # a fork may have unlisted it

        try:
            for index in range(1, self.count + 1):
                thread = threading.Thread(target=live, name=f"qt-core-{index}", daemon=True)
                start_os_thread(thread)
                self._threads.append(thread)
                if error := outcomes.get():
                    raise error
        finally:
            self._gate.put(None)

    def join(self, seconds: float | None) -> None:
        self._gate.put(None)
        left = countdown(seconds)
        for thread in self._threads:
            thread.join(left())
