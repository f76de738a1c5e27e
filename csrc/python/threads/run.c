/* One call of threads.run. Its policy, from deadlock to Ctrl-C, is in qt/threads/_run.py. */
#include "python/threads/threads.h"

#include <stdlib.h>

_Thread_local Core *this_core;
static qt_link_t open_runs = QT_LIST_INIT(open_runs);

static Thread *thread_at(qt_link_t *link)
{
    return QT_CONTAINER(link, Thread, link);
}

void core_post_news(Core *core)
{
    if (!atomic_exchange(&core->has_news, true))
        qt_host_ready_(&core->host, &core->news);
}

/* Steals `alarm`, which may be null, and returns the one before. */
static PyObject *swap_alarm(Run *run, PyObject *alarm)
{
    INTERP_SECTION(run);
    PyObject *earlier = run->alarm;
    run->alarm = alarm;
    return earlier;
}

static int raise_alarm(Run *run)
{
    PyObject *alarm = swap_alarm(run, NULL);
    if (alarm)
        interp_put_error(alarm);
    return alarm ? -1 : 0;
}

static PyObject *get_main(Run *self, void *Py_UNUSED(closure))
{
    INTERP_SECTION(self);
    return Py_NewRef(self->main ? (PyObject *)self->main : Py_None);
}

/* Or each thread that is ahead of it would need a Ctrl-C of its own. */
static void put_first(Core *core, Thread *main)
{
    qt_host_gather(&core->host);
    if (qt_runq_remove(&core->host.queue, &main->task))
        qt_runq_insert(&core->host.queue, &main->task, qt_level_of(&core->news), true);
}

void run_raise_alarm(Run *run, PyObject *exception)
{
    PyObject *main = get_main(run, NULL);
    if (main != Py_None && !run->unwinding && thread_interrupt((Thread *)main, exception) == 0) {
        if (this_core == run->cores[0])
            put_first(this_core, (Thread *)main);
        Py_DECREF(exception);
    } else {
        PyErr_Clear();
        PyObject *earlier = swap_alarm(run, exception);
        core_post_news(run->cores[0]);
        Py_XDECREF(earlier);
    }
    Py_DECREF(main);
}

/* Opening and closing. */

/* By position: the seed or None, and the number of cores. */
static PyObject *run_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(kwargs))
{
    PyObject *seed;
    unsigned short cores;
    if (!PyArg_ParseTuple(args, "OH", &seed, &cores))
        return NULL;
    uint64_t shuffle = seed == Py_None ? 0 : PyLong_AsUnsignedLongLongMask(seed);
    Run *self = PyErr_Occurred() ? NULL : (Run *)type->tp_alloc(type, 0);
    if (!self)
        return NULL;
    qt_list_init(&self->threads);
    qt_list_init(&self->failures);
    qt_list_init(&self->link);
    self->shuffled = seed != Py_None;
    self->seed = shuffle;
    self->core_room = cores;
    if (!(self->cores = PyMem_Calloc(cores, sizeof *self->cores))) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    return (PyObject *)self;
}

static int open_host(Core *core, uint64_t shuffle)
{
    if ((errno = qt_host_open_(&core->host))) {
        PyErr_SetFromErrno(PyExc_OSError);
        return -1;
    }
    core->host.shuffled = core->run->shuffled;
    core->host.shuffle = shuffle;
    return 0;
}

/* Makes the calling OS thread the next of its cores. */
static PyObject *run_open(Run *self, PyObject *Py_UNUSED(unused))
{
    Home *home = home_get();
    if (!home)
        return NULL;
    INTERP_SHARED_SECTION();
    if (self->core_count == self->core_room || self->has_begun || self->closed ||
        (this_core && !this_core->run->forked))
        return PyErr_Format(PyExc_RuntimeError,
                            "threads.run is already running on this OS thread; use spawn instead");
    Core *core = aligned_alloc(_Alignof(Core), sizeof *core);
    if (!core)
        return PyErr_NoMemory();
    memset(core, 0, offsetof(Core, scratch));
    core->run = self;
    core->index = self->core_count;
    if (open_host(core, self->seed + core->index) < 0) {
        free(core);
        return NULL;
    }
    qt_task_init_(&core->news, QT_TASK_HOSTED, NULL);
    QT_POKE(core->news.priority, QT_PRIORITY_MAX);
    core->home = home;
    core->loop = (Fiber *)Py_NewRef(home->current);
    core->outer = this_core;
    this_core = core;
    Py_INCREF(self);
    if (core->index == 0)
        qt_list_push_back(&open_runs, &self->link);
    self->cores[self->core_count++] = core;
    Py_RETURN_NONE;
}

