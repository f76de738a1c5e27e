"""Flask and Django sites whose requests wait for each other, or for a while."""

import os
import threading
import time

meeting = threading.Barrier(int(os.environ["CROWD"]), timeout=100)


def answer(path, argument):
    """`argument` reads the request again, after other threads have had theirs."""
    if path == "meet":
        meeting.wait()
    elif path == "slow":
        open(argument(), "x").close()
        time.sleep(1)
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
