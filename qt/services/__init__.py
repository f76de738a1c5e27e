"""Services for language runtimes and other demanding users of qt.threads."""

from qt.services._proposals import atomically
from qt.services._runtime import Engine, LiveStack, call_on_worker, set_preemption, stop_world
from qt.services._section import Section
from qt.services._services import (
    Cell,
    Conflict,
    HolderDied,
    Proposal,
    SharedCondition,
    SharedLock,
    SharedSemaphore,
    StoppedWorld,
    safepoint,
)
from qt.services._signals import (
    handle_signal,
    mask_signals,
    pending_signals,
    send_signal,
    unmask_signals,
)

__all__ = [
    "Cell",
    "Conflict",
    "Engine",
    "HolderDied",
    "LiveStack",
    "Proposal",
    "Section",
    "SharedCondition",
    "SharedLock",
    "SharedSemaphore",
    "StoppedWorld",
    "atomically",
    "call_on_worker",
    "handle_signal",
    "mask_signals",
    "pending_signals",
    "safepoint",
    "send_signal",
    "set_preemption",
    "stop_world",
    "unmask_signals",
]
