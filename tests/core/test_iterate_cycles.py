"""Iterators that only their own function's frames refer to, as through `self`."""

import collections
import contextlib
import ctypes
import functools
import gc
import html.parser
import inspect
import io
import itertools
import json
import operator
import re
import signal
import sys
import weakref
import xml.sax
from xml.etree import ElementTree
from xml.parsers import expat

import pytest

import qt
from tests.support import Thing, check_python

pytestmark = pytest.mark.leaks

XML, WORD, DATA = "<a><b/><c/></a>", re.compile(r"\w"), "ab"
COMPARE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)
qsort = ctypes.CDLL(None).qsort
typed_qsort = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_size_t, COMPARE)(
    ("qsort", ctypes.CDLL(None))
)


class Reader(xml.sax.ContentHandler):
    def __init__(self, shape, log):
        self.shape, self.log = shape, log
        self.events = qt.iterate(self.parse)

    def parse(self, emit):
        self.emit = emit
        try:
            with self:
                self.shape(self)
        finally:
            self.log.append("closed")

    def found(self, *_):
        self.emit("item")
        return 0

    def text(self, /, *_, **__):
        self.emit("item")
        return ""

    def compare(self, *_):
        with contextlib.suppress(qt.FiberExit):  # which ctypes would report
            self.emit("item")
        return 0

    def walk(self):
        with self:
            yield self.found()

    def __call__(self, *_):
        return self.text()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    start = startElement = found


class Page(html.parser.HTMLParser):
    def handle_starttag(self, *_):
        self.reader.found()


def expat_in_local(self, handler):
    parser = expat.ParserCreate()
    parser.StartElementHandler = handler
    parser.Parse(XML, True)


def expat_in_attribute(self):
    self.parser = expat.ParserCreate()
    self.parser.StartElementHandler = self.found
    self.parser.ParseFile(io.BytesIO(XML.encode()))


def html_page(self):
    page = Page()
    page.reader = self
    page.feed(XML)


def loop_over(self, iterable):
    with self:
        for _ in iterable:
            pass


def after_a_handled_error(self):
    try:
        raise KeyError
    except KeyError:
        for _ in DATA:
            with self, self:
                WORD.sub(self.text, DATA)


def stored(self):
    self.callback = self.text
    re.sub(WORD, self.callback, DATA)


def starred(self, *args):
    with self:
        self.emit(*args)


def nested(self, depth):
    if depth:
        json.loads("{}", object_hook=lambda _: WORD.sub(lambda _: nested(self, depth - 1), "a"))
    return self.text()


def integrate(self):
    pytest.importorskip("scipy.integrate").quad(self.found, 0, 1)