/* Those of `core`, or all for null. Threads that are not hosted count as the first core's. */
static void abandon_threads(Run *run, Core *core, Thread *spared, abandonment_t why)
{
    lock_briefly(&run->lock);
    bool any = !qt_list_empty(&run->threads);
    unlock_briefly(&run->lock);
    if (!any)
        return;
    INTERP_STOP_OTHERS();
    while (core && qt_runq_pop(&core->unstarted))
        continue;
    for (qt_link_t *link = run->threads.next, *next; link != &run->threads; link = next) {
        Thread *thread = thread_at(link);
        next = link->next;
        if (thread != spared &&
            (!core || core == (thread->kind == THREAD_HOSTED ? core_of(thread) : run->cores[0])))
            thread_abandon(thread, why);
    }
}

/* A reference, or null if there are no more. A dying thread's destructor will report it. */
static Thread *take_failure(Run *run)
{
    lock_briefly(&run->lock);
    bool any = !qt_list_empty(&run->failures);
    unlock_briefly(&run->lock);
    INTERP_STOP_OTHERS_IF(any);
    while (any && !qt_list_empty(&run->failures)) {
        Thread *thread = thread_at(run->failures.next);
        qt_list_remove(&thread->link);
        if (interp_try_incref(thread))
            return thread;
    }
    return NULL;
}

static void let_go(Run *run)
{
    {
        INTERP_SHARED_SECTION();
        qt_list_remove(&run->link);
    }
    for (Thread *thread; (thread = take_failure(run)); Py_DECREF(thread))
        thread_report(thread);
    INTERP_SECTION(run);
    Py_CLEAR(run->main);
    Py_CLEAR(run->helpers);
}

/* Closes the calling OS thread's core. The first closes the run, and the others follow. */
static PyObject *run_close(Run *self, PyObject *Py_UNUSED(unused))
{
    Core *core = this_core;
    if (!core || core->run != self)
        Py_RETURN_NONE;
    if (core->turn) {
        if (core->turn->root != core->home->main || core->home->current != core->home->main)
            Py_RETURN_NONE;
        core->turn = core->current = NULL; /* it is the caller that was adopted */
        if (fiber_is_parked(core->loop))
            fiber_lose(core->loop);
    }
    bool is_first = core == self->cores[0];
    core->has_news = true; /* for good */
    if (is_first) {
        INTERP_SHARED_SECTION();
        self->closed = true;
        for (unsigned i = 1; i < self->core_count; i++)
            core_post_news(self->cores[i]);
    }
    abandon_threads(self, core, NULL, ABANDONED_BY_RUN);
    this_core = core->outer;
    qt_host_close_(&core->host);
    qt_stack_lend_();
    Py_CLEAR(core->loop);
    if (is_first)
        let_go(self);
    Py_DECREF(self);
    return is_first && raise_alarm(self) < 0 ? NULL : Py_NewRef(Py_None);
}

static void run_dealloc(Run *self)
{
    for (unsigned i = 0; i < self->core_count; i++) {
        PyMem_RawFree(self->cores[i]->belongings);
        free(self->cores[i]);
    }
    PyMem_Free(self->cores);
    Py_XDECREF(self->alarm);
    Py_XDECREF(self->helpers);
    Py_TYPE(self)->tp_free(self);
}

/* As with OS threads, only the thread that forked goes on in the child. Its core is the only one.
 */
PyObject *threads_after_fork(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    threads_main_ident = PyThread_get_thread_ident();
    for (qt_link_t *link = open_runs.next, *next; link != &open_runs; link = next) {
        Run *run = QT_CONTAINER(link, Run, link);
        Core *core = this_core;
        next = link->next;
        while (core && core->run != run)
            core = core->outer;
        run->forked = true;
        run->helpers = NULL; /* leaked: their OS threads are gone */
        for (unsigned i = 0; i < run->core_count; i++)
            run->cores[i]->has_news = true; /* nothing is to be queued just now */
        abandon_threads(run, NULL, core ? core->turn : NULL, ABANDONED_BY_FORK);
        while (!qt_list_empty(&run->failures)) { /* they are the parent's to report */
            thread_at(run->failures.next)->reported = true;
            qt_list_remove(run->failures.next);
        }
        if (!core) {
            run->closed = true;
            qt_list_remove(link);
            continue;
        }
        if (core->turn) /* or the run would end under it */
            thread_set_daemon(core->turn, false);
        run->cores[0] = core;
        run->core_count = run->core_room = 1;
        core->errand = NULL;
        memset(&core->unstarted, 0, sizeof core->unstarted);
        if (open_host(core, core->host.shuffle) < 0)
            return NULL;
        core->has_news = false;
        core_post_news(core);
    }
    Py_RETURN_NONE;
}

