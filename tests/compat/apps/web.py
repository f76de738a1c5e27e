"""A WSGI application that blocks in the middle of each request."""

import os
import threading
import time

import greenlet

request = threading.local()  # which gevent's patches make local to a greenlet
waiting = most_waiting = 0


def application(environ, start_response):
    global waiting, most_waiting
    request.path = environ["PATH_INFO"]
    waiting += 1
    most_waiting = max(most_waiting, waiting)
    time.sleep(0.01)
    waiting -= 1
    body = f"{request.path} {greenlet.__name__} {os.getpid()} {most_waiting}".encode()
    start_response("200 OK", [("Content-Length", str(len(body)))])
    return [body]