SHAPES = {
    "direct": lambda self: self.emit("item"),
    "method": lambda self: self.found(),
    "starred emit": lambda self: starred(self, "item"),
    "starred method": lambda self: self.found(*DATA),
    "starred function": lambda self: Reader.found(self, *DATA),
    "starred keywords": lambda self: Reader.text(self, **{"other": self}),
    "starred keywords to a method": lambda self: self.text(**{"other": self}),
    "called object": lambda self: self(1),
    "re.sub": lambda self: re.sub(r"\w", self.text, DATA),
    "re.sub, lambda": lambda self: re.sub(r"\w", lambda match: self.text(match), DATA),
    "re.sub, stored": stored,
    "re.sub, object": lambda self: re.sub(r"\w", self, DATA),
    "re.sub, emit": lambda self: [self, re.sub(r"\w", self.emit, DATA)],
    "re.sub, partial": lambda self: re.sub(r"\w", functools.partial(Reader.text, self), DATA),
    "pattern.sub": lambda self: WORD.sub(self.text, DATA),
    "pattern.subn, keywords": lambda self: WORD.subn(string=DATA, repl=lambda _: self.text()),
    "pattern.sub, emit": lambda self: [self, WORD.sub(self.emit, DATA)],
    "pattern.sub, in a handler": after_a_handled_error,
    "expat, local": lambda self: expat_in_local(self, self.found),
    "expat, emit": lambda self: expat_in_local(self, self.emit),
    "expat, attribute": expat_in_attribute,
    "sax": lambda self: xml.sax.parse(io.StringIO(XML), self),
    "etree": lambda self: ElementTree.XMLParser(target=self).feed(XML),
    "html": html_page,
    "json": lambda self: json.loads("[{}, {}]", object_hook=self.found),
    "json file": lambda self: json.load(io.StringIO("[{}, {}]"), object_hook=self.found),
    "sorted": lambda self: sorted(DATA, key=self.found),
    "list.sort": lambda self: [1, 2].sort(key=lambda _: self.found()),
    "max": lambda self: max(DATA, key=self.found),
    "max, default": lambda self: max(map(self.found, DATA), default=0),
    "sorted of map, key": lambda self: sorted(map(self.found, DATA), key=abs),
    "sum, start": lambda self: sum(map(self.found, DATA), 0.0),
    "unbound join": lambda self: str.join("", map(self.text, DATA)),
    "pattern.sub, named object": lambda self: WORD.sub(string=DATA, repl=self),
    "nested calls": lambda self: nested(self, 5),
    "for over map": lambda self: loop_over(self, map(self.found, DATA)),
    "for over zip": lambda self: loop_over(self, zip(DATA, map(self.found, DATA), strict=True)),
    "for over generator": lambda self: loop_over(self, self.walk()),
    "list of generator": lambda self: list(self.walk()),
    "next": lambda self: next(map(self.found, DATA)),
    "unpacking": lambda self: [*map(self.found, DATA)],
    "set display": lambda self: {*map(self.found, DATA)},
    "extend": lambda self: [].extend(map(self.found, DATA)),
    "join": lambda self: "".join(map(self.text, DATA)),
    "dict": lambda self: dict(map(lambda _: (self.found(), 0), DATA)),
    "reduce": lambda self: functools.reduce(self.found, DATA),
    "reduce of map": lambda self: functools.reduce(max, map(self.found, DATA)),
    "partial": lambda self: functools.partial(self.found, 1, 2)(),
    "partial, keywords": lambda self: WORD.sub(functools.partial(self.text, extra=1), DATA),
    "partial of re.sub": lambda self: functools.partial(re.sub, WORD, self.text)(DATA),
    "partial that lends": lambda self: functools.partial(Reader.found, self)(),
    "partial of a method": lambda self: functools.partial(self.found, [])(),
    "ctypes": lambda self: qsort((ctypes.c_int * 2)(), 2, 4, COMPARE(self.compare)),
    "ctypes, typed": lambda self: typed_qsort((ctypes.c_int * 2)(), 2, 4, COMPARE(self.compare)),
    "scipy": integrate,
}
for consume in list, tuple, set, frozenset, collections.deque, sorted, sum, min, max, any, all:
    SHAPES[f"{consume.__name__} of map"] = lambda self, f=consume: f(map(self.found, DATA))


@pytest.fixture(autouse=True)
def only_explicit_passes():
    gc.disable()
    yield
    gc.enable()


def begun(shape, log):
    reader = Reader(shape, log)
    next(reader.events)
    return reader


def surplus_of_any():
    """The objects that a pass is shown more references to than they have."""

    def look(phase, _):
        if phase == "start":
            objects = gc.get_objects()
            # A generator may show borrowed references too, to all but the collector.
            owners = [
                x for x in objects if sys.version_info < (3, 14) or not inspect.isgenerator(x)
            ]
            # The JIT's executors refer only to each other, and relink as these very loops run.
            owners = [x for x in owners if type(x).__name__ != "uop_executor"]
            shown = collections.defaultdict(int)
            for address in [*map(id, gc.get_referents(*owners))]:
                shown[address] += 1
            del owners
            # The list, the loop and the call each have one.
            found.extend(x for x in objects if shown[id(x)] > sys.getrefcount(x) - baseline)

    found, baseline = [], next(sys.getrefcount(x) for x in [Thing()])
    gc.callbacks.append(look)
    try:
        gc.collect()
    finally:
        gc.callbacks.remove(look)
    return found


