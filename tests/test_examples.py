"""The examples of the switch: the pull parser, Simple Threads and the switch models."""

import io
import itertools
import runpy
import subprocess
import sys
import tracemalloc
from xml.parsers.expat import ExpatError

import pytest

import qt
from tests.toolchain import HOST, ROOT

EXAMPLES = ROOT / "examples"
events = runpy.run_path(str(EXAMPLES / "pull_parser.py"))["events"]
TURNS = "a 1\nb quits\nc 10\na 2\nc 11\na 3\ndone\n"


def run_example(name, *args, **options):
    command = [sys.executable, EXAMPLES / name, *args]
    return subprocess.run(command, capture_output=True, timeout=60, **options)


class Endless:
    """An XML file that never ends."""

    def __init__(self):
        self.reads = 0

    def read(self, size):
        self.reads += 1
        return b"<all>" if self.reads == 1 else b'<item n="1">text</item>' * 50


@pytest.mark.leaks
def test_pull_parser_yields_the_events_in_order():
    assert list(events(io.BytesIO(b'<a x="1">b &amp; c<d/></a>'))) == [
        ("start", "a", {"x": "1"}),
        ("text", "b & c"),
        ("start", "d", {}),
        ("end", "d"),
        ("end", "a"),
    ]


@pytest.mark.leaks
def test_pull_parser_reads_on_demand_and_can_be_left_early():
    file = Endless()
    iterator = events(file)
    assert next(iterator) == ("start", "all", {})
    assert file.reads == 1
    assert qt.Fiber(next).switch(iterator) == ("start", "item", {"n": "1"})
    assert file.reads == 2


def test_pull_parser_needs_constant_memory():
    iterator = events(Endless())
    assert sum(1 for _ in itertools.islice(iterator, 30_000))  # a JIT allocates as it warms up
    tracemalloc.start()
    try:
        assert sum(1 for _ in itertools.islice(iterator, 30_000)) == 30_000
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 100_000


@pytest.mark.leaks
def test_pull_parser_gives_the_events_before_an_error():
    iterator = events(io.BytesIO(b"<a></b>"))
    assert next(iterator) == ("start", "a", {})
    with pytest.raises(ExpatError, match="mismatched tag"):
        next(iterator)


@pytest.mark.once
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252", "shift_jis", "gb18030"])
def test_pull_parser_command_reads_any_encoding(encoding):
    text = f'<?xml version="1.0" encoding="{encoding}"?>\r\n<a>{"§" * 5000}</a>'
    done = run_example("pull_parser.py", "-", input=text.encode(encoding))
    assert (done.returncode, done.stderr) == (0, b"")
    assert done.stdout.decode().count("§") == 5000


@pytest.mark.once
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"", "no element found: line 1"),
        (b"<a>\n<b></a>", "mismatched tag: line 2"),
        (b'<?xml version="1.0" encoding="nonesuch"?><a/>', "unknown encoding"),
    ],
)
def test_pull_parser_command_names_the_file_and_the_fault(tmp_path, content, message):
    path = tmp_path / "bad.xml"
    if content is not None:
        path.write_bytes(content)
    done = run_example("pull_parser.py", path, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith(f"{path}: {message}")


def test_simple_threads_in_python():
    assert run_example("simple_threads/stp.py", text=True, check=True).stdout == TURNS


@pytest.mark.once
def test_simple_threads_in_c():
    sources = EXAMPLES / "simple_threads" / "main.c", EXAMPLES / "simple_threads" / "stp.c"
    assert HOST.check(HOST.build(*sources, layers=("arch", "stack"))) == TURNS


@pytest.mark.once
def test_switch_models_do_the_same_work_at_their_own_cost():
    program = HOST.build(EXAMPLES / "switch_models.c", layers=("arch", "stack"))
    assert HOST.check(program, 1).splitlines() == [
        "scheduler thread: 80000 yields, 2.0 contexts saved for each",
        "preswitch: 80000 yields, 1.0 contexts saved for each",
        "locking: 80000 yields, 1.0 contexts saved for each",
        "stateless scheduler: 80000 yields, 1.0 contexts saved for each",
    ]
    assert HOST.check(program, 3).count(": 80000 yields") == 4
