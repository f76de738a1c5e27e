/* Channels and select. A message is a reference that the channel owns while it is in transit or,
 * in a native channel, a plain word, which C threads can handle without the GIL. */
#include "python/threads/threads.h"

typedef struct {
    Shared shared;
    bool native;
} Channel;

static qt_channel_t *c_channel(Channel *self)
{
    return self->shared.address;
}

static PyObject *channel_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    static char *names[] = {"capacity", "native", NULL};
    Py_ssize_t capacity = 0;
    int native = 0;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "|n$p:Channel", names, &capacity, &native))
        return NULL;
    if (capacity < 0)
        return PyErr_Format(PyExc_ValueError, "a channel's capacity must not be negative");
    qt_channel_t *channel = qt_channel_new((size_t)capacity);
    if (!channel)
        return PyErr_Format(PyExc_MemoryError, "no memory for %zd messages", capacity);
    Channel *self = PyObject_GC_New(Channel, type);
    if (!self) {
        qt_channel_free(channel);
        return NULL;
    }
    self->shared.address = channel;
    atomic_init(&self->shared.exposed, false);
    self->shared.weakrefs = NULL;
    self->native = native;
    PyObject_GC_Track(self);
    return (PyObject *)self;
}

/* Only Python threads change the buffer of a channel that is not native, and they are stopped. */
static int channel_traverse(Channel *self, visitproc visit, void *arg)
{
    qt_channel_t *channel = c_channel(self);
    for (size_t i = 0; !self->native && i < channel->length; i++)
        Py_VISIT((PyObject *)channel->ring[(channel->first + i) % channel->capacity]);
    return 0;
}

static int channel_clear(Channel *self)
{
    void *message;
    while (!self->native && c_channel(self)->length &&
           qt_channel_recv(c_channel(self), &message, QT_NOWAIT) == 0)
        Py_DECREF((PyObject *)message);
    return 0;
}

static void channel_dealloc(Channel *self)
{
    PyObject_GC_UnTrack(self);
    Py_TRASHCAN_BEGIN(self, channel_dealloc);
    shared_release(&self->shared);
    channel_clear(self);
    qt_channel_free(c_channel(self));
    PyObject_GC_Del(self);
    Py_TRASHCAN_END;
}

/* Messages. */

static int word_from(PyObject *value, void **word)
{
    PyObject *number =
        PyLong_CheckExact(value) ? Py_NewRef(value) : call_support("word", "(O)", value);
    *word = number ? PyLong_AsVoidPtr(number) : NULL;
    Py_XDECREF(number);
    return PyErr_Occurred() ? -1 : 0;
}

static inline int pack(Channel *self, PyObject *value, void **message)
{
    if (unlikely(self->native))
        return word_from(value, message);
    *message = Py_NewRef(value);
    return 0;
}

static inline void discard(Channel *self, void *message)
{
    if (!self->native)
        Py_DECREF((PyObject *)message);
}

static inline PyObject *unpack(Channel *self, void *message)
{
    return unlikely(self->native) ? PyLong_FromSsize_t((intptr_t)message) : message;
}

static inline int end_transfer(const Wait *wait, int outcome, Channel *self)
{
    if (likely(outcome != EPIPE))
        return wait_end_or_raise(wait, outcome);
    PyErr_SetObject(ChannelClosed, (PyObject *)self);
    return -1;
}

static PyObject *channel_send(Channel *self, PyObject *const *args, Py_ssize_t nargs,
                              PyObject *kwnames)
{
    static const char *const names[] = {"value", "timeout", NULL};
    PyObject *given[2];
    qt_time_t deadline = QT_FOREVER;
    void *message;
    Wait wait;
    if (likely(nargs == 1 && !kwnames))
        given[0] = args[0];
    else if (parse_arguments("send", names, 1, args, nargs, kwnames, given) < 0 ||
             deadline_from(given[1], &deadline) < 0)
        return NULL;
    if (pack(self, given[0], &message) < 0)
        return NULL;
    if (wait_begin(&wait, deadline, self) == 0 &&
        end_transfer(&wait, qt_channel_send_(wait.task, c_channel(self), message, wait.deadline),
                     self) == 0)
        Py_RETURN_NONE;
    discard(self, message);
    return NULL;
}

