/* One call of threads.run. Its policy, from deadlock to Ctrl-C, is in qt/threads/_run.py. */
#include "python/threads/threads.h"

_Thread_local Run *this_run;
static qt_link_t open_runs = QT_LIST_INIT(open_runs);

static Thread *thread_at(qt_link_t *link)
{
    return QT_CONTAINER(link, Thread, link);
}

void run_post_news(Run *run)
{
    if (!run->has_news && run->loop) {
        run->has_news = true;
        qt_host_ready_(&run->host, &run->news);
    }
}

void run_raise_alarm(Run *run, PyObject *exception)
{
    if (run->main && !run->main->ended && !run->unwinding &&
        thread_interrupt(run->main, exception) == 0) {
        Py_DECREF(exception);
        return;
    }
    PyErr_Clear();
    run_post_news(run);
    Py_XSETREF(run->alarm, exception);
}

static int open_host(Run *run)
{
    if ((errno = qt_host_open_(&run->host)) == 0)
        return 0;
    PyErr_SetFromErrno(PyExc_OSError);
    return -1;
}

static PyObject *run_new(PyTypeObject *type, PyObject *Py_UNUSED(args), PyObject *Py_UNUSED(kwargs))
{
    Run *self = (Run *)type->tp_alloc(type, 0);
    if (self) {
        qt_list_init(&self->threads);
        qt_list_init(&self->failures);
        qt_list_init(&self->link);
        qt_task_init_(&self->news, QT_TASK_HOSTED, NULL);
        QT_POKE(self->news.priority, QT_PRIORITY_MAX);
    }
    return (PyObject *)self;
}

/* An open run owns a reference to itself. */
static PyObject *run_open(Run *self, PyObject *seed)
{
    uint64_t shuffle = seed == Py_None ? 0 : PyLong_AsUnsignedLongLongMask(seed);
    Home *home = PyErr_Occurred() ? NULL : home_get();
    if (!home)
        return NULL;
    if (self->home || (this_run && !this_run->forked))
        return PyErr_Format(PyExc_RuntimeError,
                            "threads.run is already running on this OS thread; use spawn instead");
    if (open_host(self) < 0)
        return NULL;
    self->host.shuffled = seed != Py_None;
    self->host.shuffle = shuffle;
    self->home = home;
    self->loop = (Fiber *)Py_NewRef(home->current);
    self->outer = this_run;
    this_run = (Run *)Py_NewRef(self);
    qt_list_push_back(&open_runs, &self->link);
    Py_RETURN_NONE;
}

static void abandon_threads(Run *run, Thread *spared, const char *why)
{
    for (qt_link_t *link = run->threads.next, *next; link != &run->threads; link = next) {
        next = link->next;
        if (thread_at(link) != spared)
            thread_abandon(thread_at(link), why);
    }
}

static PyObject *run_close(Run *self, PyObject *Py_UNUSED(unused))
{
    if (self != this_run || self->turn)
        Py_RETURN_NONE;
    abandon_threads(self, NULL, "run gave up waiting for it");
    this_run = self->outer;
    qt_list_remove(&self->link);
    qt_host_close_(&self->host);
    Py_CLEAR(self->loop);
    while (!qt_list_empty(&self->failures)) {
        Thread *thread = thread_at(self->failures.next);
        qt_list_remove(&thread->link);
        if (interp_try_incref(thread)) { /* or else its destructor will report it */
            thread_report(thread);
            Py_DECREF(thread);
        }
    }
    Py_CLEAR(self->main);
    Py_CLEAR(self->helpers);
    Py_DECREF(self);
    if (!self->alarm)
        Py_RETURN_NONE;
    interp_put_error(self->alarm);
    self->alarm = NULL;
    return NULL;
}

static void run_dealloc(Run *self)
{
    Py_XDECREF(self->alarm);
    Py_XDECREF(self->helpers);
    Py_TYPE(self)->tp_free(self);
}

/* As with OS threads, only the thread that forked goes on in the child. */
PyObject *threads_after_fork(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    static const char why[] = "it stayed behind in the parent of a fork";
    threads_main_ident = PyThread_get_thread_ident();
    for (qt_link_t *link = open_runs.next, *next; link != &open_runs; link = next) {
        Run *run = QT_CONTAINER(link, Run, link);
        bool ours = false;
        next = link->next;
        for (Run *own = this_run; own; own = own->outer)
            ours = ours || own == run;
        run->forked = run->has_news = true; /* nothing is to be queued just now */
        run->errand = NULL;
        run->helpers = NULL; /* leaked: their OS threads are gone */
        abandon_threads(run, ours ? run->turn : NULL, why);
        while (!qt_list_empty(&run->failures)) { /* they are the parent's to report */
            thread_at(run->failures.next)->reported = true;
            qt_list_remove(run->failures.next);
        }
        if (!ours) {
            run->loop = NULL;
            qt_list_remove(link);
            continue;
        }
        bool shuffled = run->host.shuffled;
        uint64_t shuffle = run->host.shuffle;
        if (open_host(run) < 0)
            return NULL;
        run->host.shuffled = shuffled;
        run->host.shuffle = shuffle;
        run->has_news = false;
        run_post_news(run);
    }
    Py_RETURN_NONE;
}