/* What the supervisor needs. */

static PyObject *run_adopt(Run *self, PyObject *loop)
{
    Core *core = this_core;
    if (!core || core->run != self || core->index || self->has_begun ||
        core->loop != core->home->main)
        return PyErr_Format(PyExc_RuntimeError,
                            "only the opener of a new run can be its main thread");
    return threads_adopt_caller(core, loop) < 0 ? NULL : Py_NewRef(Py_None);
}

/* (thread, the ident of its OS thread, when its turn began), for each core that is in a turn. The
 * first call starts the timing. */
static PyObject *run_turns(Run *self, PyObject *Py_UNUSED(unused))
{
    PyObject *list = PyList_New(0);
    bool paused = interp_pause_collector();
    INTERP_STOP_OTHERS();
    for (unsigned i = 0; list && i < self->core_count; i++) {
        Core *core = self->cores[i];
        if (!core->is_timed)
            core->turn_began = qt_time_now();
        core->is_timed = true;
        if (!core->current)
            continue;
        PyObject *turn =
            Py_BuildValue("OkL", core->current, core->home->ident, (long long)core->turn_began);
        if (!turn || PyList_Append(list, turn) < 0)
            Py_CLEAR(list);
        Py_XDECREF(turn);
    }
    interp_resume_collector(paused);
    return list;
}

static PyObject *run_drive(Run *self, PyObject *Py_UNUSED(unused))
{
    Core *core = this_core;
    if (!core || core->run != self || core->home->current != core->loop || core->turn)
        return PyErr_Format(PyExc_RuntimeError, "only the caller of run can drive it");
    int has_news = core_drive(core);
    if (has_news < 0 || (has_news && core == self->cores[0] && raise_alarm(self) < 0))
        return NULL;
    return PyBool_FromLong(has_news);
}

/* With `unwinding`, none of them is a daemon any more. */
static PyObject *list_threads(Run *self, bool unwinding)
{
    PyObject *list = PyList_New(0);
    INTERP_STOP_OTHERS();
    if (unwinding)
        self->unwinding = true;
    QT_LIST_FOREACH (link, &self->threads) {
        if (unwinding) {
            self->essential += thread_at(link)->daemon;
            thread_at(link)->daemon = false;
        }
        if (list && PyList_Append(list, (PyObject *)thread_at(link)) < 0)
            Py_CLEAR(list);
    }
    return list;
}

static PyObject *run_threads(Run *self, PyObject *Py_UNUSED(unused))
{
    return list_threads(self, false);
}

/* There is news again once these have all ended, whatever they spawn meanwhile. */
static PyObject *run_unwind(Run *self, PyObject *Py_UNUSED(unused))
{
    PyObject *threads = list_threads(self, true);
    if (this_core)
        this_core->patience = 0;
    for (Py_ssize_t i = 0; threads && i < PyList_GET_SIZE(threads); i++)
        if (thread_cancel((Thread *)PyList_GET_ITEM(threads, i)) < 0)
            Py_CLEAR(threads);
    Py_XDECREF(threads);
    return threads ? Py_NewRef(Py_None) : NULL;
}

/* The OS thread of a core whose running thread has yet to notice an interruption, or 0. */
static unsigned long held_up(Core *core)
{
    INTERP_STOP_OTHERS();
    return core->current && (core->current->interrupts || core->current->held) ? core->home->ident
                                                                               : 0;
}

/* Ctrl-C reaches only the first core. So this raises Cancelled wherever the threads that hold up
 * the others are, and returns the indexes of those cores. */