static inline PyObject *receive(Channel *self, qt_time_t deadline, bool iterating)
{
    void *message;
    Wait wait;
    if (wait_begin(&wait, deadline, self) < 0)
        return NULL;
    int outcome = qt_channel_recv_(wait.task, c_channel(self), &message, wait.deadline);
    if ((iterating && outcome == EPIPE) || end_transfer(&wait, outcome, self) < 0)
        return NULL;
    return unpack(self, message);
}

static PyObject *channel_recv(Channel *self, PyObject *const *args, Py_ssize_t nargs,
                              PyObject *kwnames)
{
    static const char *const names[] = {"timeout", NULL};
    PyObject *timeout;
    qt_time_t deadline = QT_FOREVER;
    if (unlikely(nargs || kwnames) &&
        (parse_arguments("recv", names, 0, args, nargs, kwnames, &timeout) < 0 ||
         deadline_from(timeout, &deadline) < 0))
        return NULL;
    return receive(self, deadline, false);
}

static PyObject *channel_next(Channel *self)
{
    return receive(self, QT_FOREVER, true);
}

static PyObject *channel_close(Channel *self, PyObject *Py_UNUSED(unused))
{
    qt_channel_close(c_channel(self));
    Py_RETURN_NONE;
}

/* Select. */

static Channel *channel_of_case(PyObject *one)
{
    PyObject *channel =
        PyTuple_Check(one) && PyTuple_GET_SIZE(one) == 2 ? PyTuple_GET_ITEM(one, 0) : one;
    return Py_IS_TYPE(channel, &Channel_Type) ? (Channel *)channel : NULL;
}

static int parse_case(PyObject *one, qt_channel_case_t *out)
{
    Channel *channel = channel_of_case(one);
    if (one == Py_None)
        return 0;
    if (!channel) {
        PyErr_Format(PyExc_TypeError,
                     "a case of select is a Channel, a (Channel, value) pair or None, not %R", one);
        return -1;
    }
    if (one != (PyObject *)channel && pack(channel, PyTuple_GET_ITEM(one, 1), &out->value) < 0)
        return -1;
    out->channel = c_channel(channel);
    out->send = one != (PyObject *)channel;
    return 0;
}

/* Returns the index of the case that was carried out, or -1. */
static Py_ssize_t choose(PyObject *all, qt_channel_case_t *cases, qt_select_slot_t *slots,
                         qt_time_t deadline)
{
    size_t count = (size_t)PyTuple_GET_SIZE(all), chosen = 0;
    Wait wait;
    for (size_t i = 0; i < count; i++)
        if (parse_case(PyTuple_GET_ITEM(all, i), &cases[i]) < 0)
            return -1;
    if (wait_begin(&wait, deadline, all) < 0)
        return -1;
    int outcome = qt_channel_select_(wait.task, cases, slots, count, &chosen, wait.deadline);
    Channel *closed = outcome == EPIPE ? channel_of_case(PyTuple_GET_ITEM(all, chosen)) : NULL;
    return end_transfer(&wait, outcome, closed) < 0 ? -1 : (Py_ssize_t)chosen;
}

