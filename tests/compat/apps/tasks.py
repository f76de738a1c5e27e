"""A Celery task that cannot end until a number of them are running at once."""

import os
import time

import greenlet
import redis
from celery import Celery

URL = os.environ["BROKER"]
app = Celery("tasks", broker=URL, backend=URL)
app.conf.update(worker_prefetch_multiplier=1, task_acks_late=True)


@app.task(name="meet")
def meet(number, crowd):
    with redis.Redis.from_url(URL) as store:
        store.incr("arrived")
        while int(store.get("arrived")) < crowd:
            time.sleep(0.05)
    return number * number, greenlet.__name__, os.getpid()
