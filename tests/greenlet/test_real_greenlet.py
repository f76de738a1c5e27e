"""A program that has both fibers and the real greenlet is told before they can meet."""

import pytest

SWITCH = "fiber = qt.Fiber(lambda: qt.current().parent.switch() and say('ran')); fiber.switch()"
PRELUDE = "import sys, threading\ndef say(word): print(word, file=sys.stderr)\n"
RESUME = "say('before'); fiber.switch(True); qt.Fiber(int).switch()"


@pytest.mark.parametrize(
    "source",
    [
        "import greenlet, qt; say('before'); qt.Fiber(say).switch('ran')",
        "import qt, greenlet; say('before'); qt.Fiber(say).switch('ran')",
        f"import qt; {SWITCH}; import greenlet; {RESUME}",
        "import qt, greenlet; say('before')\n"
        "threading.Thread(target=lambda: qt.Fiber(say).switch('ran')).start()",
    ],
)
def test_first_switch_names_the_remedy_once_and_goes_on(environment, source):
    done = environment.run("-c", PRELUDE + source)
    before, notice, ran = done.stderr.splitlines()
    assert (done.returncode, before, ran) == (0, "before", "ran")
    assert "qt.greenlet.install" in notice


@pytest.mark.parametrize(
    ("source", "setting"),
    [
        ("import greenlet, qt; qt.current()", None),
        ("import qt; qt.Fiber(int).switch()", None),
        ("import greenlet, qt; qt.Fiber(int).switch()", "0"),
        ("import greenlet._greenlet, qt; qt.Fiber(int).switch()", "1"),
        ("import qt, greenlet._greenlet; qt.Fiber(int).switch()", "1"),
    ],
)
def test_nothing_is_said_without_cause(environment, source, setting):
    assert environment.printed("-c", source + "; print('done')", setting=setting) == "done"


def test_notice_keeps_the_exception_and_the_trace_callback(environment):
    source = """
        import greenlet, qt.greenlet
        events = []
        qt.greenlet.settrace(lambda event, _: events.append(event))
        try:
            qt.greenlet.greenlet(int).throw(KeyError)
        except KeyError:
            qt.greenlet.greenlet(int).switch()
            print(*events)
    """
    assert environment.run("-c", source).stdout == "throw throw switch switch\n"
