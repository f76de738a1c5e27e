"""The C switch. Needs Debian's libboost-context-dev."""

TARGETS = {
    "C QT_BLOCKI, same call site": 2,
    "C QT_BLOCKI, different call sites": 2,
    "C QT_BLOCK, different call sites": 1,
    "C QT_BLOCK under three calls": 1.7,
    "C ring of 10,000": 1,
    "C ring of 10,000, with prefetch": 1,
}


def test_against_boost(record_c):
    record_c("switches.c", TARGETS, layers=("arch", "stack"), extra=("-l:libboost_context.a",))


def test_operations(record_c):
    record_c("operations.c")
