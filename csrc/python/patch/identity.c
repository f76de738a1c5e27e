/* What each thread has to itself, as an OS thread has, and calls in the main thread.
 *
 * A core's thread state holds what belongs to its `resident`, and the others' parts are put away. A
 * run's main thread stands for the OS thread that called run, and so shares all of that one's. */
#include "python/patch/patch.h"

#include "python/core/coverage.h"

struct belongings {
    interp_belongings_t interp;
    PyObject *loop, *task;    /* asyncio's running ones */
    bool has_tracers;         /* it has set one, and no longer shares the core's */
    interp_tracers_t tracers; /* its own, or in its turn the core's */
    qt_link_t link;           /* in `with_dicts`, or zero */
};

static PyObject *on_begin, *on_errand;

/* Ours are odd, which the address of no OS thread's descriptor is. */
static unsigned long ident_of(const Thread *thread)
{
    return thread && !thread->is_main ? (unsigned long)(thread->task.id << 1 | 1)
                                      : PyThread_get_thread_ident();
}

unsigned long patch_ident(void)
{
    Core *core = this_core;
    return ident_of(core && core->home->ts == PyThreadState_Get() ? core->resident : NULL);
}

/* asyncio. Each version keeps the running loop in another place, so its functions move it. */

static struct {
    PyObject *_Atomic get_loop;
    PyObject *set_loop, *swap_task;
    _Atomic Py_ssize_t modules_seen;
} asyncio;

static bool find_asyncio(void)
{
    PyObject *modules = PyImport_GetModuleDict();
    if (asyncio.get_loop || !PyDict_Check(modules) ||
        QT_PEEK(asyncio.modules_seen) == PyDict_GET_SIZE(modules))
        return asyncio.get_loop;
    INTERP_SHARED_SECTION();
    asyncio.modules_seen = PyDict_GET_SIZE(modules);
    PyObject *module = PyDict_GetItemString(modules, "_asyncio");
    PyObject *names =
        module && PyModule_Check(module) && !asyncio.get_loop ? PyModule_GetDict(module) : NULL;
    if (names &&
        (asyncio.set_loop = Py_XNewRef(PyDict_GetItemString(names, "_set_running_loop")))) {
        asyncio.swap_task =
            PY_FROM(14) ? Py_XNewRef(PyDict_GetItemString(names, "_swap_current_task")) : NULL;
        asyncio.get_loop = Py_XNewRef(PyDict_GetItemString(names, "_get_running_loop"));
    }
    return asyncio.get_loop;
}

static void put_away_loop(struct belongings *place)
{
    PyObject *loop = find_asyncio() ? PyObject_CallNoArgs(asyncio.get_loop) : NULL;
    if (likely(!loop || loop == Py_None)) {
        Py_XDECREF(loop);
        return;
    }
    place->loop = loop;
    if (asyncio.swap_task)
        place->task = PyObject_CallFunctionObjArgs(asyncio.swap_task, loop, Py_None, NULL);
    Py_XDECREF(PyObject_CallOneArg(asyncio.set_loop, Py_None));
}

static void bring_out_loop(struct belongings *place)
{
    Py_XDECREF(PyObject_CallOneArg(asyncio.set_loop, place->loop));
    if (place->task)
        Py_XDECREF(PyObject_CallFunctionObjArgs(asyncio.swap_task, place->loop, place->task, NULL));
    Py_CLEAR(place->task);
    Py_CLEAR(place->loop);
}

/* Up to CPython 3.12, a threading.local is in each thread's dict under its address. As it dies it
 * leaves those that it can see. The next one at that address would crash on what is in the rest. */

static qt_link_t with_dicts = QT_LIST_INIT(with_dicts);
static destructor local_dealloc_original;

static void local_dealloc(PyObject *local)
{
    PyObject *key = Py_XNewRef(*(PyObject **)(void *)(local + 1));
    local_dealloc_original(local);
    PyObject *in_flight = interp_take_error();
    for (qt_link_t *link = with_dicts.next; key && link != &with_dicts; link = link->next) {
        PyObject *dict = QT_CONTAINER(link, struct belongings, link)->interp.dict;
        if (PyDict_GetItem(dict, key) && PyDict_DelItem(dict, key) < 0) /* runs no Python code */
            PyErr_Clear();
    }
    Py_XDECREF(key);
    interp_put_error(in_flight);
}

static void note_dicts(struct belongings *out, struct belongings *in)
{
    if (out->interp.dict)
        qt_list_push_back(&with_dicts, &out->link);
    if (in->link.next)
        qt_list_remove(&in->link);
}

/* Turns. */

static struct belongings *place_for(struct belongings **place)
{
    return *place ? *place : (*place = PyMem_RawCalloc(1, sizeof **place));
}

/* A wait that has succeeded all the same must not put off a signal until the next. */
static int catch_up(void *Py_UNUSED(unused))
{
    Thread *self = patch_caller();
    if (!self || !self->is_main)
        return 0;
    PyObject *result = PyObject_CallNoArgs(on_errand), *due = self->interrupts;
    Py_XDECREF(result);
    if (result && due && !PyErr_GivenExceptionMatches(PyList_GET_ITEM(due, 0), Cancelled))
        return thread_raise_due(self);
    return result ? 0 : -1;
}

static void move_in(Core *core, Thread *thread, struct belongings *out, struct belongings *in)
{
    interp_swap_belongings(core->home->ts, &out->interp, &in->interp);
    if (unlikely(out->has_tracers))
        interp_swap_tracers(core->home->ts, &out->tracers);
    if (unlikely(in->has_tracers))
        interp_swap_tracers(core->home->ts, &in->tracers);
    if (!PY_FROM(13))
        note_dicts(out, in);
    core->resident = thread;
    if (unlikely(in->loop))
        bring_out_loop(in);
    if (unlikely(in->has_tracers))
        coverage_follow(core->home->current, core->home->current);
    PyErr_Clear();
}