PyObject *threads_select(PyObject *Py_UNUSED(module), PyObject *args, PyObject *kwargs)
{
    static char *names[] = {"timeout", NULL};
    PyObject *timeout = NULL, *nothing = PyTuple_New(0), *result = NULL;
    qt_time_t deadline;
    int parsed =
        nothing && PyArg_ParseTupleAndKeywords(nothing, kwargs, "|O:select", names, &timeout);
    Py_XDECREF(nothing);
    if (!parsed || deadline_from(timeout, &deadline) < 0)
        return NULL;

    /* Not on the stack, which others must not write to while it is parked. */
    Py_ssize_t count = PyTuple_GET_SIZE(args);
    qt_select_slot_t *slots =
        PyMem_Calloc((size_t)count, sizeof *slots + sizeof(qt_channel_case_t));
    if (!slots)
        return PyErr_NoMemory();
    qt_channel_case_t *cases = (qt_channel_case_t *)(void *)(slots + count);
    Py_ssize_t chosen = choose(args, cases, slots, deadline);
    for (Py_ssize_t i = 0; i < count; i++) {
        Channel *channel = channel_of_case(PyTuple_GET_ITEM(args, i));
        if (i == chosen)
            result = Py_BuildValue(
                "nN", i, cases[i].send ? Py_NewRef(Py_None) : unpack(channel, cases[i].value));
        else if (cases[i].send)
            discard(channel, cases[i].value);
    }
    PyMem_Free(slots);
    return result;
}

/* The type. */

static Py_ssize_t channel_length(Channel *self)
{
    return (Py_ssize_t)qt_channel_length(c_channel(self));
}

static int channel_bool(PyObject *Py_UNUSED(self))
{
    return 1;
}

static PyObject *get_capacity(Channel *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSize_t(c_channel(self)->capacity);
}

static PyObject *get_closed(Channel *self, void *Py_UNUSED(closure))
{
    qt_channel_t *channel = c_channel(self);
    qt_spin_lock(&channel->queue.lock);
    bool closed = channel->closed;
    qt_spin_unlock(&channel->queue.lock);
    return PyBool_FromLong(closed);
}

static PyObject *get_address(Channel *self, void *Py_UNUSED(closure))
{
    if (!self->native)
        return PyErr_Format(PyExc_TypeError, "C code cannot use a channel of Python objects; make "
                                             "it with Channel(native=True)");
    return shared_get_address(&self->shared, NULL);
}

static PyMethodDef channel_methods[] = {
    {"send", METHOD(channel_send), KEYWORDS,
     PyDoc_STR("send($self, /, value, timeout=None)\n--\n\n"
               "Wait until a receiver, or the buffer, has taken the value.")},
    {"recv", METHOD(channel_recv), KEYWORDS,
     PyDoc_STR("recv($self, /, timeout=None)\n--\n\nWait for a value, and return it.")},
    {"close", METHOD(channel_close), METH_NOARGS,
     PyDoc_STR("close($self, /)\n--\n\n"
               "Make sends raise ChannelClosed, and receives too once the buffer is empty.")},
    {"__class_getitem__", Py_GenericAlias, METH_O | METH_CLASS, NULL},
    {0},
};

static PyGetSetDef channel_getset[] = {
    {"capacity", (getter)get_capacity, NULL, PyDoc_STR("The size of its buffer."), NULL},
    {"closed", (getter)get_closed, NULL, PyDoc_STR("Whether it has been closed."), NULL},
    {"address", (getter)get_address, NULL, PyDoc_STR("That of its qt_channel_t."), NULL},
    {"pointer", (getter)shared_get_pointer, NULL, PyDoc_STR("The address, for cffi."),
     "qt_channel_t *"},
    {0},
};

PyTypeObject Channel_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt.threads.Channel",
    .tp_doc = PyDoc_STR("Channel(capacity=0, *, native=False)\n--\n\n"
                        "A queue between threads. With capacity 0, a send waits for its receiver.\n"
                        "A native channel carries machine words, and C threads can use it."),
    .tp_basicsize = sizeof(Channel),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .tp_weaklistoffset = offsetof(Shared, weakrefs),
    .tp_new = channel_new,
    .tp_traverse = (traverseproc)channel_traverse,
    .tp_clear = (inquiry)channel_clear,
    .tp_dealloc = (destructor)channel_dealloc,
    .tp_iter = PyObject_SelfIter,
    .tp_iternext = (iternextfunc)channel_next,
    .tp_as_sequence = &(PySequenceMethods){.sq_length = (lenfunc)channel_length},
    .tp_as_number = &(PyNumberMethods){.nb_bool = channel_bool},
    .tp_methods = channel_methods,
    .tp_getset = channel_getset,
};