static PyObject *run_threads(Run *self, PyObject *Py_UNUSED(unused))
{
    PyObject *list = PyList_New(0);
    QT_LIST_FOREACH (link, &self->threads)
        if (list && PyList_Append(list, (PyObject *)thread_at(link)) < 0)
            Py_CLEAR(list);
    return list;
}

/* There is news again once these have all ended, whatever they spawn meanwhile. */
static PyObject *run_unwind(Run *self, PyObject *Py_UNUSED(unused))
{
    self->unwinding = true;
    QT_LIST_FOREACH (link, &self->threads) {
        self->essential += thread_at(link)->daemon;
        thread_at(link)->daemon = false;
    }
    PyObject *threads = run_threads(self, NULL);
    for (Py_ssize_t i = 0; threads && i < PyList_GET_SIZE(threads); i++)
        if (thread_cancel((Thread *)PyList_GET_ITEM(threads, i)) < 0)
            Py_CLEAR(threads);
    Py_XDECREF(threads);
    return threads ? Py_NewRef(Py_None) : NULL;
}

/* Has each Condition.wait that is waiting for its lock raise without it. */
static PyObject *run_break_conditions(Run *self, PyObject *Py_UNUSED(unused))
{
    QT_LIST_FOREACH (link, &self->threads)
        if (thread_at(link)->retaking && qt_claim(&thread_at(link)->task))
            qt_wake_(&thread_at(link)->task, ECANCELED);
    Py_RETURN_NONE;
}

/* The caller has seen `total` Python OS threads, of which `excused` are known to be harmless. */
static PyObject *run_is_stuck(Run *self, PyObject *args)
{
    Py_ssize_t total, excused, count = 0;
    if (!PyArg_ParseTuple(args, "nn", &total, &excused))
        return NULL;
    for (PyThreadState *state = PyInterpreterState_ThreadHead(PyInterpreterState_Get()); state;
         state = PyThreadState_Next(state))
        count++;
    bool strict = exposed_count;
    QT_LIST_FOREACH (link, &self->threads)
        strict = strict || thread_at(link)->kind == THREAD_NATIVE;
    qt_host_t *host = &self->host;
    return PyBool_FromLong(
        count == total && !QT_PEEK(host->reactor.pending) &&
        qt_world_is_stuck_((size_t)(count - 1 - excused), (size_t)excused, strict) &&
        qt_inbox_empty(&host->inbox) && !QT_PEEK(host->queue.length));
}

static PyObject *get_essential(Run *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSize_t(self->essential);
}

static PyObject *get_main(Run *self, void *Py_UNUSED(closure))
{
    return Py_NewRef(self->main ? (PyObject *)self->main : Py_None);
}

static PyObject *get_empty(Run *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(qt_list_empty(&self->threads));
}

static PyObject *get_may_be_stuck(Run *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(!QT_PEEK(self->host.reactor.pending));
}

static PyObject *get_helpers(Run *self, void *Py_UNUSED(closure))
{
    if (!self->helpers && self->loop) {
        PyObject *helpers = call_support("new_helpers", "()");
        if (!helpers)
            return NULL;
        if (!self->helpers && self->loop) /* or else another OS thread has been quicker */
            self->helpers = Py_NewRef(helpers);
        Py_DECREF(helpers);
    }
    return Py_NewRef(self->helpers ? self->helpers : Py_None);
}

static PyObject *get_has_helpers(Run *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(self->helpers != NULL);
}

static PyMethodDef run_methods[] = {
    {"open", METHOD(run_open), METH_O, NULL},
    {"close", METHOD(run_close), METH_NOARGS, NULL},
    {"drive", METHOD(run_drive), METH_NOARGS, NULL},
    {"threads", METHOD(run_threads), METH_NOARGS, NULL},
    {"unwind", METHOD(run_unwind), METH_NOARGS, NULL},
    {"break_conditions", METHOD(run_break_conditions), METH_NOARGS, NULL},
    {"is_stuck", METHOD(run_is_stuck), METH_VARARGS, NULL},
    {0},
};

static PyGetSetDef run_getset[] = {
    {"main", (getter)get_main, NULL, NULL, NULL},
    {"essential", (getter)get_essential, NULL, NULL, NULL},
    {"empty", (getter)get_empty, NULL, NULL, NULL},
    {"may_be_stuck", (getter)get_may_be_stuck, NULL, NULL, NULL},
    {"helpers", (getter)get_helpers, NULL, NULL, NULL},
    {"has_helpers", (getter)get_has_helpers, NULL, NULL, NULL},
    {0},
};

PyTypeObject Run_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt.threads._scheduler.Run",
    .tp_basicsize = sizeof(Run),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = run_new,
    .tp_dealloc = (destructor)run_dealloc,
    .tp_methods = run_methods,
    .tp_getset = run_getset,
};
