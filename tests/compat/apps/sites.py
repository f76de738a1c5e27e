"""Flask and Django sites whose requests wait for each other, or for a while."""

import atexit
import os
import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor

meeting = threading.Barrier(int(os.environ["CROWD"]), timeout=100)


def leave_work(path):
    def note(word, seconds=0):
        time.sleep(seconds)
        with open(path, "a") as file:
            file.write(f"{word} ")

    def at_exit():
        words.put("atexit")
        daemon.join()

    words, pool = queue.Queue(), ThreadPoolExecutor(1)
    job = pool.submit(note, "pool", 0.5)
    threading.Thread(target=lambda: (job.result(), note("thread", 0.2))).start()
    daemon = threading.Thread(target=lambda: note(words.get()), daemon=True)
    daemon.start()
    atexit.register(at_exit)


def answer(path, argument):
    """`argument` reads the request again, after other threads have had theirs."""
    if path == "meet":
        meeting.wait()
    elif path == "slow":
        open(argument(), "x").close()
        time.sleep(1)
    elif path == "later":
        leave_work(argument())
    return f"{argument()} {os.getpid()} {len(os.listdir('/proc/self/task'))}"


def on_flask():
    import flask

    application = flask.Flask(__name__)
    application.add_url_rule(
        "/<path>", "all", lambda path: answer(path, lambda: flask.request.args["x"])
    )
    return application


def on_django():
    from django import conf, http, urls
    from django.core import wsgi
    from django.utils import timezone

    def view(request, path):
        with timezone.override("UTC"):  # which Django keeps for each thread
            timezone._active.x = request.GET["x"]
            return http.HttpResponse(answer(path, lambda: timezone._active.x))

    global urlpatterns
    urlpatterns = [urls.path("<path>", view)]
    conf.settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], SECRET_KEY="none")
    return wsgi.get_wsgi_application()