@pytest.mark.parametrize("generation", [0, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_dropped_reader_is_closed(shape, generation):
    if shape == "scipy":
        pytest.importorskip("scipy.integrate")
    for _ in range(3):  # by the last round its instructions are specialised
        gc.collect()
        log = []
        references = [weakref.ref(begun(SHAPES[shape], log)) for _ in range(12)]
        gc.collect(generation)
        assert log == ["closed"] * 12
        gc.collect()
        assert not any(reference() for reference in references)


@pytest.mark.parametrize("shape", SHAPES)
def test_reader_that_is_held_goes_on_and_is_found_later(shape):
    if shape == "scipy":
        pytest.importorskip("scipy.integrate")
    log = []
    events = begun(SHAPES[shape], log).events
    for generation in 0, 1, 2:
        gc.collect(generation)
    assert (surplus_of_any(), log) == ([], [])
    del events
    gc.collect()
    assert log == ["closed"]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda self: functools.partial(self.parse),
        lambda self: functools.partial(Reader.parse, self),
        lambda self: lambda emit: self.parse(emit),
    ],
)
def test_reader_is_closed_if_its_function_is_wrapped(wrap):
    log = []
    reader = Reader(SHAPES["direct"], log)
    reader.events = qt.iterate(wrap(reader))
    next(reader.events)
    assert (surplus_of_any(), log) == ([], [])
    del reader
    gc.collect()
    assert log == ["closed"]