static PyObject *run_hurry(Run *self, PyObject *Py_UNUSED(unused))
{
    PyObject *indexes = PySet_New(NULL);
    for (unsigned i = 1; indexes && i < self->core_count; i++) {
        unsigned long ident = held_up(self->cores[i]);
        if (!ident)
            continue;
        PyThreadState_SetAsyncExc(ident, Cancelled);
        PyObject *index = PyLong_FromLong(i);
        if (!index || PySet_Add(indexes, index) < 0)
            Py_CLEAR(indexes);
        Py_XDECREF(index);
    }
    return indexes;
}

/* Has each Condition.wait that is waiting for its lock raise without it. */
static PyObject *run_break_conditions(Run *self, PyObject *Py_UNUSED(unused))
{
    INTERP_STOP_OTHERS();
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
    Core *core = this_core;
    INTERP_STOP_OTHERS();
    for (PyThreadState *state = PyInterpreterState_ThreadHead(PyInterpreterState_Get()); state;
         state = PyThreadState_Next(state))
        count++;
    bool strict = exposed_count;
    QT_LIST_FOREACH (link, &self->threads)
        strict = strict || thread_at(link)->kind == THREAD_NATIVE;
    return PyBool_FromLong(
        core && count == total && !QT_PEEK(core->host.reactor.pending) &&
        qt_world_is_stuck_((size_t)(count - 1 - excused), (size_t)excused, strict) &&
        !core_has_work(core));
}

static PyObject *get_essential(Run *self, void *Py_UNUSED(closure))
{
    lock_briefly(&self->lock);
    size_t essential = self->essential;
    unlock_briefly(&self->lock);
    return PyLong_FromSize_t(essential);
}

static PyObject *get_empty(Run *self, void *Py_UNUSED(closure))
{
    lock_briefly(&self->lock);
    bool empty = qt_list_empty(&self->threads);
    unlock_briefly(&self->lock);
    return PyBool_FromLong(empty);
}

static PyObject *get_closed(Run *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(self->closed);
}

static PyObject *get_unwinding(Run *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(self->unwinding);
}

static PyObject *get_is_first_core(Run *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(self->core_count && this_core == self->cores[0]);
}

static PyObject *get_may_be_stuck(Run *self, void *Py_UNUSED(closure))
{
    for (unsigned i = 0; i < self->core_count; i++)
        if (QT_PEEK(self->cores[i]->host.reactor.pending) ||
            (i && QT_PEEK(self->cores[i]->state) == CORE_BUSY))
            Py_RETURN_FALSE;
    Py_RETURN_TRUE;
}

static PyObject *get_helpers(Run *self, void *Py_UNUSED(closure))
{
    INTERP_SECTION(self);
    if (!self->helpers && !self->closed) {
        PyObject *helpers = call_support("new_helpers", "()");
        if (!helpers)
            return NULL;
        if (!self->helpers && !self->closed) /* or else another OS thread has been quicker */
            self->helpers = Py_NewRef(helpers);
        Py_DECREF(helpers);
    }
    return Py_NewRef(self->helpers ? self->helpers : Py_None);
}

static PyObject *get_has_helpers(Run *self, void *Py_UNUSED(closure))
{
    INTERP_SECTION(self);
    return PyBool_FromLong(self->helpers != NULL);
}

static PyMethodDef run_methods[] = {
    {"open", METHOD(run_open), METH_NOARGS, NULL},
    {"close", METHOD(run_close), METH_NOARGS, NULL},
    {"adopt", METHOD(run_adopt), METH_O, NULL},
    {"turns", METHOD(run_turns), METH_NOARGS, NULL},
    {"drive", METHOD(run_drive), METH_NOARGS, NULL},
    {"threads", METHOD(run_threads), METH_NOARGS, NULL},
    {"unwind", METHOD(run_unwind), METH_NOARGS, NULL},
    {"hurry", METHOD(run_hurry), METH_NOARGS, NULL},
    {"break_conditions", METHOD(run_break_conditions), METH_NOARGS, NULL},
    {"is_stuck", METHOD(run_is_stuck), METH_VARARGS, NULL},
    {0},
};

static PyGetSetDef run_getset[] = {
    {"main", (getter)get_main, NULL, NULL, NULL},
    {"essential", (getter)get_essential, NULL, NULL, NULL},
    {"empty", (getter)get_empty, NULL, NULL, NULL},
    {"closed", (getter)get_closed, NULL, NULL, NULL},
    {"unwinding", (getter)get_unwinding, NULL, NULL, NULL},
    {"is_first_core", (getter)get_is_first_core, NULL, NULL, NULL},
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
