/* The end of a thread state.
 *
 * PyThreadState_Clear calls nobody first. It drops the thread's objects one by one, so a watch is
 * an object whose destructor makes the call, in the best place that there is:
 *
 *   From 3.13   It is the sentinel whose death ends the thread's locals, which goes first of all.
 *   Up to 3.12  It keeps the thread's dict alive, and is let go by `on_delete`, which comes last.
 *   Otherwise   It is in the thread's dict. That serves if the clearing has begun, and up to 3.12
 *               for a thread whose `on_delete` the threading module may yet take. */
#include "python/core/interp_private.h"

#include "internal/list.h"

struct interp_watch {
    PyObject_HEAD
    void (*on_exit)(void *arg); /* null once it is unwatched */
    void *arg;
    PyThreadState *ts; /* which may have been freed, if Python code has got hold of the watch */
    uint64_t id;
    PyObject *locals;   /* what it keeps alive and puts back: the key to them, or the dict */
    PyObject *weakrefs; /* those of locals that took it for the sentinel */
#if PY_FROM(13)
    PyObject *sentinel; /* the one that it replaced */
#else
    void (*on_delete)(void *data); /* the one that it replaced */
    void *on_delete_data;
    qt_link_t link; /* in `waiting`, which owns it */
#endif
};

static void put_back_locals(interp_watch_t *self)
{
#if PY_FROM(13)
    Py_XSETREF(self->ts->threading_local_sentinel, self->sentinel);
    Py_XSETREF(self->ts->threading_local_key, self->locals);
    self->sentinel = NULL;
#else
    Py_XSETREF(self->ts->dict, self->locals);
#endif
    self->locals = NULL;
}

static void watch_dealloc(interp_watch_t *self)
{
    PyThreadState *ts = PyThreadState_Get();
    if (self->on_exit && ts == self->ts && ts->id == self->id) {
        if (self->locals)
            put_back_locals(self);
        ts->gilstate_counter++; /* at 0, a callback's PyGILState_Release would delete the state */
        self->on_exit(self->arg);
        interp_clear_thread(self);
        ts->gilstate_counter--;
    } else if (self->on_exit) {
        self->on_exit(self->arg);
    }
    if (self->weakrefs)
        PyObject_ClearWeakRefs((PyObject *)self);
#if PY_FROM(13)
    Py_XDECREF(self->sentinel);
#endif
    Py_XDECREF(self->locals);
    PyObject_Free(self);
}

static PyTypeObject Watch_Type = {
    .ob_base = PyVarObject_HEAD_INIT(NULL, 0).tp_name = "qt._core.ThreadWatch",
    .tp_basicsize = sizeof(interp_watch_t),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION,
    .tp_weaklistoffset = offsetof(interp_watch_t, weakrefs),
    .tp_dealloc = (destructor)watch_dealloc,
};

/* Takes a reference to the watch and returns 1, or returns 0 if that place cannot be had. */
#if PY_FROM(13)
static int take_best_place(interp_watch_t *self)
{
    PyThreadState *ts = self->ts;
    if (ts->_status.finalizing)
        return 0;
    if (!ts->threading_local_key) {
        /* Any objects will do that can be hashed and weakly referenced. */
        PyObject *key = PyType_GenericAlloc(&Watch_Type, 0);
        if (!key || !(ts->threading_local_sentinel = PyType_GenericAlloc(&Watch_Type, 0))) {
            Py_XDECREF(key);
            return -1;
        }
        ts->threading_local_key = key;
    }
    self->locals = Py_NewRef(ts->threading_local_key);
    self->sentinel = ts->threading_local_sentinel;
    ts->threading_local_sentinel = Py_NewRef(self);
    return 1;
}
#else
static qt_link_t waiting = QT_LIST_INIT(waiting);

static void on_delete(void *data)
{
    QT_LIST_FOREACH (link, &waiting) {
        interp_watch_t *self = QT_CONTAINER(link, interp_watch_t, link);
        if (self->on_delete_data != data)
            continue;
        void (*replaced)(void *) = self->on_delete;
        qt_list_remove(link);
        self->ts->on_delete = NULL;
        Py_DECREF(self);
        replaced(data); /* which lets Thread.join return */
        return;
    }
}

static int take_best_place(interp_watch_t *self)
{
    PyThreadState *ts = self->ts;
    qt_list_init(&self->link);
    if (!ts->on_delete || ts->on_delete == on_delete || ts->id == 1 /* the main thread */)
        return 0;
    if (!(self->locals = Py_XNewRef(PyThreadState_GetDict())))
        return PyErr_NoMemory(), -1;
    self->on_delete = ts->on_delete;
    self->on_delete_data = ts->on_delete_data;
    ts->on_delete = on_delete;
    qt_list_push_front(&waiting, &self->link);
    Py_INCREF(self);
    return 1;
}
#endif

static int enter_dict(interp_watch_t *self)
{
    PyObject *dict = PyThreadState_GetDict();
    return dict ? PyDict_SetItemString(dict, "qt.home", (PyObject *)self) : (PyErr_NoMemory(), -1);
}

int interp_init_watches(void)
{
    return PyType_Ready(&Watch_Type);
}

interp_watch_t *interp_watch_exit(void (*on_exit)(void *arg), void *arg)
{
    interp_watch_t *self = (interp_watch_t *)PyType_GenericAlloc(&Watch_Type, 0);
    if (!self)
        return NULL;
    self->ts = PyThreadState_Get();
    self->id = self->ts->id;
    int status = take_best_place(self);
    if (status == 0)
        status = enter_dict(self);
    self->on_exit = status < 0 ? NULL : on_exit;
    self->arg = arg;
    Py_DECREF(self);
    return status < 0 ? NULL : self;
}

void interp_unwatch(interp_watch_t *watch)
{
    watch->on_exit = NULL;
#if !PY_FROM(13)
    if (!qt_list_empty(&watch->link)) {
        qt_list_remove(&watch->link);
        Py_DECREF(watch);
    }
#endif
}

bool interp_clear_thread(interp_watch_t *watch)
{
    PyThreadState *ts = watch->ts;
    PyObject **slots[] = {
#if PY_FROM(13)
        &ts->threading_local_key,
        &ts->threading_local_sentinel,
#endif
        &ts->dict,
        &ts->exc_state.exc_value,
        &ts->async_gen_firstiter,
        &ts->async_gen_finalizer,
        &ts->context,
    };
    PyObject *objects[sizeof slots / sizeof *slots];
    bool any = watch->weakrefs;
    for (size_t i = 0; i < Py_ARRAY_LENGTH(slots); i++) {
        any |= (objects[i] = *slots[i]) != NULL;
        *slots[i] = NULL;
    }
    ts->context_ver++;
    if (watch->weakrefs)
        PyObject_ClearWeakRefs((PyObject *)watch);
    for (size_t i = 0; i < Py_ARRAY_LENGTH(slots); i++)
        Py_XDECREF(objects[i]);
    return any;
}

void interp_disown_frames(PyThreadState *ts, void *frames)
{
    _PyStackChunk **link = &ts->datastack_chunk;
    while (*link && *link != frames)
        link = &(*link)->previous;
    *link = NULL;
}
