"""The C programs under each sanitizer and valgrind: silent when right, and loud when wrong."""

import pytest

from tests.toolchain import HOST, Toolchain

pytestmark = pytest.mark.once

FATAL = "-fno-sanitize-recover=all"
ASAN = [Toolchain(cc, ("-O1", "-fsanitize=address,undefined", FATAL)) for cc in ("gcc", "clang")]
TSAN = [Toolchain(cc, ("-O1", "-fsanitize=thread")) for cc in ("gcc", "clang")]
VALGRIND = Toolchain(
    "gcc",
    ("-O1", "-DQT_VALGRIND"),
    runner=("valgrind", "-q", "--error-exitcode=9", "--child-silent-after-fork=yes"),
)
LAYERS = ("arch", "stack")
PROGRAMS = [
    "checksums",
    "classic",
    "floats",
    "migrate",
    "registers",
    "shared",
    "stacks",
    "switch",
    "unwind",
    "varargs",
]


def build(toolchain, name):
    return toolchain.build(f"{name}.c", f"arch/{toolchain.arch}.S", layers=LAYERS)


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize("toolchain", [*ASAN, *TSAN, VALGRIND], ids=str)
@pytest.mark.slow
def test_program_is_clean(toolchain, name):
    done = toolchain.run(build(toolchain, name))
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("toolchain", ASAN, ids=str)
def test_fake_stacks_follow_their_threads(toolchain):
    options = {"ASAN_OPTIONS": "detect_stack_use_after_return=1"}
    toolchain.check(build(toolchain, "migrate"), env=options | {"LSAN_OPTIONS": "detect_leaks=0"})


@pytest.mark.parametrize(
    ("toolchain", "bug", "report"),
    [
        *((each, "stack", "'local'") for each in ASAN),
        *((each, "heap", "heap-buffer-overflow") for each in ASAN),
        *((each, "leak", "detected memory leaks") for each in ASAN),
        *((each, "integer", "signed integer overflow") for each in ASAN),
        *((each, "race", "data race") for each in TSAN),
        (VALGRIND, "heap", "Invalid write"),
        (VALGRIND, "uninitialised", "uninitialised value"),
    ],
    ids=str,
)
def test_planted_bug_is_reported(toolchain, bug, report):
    program = build(toolchain, "planted")
    toolchain.check(program, "none")
    done = toolchain.run(program, bug, env={"UBSAN_OPTIONS": "print_stacktrace=1"})
    assert done.returncode != 0
    assert report in done.stderr and "planted_bug" in done.stderr


def test_second_use_of_an_sp_is_fatal():
    done = ASAN[0].run(build(ASAN[0], "planted"), "twice")
    assert done.returncode != 0 and "no thread is parked" in done.stderr


def test_sanitized_program_can_link_the_ordinary_library():
    program = ASAN[0].build("switch.c", layers=(), extra=tuple(HOST.objects("arch")))
    ASAN[0].check(program)


def test_ordinary_build_has_no_annotations():
    code = HOST.build("switch.c", layers=(), extra=("-S",)).read_text()
    assert "qt_args" in code and "annotated" not in code