/* With no memory, the thread shares what is there. */
static void settle(Core *core, Thread *thread)
{
    if (thread && thread->is_main && qt_has(&thread->task, QT_CALLED))
        Py_AddPendingCall(catch_up, NULL);
    thread = thread && !thread->is_main ? thread : NULL;
    if (thread == core->resident)
        return;
    struct belongings *out =
        place_for(core->resident ? &core->resident->belongings : &core->belongings);
    struct belongings *in = thread ? place_for(&thread->belongings) : core->belongings;
    if (!out || !in)
        return;
    bool paused = interp_pause_collector();
    put_away_loop(out);
    move_in(core, thread, out, in);
    interp_resume_collector(paused);
}

static int begin(Thread *self)
{
    if (self->is_main || !interp_context(PyThreadState_Get()))
        return 0;
    PyObject *result = PyObject_CallNoArgs(on_begin);
    Py_XDECREF(result);
    return result ? 0 : -1;
}

/* Finalizers run as the thread, and may set more of its locals. */
static void clear(Core *core, Thread *self)
{
    enum { ROUNDS = 16 };
    if (core->resident != self)
        return;
    PyObject *in_flight = interp_take_error();
    struct belongings left = {0};
    if (self->belongings->has_tracers) {
        PyEval_SetTrace(NULL, NULL);
        PyEval_SetProfile(NULL, NULL);
        interp_swap_tracers(core->home->ts, &self->belongings->tracers);
        self->belongings->has_tracers = false;
    }
    put_away_loop(&left);
    Py_XDECREF(left.task);
    Py_XDECREF(left.loop);
    for (int round = 0; round < ROUNDS && interp_drop_belongings(core->home->ts); round++)
        continue;
    interp_put_error(in_flight);
}

/* Any later wait would make it the resident again, for longer than it lives. */
static void end(Core *core, Thread *self)
{
    if (core->resident != self)
        return;
    clear(core, self);
    struct belongings left = {0};
    move_in(core, NULL, &left, core->belongings);
    if (left.link.next) /* finalizers kept setting more, which is leaked */
        qt_list_remove(&left.link);
}

/* By position: what to call as a thread with contextvars begins, what send_errand has called, and
 * threading.local. */
static PyObject *use_identities(PyObject *Py_UNUSED(module), PyObject *args)
{
    static const threads_hooks_t hooks = {settle, begin, clear, end};
    PyObject *first, *second;
    PyTypeObject *local;
    if (!PyArg_ParseTuple(args, "OOO!", &first, &second, &PyType_Type, &local))
        return NULL;
    if (!threads_hooks) {
        INTERP_STOP_OTHERS();
        on_begin = Py_NewRef(first);
        on_errand = Py_NewRef(second);
        threads_hooks = &hooks;
        local_dealloc_original = local->tp_dealloc;
        if (!PY_FROM(13))
            local->tp_dealloc = local_dealloc;
    }
    if (patch_caller())
        settle(this_core, patch_caller());
    Py_RETURN_NONE;
}

static REPLACEMENT(with_own_tracers)
{
    Thread *self = patch_caller();
    if (self && self == this_core->resident && !self->belongings->has_tracers) {
        self->belongings->has_tracers = true;
        interp_swap_tracers(this_core->home->ts, &self->belongings->tracers);
    }
    return call_first(args, nargs, kwnames);
}

static REPLACEMENT(get_ident)
{
    (void)args, (void)nargs, (void)kwnames;
    return PyLong_FromUnsignedLong(patch_ident());
}

static PyObject *ident_of_thread(PyObject *Py_UNUSED(module), PyObject *thread)
{
    if (!Py_IS_TYPE(thread, &Thread_Type))
        return PyErr_Format(PyExc_TypeError, "expected a Thread");
    return PyLong_FromUnsignedLong(ident_of((Thread *)thread));
}

static PyObject *caller(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    Thread *self = patch_caller();
    return Py_NewRef(self ? (PyObject *)self : Py_None);
}

/* Errands. */

static PyObject *call_errand(Thread *Py_UNUSED(self), int Py_UNUSED(number))
{
    return PyObject_CallNoArgs(on_errand);
}

static bool run_errand(qt_task_t *task)
{
    thread_call_between_waits(thread_of(task), call_errand, 0);
    Py_AddPendingCall(catch_up, NULL);
    return false;
}

/* Has the main thread of this OS thread's run call on_errand, in its present or next wait. Returns
 * False if the caller is that thread, or there is none. */
static PyObject *send_errand(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    Core *core = this_core;
    Thread *main = core && core == core->run->cores[0] && on_errand ? core->run->main : NULL;
    if (!main || main->ended || main == core->turn || !main->root)
        Py_RETURN_FALSE;
    main->task.on_signal = run_errand;
    qt_call_(&main->task);
    Py_RETURN_TRUE;
}

PyMethodDef identity_functions[] = {
    {"use_identities", use_identities, METH_VARARGS, NULL},
    {"get_ident", METHOD(get_ident), KEYWORDS, NULL},
    {"with_own_tracers", METHOD(with_own_tracers), KEYWORDS, NULL},
    {"ident_of", ident_of_thread, METH_O, NULL},
    {"caller", caller, METH_NOARGS, NULL},
    {"send_errand", send_errand, METH_NOARGS, NULL},
    {0},
};