HOLDERS = {
    "re.sub": (lambda self: self.text, lambda held: re.sub(WORD, held, DATA)),
    "closure": (lambda self: lambda _: self.text(), lambda held: WORD.sub(held, DATA)),
    "sorted": (lambda self: self.found, lambda held: sorted(DATA, key=held)),
    "max": (lambda self: self.found, lambda held: max(DATA, key=held)),
    "reduce": (lambda self: self.found, lambda held: functools.reduce(held, "abc")),
    "json": (lambda self: self.found, lambda held: json.loads("[{},{}]", object_hook=held)),
    "expat": (lambda self: self.found, lambda held: expat_in_local(None, held)),
    "map": (lambda self: map(self.found, DATA), lambda held: list(held)),
    "join": (lambda self: map(self.text, DATA), lambda held: "".join(held)),
    "map that has ended": (
        lambda self: map(self.found, ""),
        lambda held: sorted(held) or sorted(DATA, key=held.__reduce__()[1][0]),
    ),
    "partial": (lambda self: functools.partial(Reader.found, self), lambda held: (held(), held())),
    "ctypes": (
        lambda self: COMPARE(self.compare),
        lambda held: qsort((ctypes.c_int * 3)(), 3, 4, held),
    ),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("holder", HOLDERS)
def test_reference_to_the_callback_in_flight_keeps_the_reader(holder):
    def shape(self):
        held.append(make(self))
        use(held[0])

    (make, use), held, log = HOLDERS[holder], [], []
    gc.collect()  # so that a young pass does not see the list
    reference = weakref.ref(begun(shape, log))
    for generation in 0, 1, 2:
        gc.collect(generation)
    assert log == []
    assert next(reference().events) == "item"
    held.clear()
    gc.collect()
    assert log == ["closed"]


def test_reader_that_runs_after_the_survey_is_not_judged_by_it():
    def shape(self):
        WORD.sub(self.text, "a")
        self.found()

    def advance(phase, _):
        if phase == "start":
            next(reader.events)

    log = []
    reader = begun(shape, log)
    gc.callbacks.append(advance)
    try:
        gc.collect()
    finally:
        gc.callbacks.remove(advance)
    assert log == []
    assert list(reader.events) == []


def test_threads_drop_readers_while_others_collect():
    source = """
        import gc, sys, threading
        from tests.core.test_iterate_cycles import SHAPES, begun

        def work():
            log, shapes = [], [shape for name, shape in SHAPES.items() if name != "scipy"] * 3
            for turn, shape in enumerate(shapes):
                kept = begun(shape, kept_log := [])
                begun(shape, log)
                if turn % 8 == 0:
                    gc.collect()
                qt.current()
                assert kept_log == []
                kept.events.close()
            logs.append((log, len(shapes)))

        gc.freeze()
        logs, threads = [], [threading.Thread(target=work) for _ in range(3)]
        for action in threading.Thread.start, threading.Thread.join:
            for thread in threads:
                action(thread)
        print([len(log) == count for log, count in logs])
    """
    assert check_python(source) == "[True, True, True]\n"


# Emits from where a frame's slots are stale or on loan.


class Noisy:
    def __init__(self, callback):
        self.callback = callback

    def __call__(self, *_):
        return 0

    def __del__(self):
        self.callback()


class Aliased(Noisy):
    def release(self):
        self.callback()

    __del__ = release


class Decorated(Noisy):
    def wrapper(*args):
        Noisy.__del__(*args)

    __del__ = wrapper


class Stream(io.RawIOBase):
    def __init__(self, callback):
        self.callback = callback

    def close(self):
        self.callback()


class Number:
    def __init__(self, callback):
        self.callback = callback

    def __call__(self, *_):
        return 0

    def __index__(self):
        return self.callback()

    def __lt__(self, _):
        return self.callback()


class Probed(map):
    def __getattr__(self, name):
        self.callback()
        raise AttributeError(name)


def probed(self):
    pairs = Probed(str, "")
    pairs.callback = self.found
    dict(pairs)


def forgetful_handler(self):
    def handler(number, frame):
        del number, frame
        self.found()

    from_a_signal(self, handler)


def with_an_equal_tuple(self):
    callback = self.found
    arguments = callback, DATA
    functools.reduce(*arguments)
    functools.reduce(callback, DATA)


def released(self, kind, finalizer):
    compare = functools.partial(operator.is_)
    compare(finalizer, kind(self.found))


def look_alike(self):
    names = {"__slots__": ("func", "args", "keywords"), "__call__": staticmethod(self.found)}
    fake = type("functools.partial", (), names)()
    fake.func, fake.args, fake.keywords = self.found, [], {0: []}
    with contextlib.nullcontext(fake.keywords):
        fake()


def ignore(*_):
    pass


def closing(self):
    try:
        yield 1
    finally:
        self.found()


def watched(self, callback):
    thing = Thing()
    self.watch = weakref.ref(thing, callback)
    return thing


def wrong_call(self):
    with contextlib.suppress(TypeError):
        closing([self], Noisy(self.found), [self], Noisy(self.found))


def while_unwinding(self):
    with contextlib.suppress(ZeroDivisionError):
        return [Noisy(self.found), self, list(map(lambda x: 1 / x, [0]))]


def from_a_signal(self, handler):
    """C's raise only makes the signal pending, so the handler runs as the call ends."""
    previous = signal.signal(signal.SIGUSR1, handler)
    try:
        with self:
            send = ctypes.CDLL(None)["raise"]
            send(signal.SIGUSR1, ctypes.py_object(handler), ctypes.py_object(self))
            max([int(signal.SIGUSR1)], key=send, default=handler)
    finally:
        signal.signal(signal.SIGUSR1, previous)


def from_a_tracer(self, install, callback):
    def traced():
        with self:
            list(map(callback, ""))
            WORD.sub(callback, "")

    def trace(*_):
        if qt.current() is producer:
            self.found()
        return trace

    previous, producer = (sys.gettrace(), sys.getprofile()), qt.current()
    try:
        install(trace)
        traced()
    finally:
        sys.settrace(previous[0])
        sys.setprofile(previous[1])


FOUND = operator.methodcaller("found")  # which does not show the collector what it will call

ODD_SHAPES = {
    "finalizer": lambda self: slice(self.found, Thing(), Noisy(self.found)) and None,
    "finalizer of an argument": lambda self: hasattr(Noisy(self.found), str(id([self]))),
    "finalizer after others": lambda self: (
        max([], key=self.found, default=0)
        or ignore(isinstance(map(self.found, DATA), type), operator.is_([self], Noisy(self.found)))
    ),
    "finalizer of a callback": lambda self: sorted([self], key=Noisy(self.found)),
    "finalizer of a wrong call": wrong_call,
    "finalizer while unwinding": while_unwinding,
    "closing generator": lambda self: any(closing(self)),
    "closing generator after others": lambda self: next(closing(self), [self]),
    "weak reference": lambda self: operator.is_(f := self.found, watched(self, f)),
    "weak reference, emit": lambda self: operator.is_(self.emit, watched(self, self.emit)),
    "signal": lambda self: from_a_signal(self, self.found),
    "signal, emit": lambda self: from_a_signal(self, self.emit),
    "tracer": lambda self: from_a_tracer(self, sys.settrace, self.found),
    "profiler": lambda self: from_a_tracer(self, sys.setprofile, self.found),
    "lent callback": lambda self: functools.partial(functools.reduce, self.found)(DATA),
    "lent object": lambda self: functools.partial(functools.reduce, self)(DATA),
    "lent map": lambda self: functools.partial(list, map(self.found, DATA))(),
    "lent self": lambda self: functools.partial(self.found)(self.found),
    "lent as an argument": lambda self: operator.call(self.found, self.found),
    "lent twice": lambda self: operator.call(functools.partial(Reader.found, self), self.found),
    "starred list": lambda self: WORD.sub(*[self.text, DATA]),
    "same arguments twice": lambda self: functools.reduce(
        f := lambda *_: (
            self.found() if self.log else (self.log.append(0), functools.reduce(f, DATA))
        ),
        DATA,
    ),
    "finalizer by another name": lambda self: released(self, Aliased, Aliased.release),
    "finalizer in a wrapper": lambda self: released(self, Decorated, Decorated.wrapper),
    "finalizer of a file": lambda self: released(self, Stream, Stream.close),
    "key after the map": lambda self: sorted(itertools.dropwhile(Reader.found, [self]), key=FOUND),
    "comparison after the map": lambda self: sorted(itertools.repeat(Number(self.found), 2)),
    "map as a default": lambda self: max([self], key=FOUND, default=map(self.found, DATA)),
    "map among several": lambda self: max(map(self.found, DATA), iter([0]), key=next),
    "callable count": lambda self: WORD.sub("", DATA, Number(self.found)),
    "callable count, named": lambda self: WORD.sub("", DATA, count=Number(self.found)),
    "class named like partial": look_alike,
    "subclass of map": probed,
    "signal, arguments deleted": forgetful_handler,
    "equal tuple": with_an_equal_tuple,
    "map and key": lambda self: sorted(map(self.found, DATA), key=self.found),
}


@pytest.mark.parametrize("shape", ODD_SHAPES)
def test_no_object_is_shown_more_often_than_it_is_referred_to(shape):
    log, items = [], 0
    for _ in Reader(ODD_SHAPES[shape], log).events:
        items += 1
        assert surplus_of_any() == []
        assert "closed" not in log
    assert items and log[-1] == "closed"


def test_ctypes_function_that_scipy_does_not_hold_keeps_the_reader():
    def shape(self):
        held.append(ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(self.compare))
        quad(held[0], 0, 1)

    quad, held, log = pytest.importorskip("scipy.integrate").quad, [], []
    reference = weakref.ref(begun(shape, log))
    callback = held.pop()  # which no object then refers to
    gc.collect()
    assert log == []
    assert len(list(reference().events)) == 20
    del callback


def test_automatic_passes_close_dropped_readers_as_soon_as_they_would_generators():
    source = """
        import re

        class Reader:
            opened = 0

            def __init__(self):
                self.events = {events}

            def parse(self, emit):
                self.emit = emit
                with self:
                    re.sub("[a-z]", self.found, "a b")

            def found(self, match):
                self.emit(Reader.opened)

            def generate(self):
                with self:
                    yield Reader.opened

            def __enter__(self):
                Reader.opened += 1

            def __exit__(self, *_):
                Reader.opened -= 1

        print(max(next(Reader().events) for _ in range(5000)))
    """
    ours = int(check_python(source.format(events="qt.iterate(self.parse)")))
    assert ours <= int(check_python(source.format(events="self.generate()"))) < 5000
