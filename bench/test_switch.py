"""The C switch. The peer is in Debian's libboost-context-dev."""

from needs import need_library

TARGETS = {
    "C QT_BLOCKI, same call site": 2,
    "C QT_BLOCKI, different call sites": 2,
    "C QT_BLOCK, different call sites": 1,
    "C QT_BLOCK under three calls": 1.7,
    "C ring of 10,000": 1,
    "C ring of 10,000, with prefetch": 1,
}


def test_against_boost(bench):
    need_library("libboost_context.a")
    bench.c("switches.c", TARGETS.get, layers=("arch", "stack"), extra=("-l:libboost_context.a",))


def test_operations(bench):
    bench.c("operations.c")
