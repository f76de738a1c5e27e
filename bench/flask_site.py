"""What test_patching.py serves."""

import flask

application = flask.Flask(__name__)


@application.get("/")
def hello():
    return {"hello": "world"}


@application.get("/compute")
def compute():
    total = 0
    for number in range(20_000):
        total += number * number % 7
    return {"total": total}
