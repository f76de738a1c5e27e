"""PA-RISC routines that the simulator's tests share."""

import subprocess
from pathlib import Path

from tests.toolchain import need

SPELLINGS = Path(__file__).with_name("spellings.s")


def procedure(name, body, frame=0):
    """A global procedure. With a frame, it gets a prologue and an epilogue around `body`."""
    if frame:
        body = f"""
            stw %rp,-20(%sp) ! ldo {frame}(%sp),%sp
            {body}
            ldw -{frame + 20}(%sp),%rp ! bv %r0(%rp) ! ldo -{frame}(%sp),%sp"""
    callinfo = f"FRAME={frame}, " + ("CALLS, SAVE_RP" if frame else "NO_CALLS")
    return f".globl {name}\n{name}: .proc\n.callinfo {callinfo}\n.entry\n{body}\n.exit\n.procend\n"


def routine(m, body, frame=0, name="routine"):
    return m.load(procedure(name, body, frame))[name]


RETURN = "bv,n %r0(%rp)"
DYNCALL = "bl $$dyncall,%r31 ! copy %r31,%rp"

LIBRARY = (
    ".data\n.globl parked\nparked: .word 0\n.text\n"
    # A helper: leaves the old sp in `parked`, and returns a0.
    + procedure(
        "park",
        "ldil L%parked,%r1 ! stw %arg0,R%parked(%r1) ! bv %r0(%rp) ! copy %arg1,%ret0",
    )
    # Resumes `parked` with a0 = arg1, by the switch whose address is arg0.
    + procedure(
        "swap",
        f"""copy %arg0,%r22
            ldil L%parked,%r1 ! ldw R%parked(%r1),%arg3
            ldil LP%park,%arg0 ! ldo RP%park(%arg0),%arg0
            {DYNCALL}""",
        64,
    )
    # A cleanup function: resumes `parked` with the thread's result.
    + procedure(
        "finish",
        """ldil L%parked,%r1 ! ldw R%parked(%r1),%arg3
           ldil LP%park,%arg0 ! ldo RP%park(%arg0),%arg0
           bl qt_abort,%rp ! nop""",
        64,
    )
)


def keep(old, box, result):
    box.append(old)
    return result


def names(backtrace):
    return [frame.name for frame in backtrace]


def compiled(source, *flags):
    """What GCC writes for some C."""
    need("hppa-linux-gnu-gcc")
    command = ["hppa-linux-gnu-gcc", "-S", *flags, "-xc", "-", "-o-"]
    return subprocess.run(command, input=source, text=True, capture_output=True, check=True).stdout
