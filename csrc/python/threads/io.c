/* Waiting for descriptors, and the hot half of Socket. */
#include "python/threads/threads.h"

#include <sys/socket.h>

static int await_fd(int fd, unsigned events, uint64_t owner, qt_time_t deadline)
{
    Wait wait;
    if (wait_begin(&wait, deadline, NULL) < 0)
        return -1;
    return wait_end_or_raise(&wait, qt_fd_wait_(wait.task, fd, events, owner, wait.deadline));
}

static PyObject *wait_for(const char *function, unsigned events, PyObject *const *args,
                          Py_ssize_t nargs, PyObject *kwnames)
{
    static const char *const names[] = {"fd", "timeout", NULL};
    PyObject *given[2];
    qt_time_t deadline;
    int fd;
    if (parse_arguments(function, names, 1, args, nargs, kwnames, given) < 0 ||
        (fd = PyObject_AsFileDescriptor(given[0])) < 0 || deadline_from(given[1], &deadline) < 0 ||
        await_fd(fd, events, 0, deadline) < 0)
        return NULL;
    Py_RETURN_NONE;
}

PyObject *threads_wait_readable(PyObject *Py_UNUSED(module), PyObject *const *args,
                                Py_ssize_t nargs, PyObject *kwnames)
{
    return wait_for("wait_readable", QT_FD_READ, args, nargs, kwnames);
}

PyObject *threads_wait_writable(PyObject *Py_UNUSED(module), PyObject *const *args,
                                Py_ssize_t nargs, PyObject *kwnames)
{
    return wait_for("wait_writable", QT_FD_WRITE, args, nargs, kwnames);
}

/* By position: the descriptor, QT_FD_READ or QT_FD_WRITE or both, and the timeout. Returns False at
 * that. */
PyObject *threads_wait_for_events(PyObject *Py_UNUSED(module), PyObject *args)
{
    int fd, status;
    unsigned events;
    PyObject *timeout;
    qt_time_t deadline;
    Wait wait;
    if (!PyArg_ParseTuple(args, "iIO", &fd, &events, &timeout) ||
        deadline_from(timeout, &deadline) < 0 || wait_begin(&wait, deadline, NULL) < 0 ||
        (status = wait_end(&wait, qt_fd_wait_(wait.task, fd, events, 0, wait.deadline))) < 0)
        return NULL;
    return PyBool_FromLong(status);
}

PyObject *threads_forget_fd(PyObject *Py_UNUSED(module), PyObject *object)
{
    int fd = PyObject_AsFileDescriptor(object);
    if (fd < 0)
        return NULL;
    qt_fd_forget_(fd);
    Py_RETURN_NONE;
}

/* The non-blocking descriptor of a Socket. Its section is held through each system call, none of
 * which can block, so no other OS thread can close it between an attempt and the wait that follows.
 */

/* A thread whose socket is always ready gives way after this many calls. */
#define CALLS_PER_TURN 64

typedef struct {
    PyObject_HEAD
    int fd; /* -1 once forgotten */
    unsigned calls, waiting;
    bool plain_tcp; /* a TCP socket, on which a short read means that there is no more */
    bool drained;   /* a read came short, and nothing has waited since */
    uint64_t owner;
} Descriptor;

static PyObject *descriptor_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(kwargs))
{
    static _Atomic uint64_t owners;
    int fd, is_tcp = 0;
    Descriptor *self =
        PyArg_ParseTuple(args, "i|p", &fd, &is_tcp) ? PyObject_New(Descriptor, type) : NULL;
    if (self) {
        self->fd = fd;
        self->calls = self->waiting = 0;
        self->plain_tcp = is_tcp;
        self->drained = false;
        self->owner = ++owners;
    }
    return (PyObject *)self;
}

static PyObject *descriptor_forget(Descriptor *self, PyObject *Py_UNUSED(unused))
{
    INTERP_SECTION(self);
    if (self->fd >= 0)
        qt_fd_forget_(self->fd);
    self->fd = -1;
    Py_RETURN_NONE;
}

static int begin_call(Descriptor *self, qt_time_t deadline)
{
    Thread *thread = thread_current();
    if (!thread)
        return -1;
    if (deadline == QT_NOWAIT)
        return 0;
    if (++self->calls >= CALLS_PER_TURN && thread->kind == THREAD_HOSTED) {
        self->calls = 0;
        thread_yield(thread);
    }
    return thread_check(thread);
}

static int await_ready(Descriptor *self, unsigned events, qt_time_t deadline)
{
    if (!(events & QT_FD_PRESUMED_)) /* which may not wait at all */
        self->calls = 0;
    self->drained = false;
    self->waiting++;
    int status = await_fd(self->fd, events, self->owner, deadline);
    self->waiting--;
    return status;
}

/* For a read that is not a plain recv. It may take urgent data, which makes later ones short. */
static PyObject *descriptor_stop_presuming(Descriptor *self, PyObject *Py_UNUSED(unused))
{
    INTERP_SECTION(self);
    self->plain_tcp = false;
    Py_RETURN_NONE;
}

static bool can_switch(void)
{
    return this_core && thread_current()->kind == THREAD_HOSTED &&
           !(this_core->home->care & CARE_FENCED);
}

/* After a call that failed: waits if it would have blocked, or else raises. */
static int recover(Descriptor *self, unsigned events, qt_time_t deadline)
{
    if (errno == EAGAIN && deadline != QT_NOWAIT)
        return await_ready(self, events, deadline);
    if (errno == EINTR)
        return PyErr_CheckSignals();
    PyErr_SetFromErrno(PyExc_OSError);
    return -1;
}

static PyObject *descriptor_begin(Descriptor *self, PyObject *Py_UNUSED(unused))
{
    INTERP_SECTION(self);
    return begin_call(self, QT_FOREVER) < 0 ? NULL : Py_NewRef(Py_None);
}

/* (writing, seconds left). The caller has just seen that it would block. */
static PyObject *descriptor_wait(Descriptor *self, PyObject *args)
{
    INTERP_SECTION(self);
    int writing;
    PyObject *timeout;
    qt_time_t deadline;
    if (!PyArg_ParseTuple(args, "pO", &writing, &timeout) ||
        deadline_from(timeout, &deadline) < 0 ||
        await_ready(self, writing ? QT_FD_WRITE : QT_FD_READ, deadline) < 0)
        return NULL;
    Py_RETURN_NONE;
}

/* The arguments after the first: flags and timeout. */
static int parse_call(PyObject *const *args, Py_ssize_t nargs, int *flags, qt_time_t *deadline)
{
    if (nargs != 3) {
        PyErr_SetString(PyExc_TypeError, "expected 3 arguments");
        return -1;
    }
    if (!PyArg_Parse(args[1], "i", flags) || deadline_from(args[2], deadline) < 0)
        return -1;
    if (*flags & MSG_DONTWAIT)
        *deadline = QT_NOWAIT;
    return 0;
}

static Py_ssize_t receive(Descriptor *self, char *buffer, Py_ssize_t size, int flags,
                          qt_time_t deadline)
{
    if (begin_call(self, deadline) < 0)
        return -1;
    if (size == 0) /* as socket.recv does */
        return 0;
    self->plain_tcp &= !flags;
    /* Between requests a socket is empty, and asking the kernel would be a third of the work. */
    if (self->drained && self->plain_tcp && deadline != QT_NOWAIT && self->fd >= 0 &&
        can_switch() && await_ready(self, QT_FD_READ | QT_FD_PRESUMED_, deadline) < 0)
        return -1;
    for (;;) {
        ssize_t count = recv(self->fd, buffer, (size_t)size, flags | MSG_DONTWAIT);
        /* Another waiter would take the next edge, and might leave some of its data. */
        self->drained = !self->waiting && count > 0 && count < size;
        if (count >= 0 || recover(self, QT_FD_READ, deadline) < 0)
            return count;
    }
}

static PyObject *descriptor_recv(Descriptor *self, PyObject *const *args, Py_ssize_t nargs)
{
    INTERP_SECTION(self);
    int flags;
    qt_time_t deadline;
    if (parse_call(args, nargs, &flags, &deadline) < 0)
        return NULL;
    Py_ssize_t size = PyNumber_AsSsize_t(args[0], PyExc_OverflowError);
    if (size < 0)
        return PyErr_Occurred() ? NULL
                                : PyErr_Format(PyExc_ValueError, "negative buffersize in recv");
    /* A core's threads share a buffer, so that those that wait hold none. Nothing runs between a
     * read and the copy. With MSG_TRUNC, the count need not be of bytes that were written. */
    Core *core = this_core;
    bool shared =
        core && core->current && size <= (Py_ssize_t)sizeof core->scratch && !(flags & MSG_TRUNC);
    char *buffer = shared              ? core->scratch
                   : flags & MSG_TRUNC ? PyMem_Calloc(1, (size_t)size)
                                       : PyMem_Malloc((size_t)size);
    if (!buffer)
        return PyErr_NoMemory();
    Py_ssize_t count = receive(self, buffer, size, flags, deadline);
    PyObject *bytes = count < 0 ? NULL : PyBytes_FromStringAndSize(buffer, Py_MIN(count, size));
    if (!shared)
        PyMem_Free(buffer);
    return bytes;
}

/* (buffer, flags, timeout) */
static PyObject *descriptor_recv_into(Descriptor *self, PyObject *const *args, Py_ssize_t nargs)
{
    INTERP_SECTION(self);
    int flags;
    qt_time_t deadline;
    Py_buffer buffer;
    if (parse_call(args, nargs, &flags, &deadline) < 0 ||
        !PyArg_Parse(args[0], "w*:recv_into", &buffer))
        return NULL;
    Py_ssize_t count = receive(self, buffer.buf, buffer.len, flags, deadline);
    PyBuffer_Release(&buffer);
    return count < 0 ? NULL : PyLong_FromSsize_t(count);
}

static PyObject *transmit(Descriptor *self, PyObject *const *args, Py_ssize_t nargs, bool all)
{
    INTERP_SECTION(self);
    int flags;
    qt_time_t deadline;
    Py_buffer data;
    if (parse_call(args, nargs, &flags, &deadline) < 0 || begin_call(self, deadline) < 0 ||
        PyObject_GetBuffer(args[0], &data, PyBUF_SIMPLE) < 0)
        return NULL;
    Py_ssize_t sent = 0;
    for (;;) {
        ssize_t count = send(self->fd, (char *)data.buf + sent, (size_t)(data.len - sent),
                             flags | MSG_DONTWAIT);
        if (count >= 0 && ((sent += count) == data.len || !all))
            break;
        if (count >= 0 ? begin_call(self, deadline) : recover(self, QT_FD_WRITE, deadline)) {
            sent = -1;
            break;
        }
    }
    PyBuffer_Release(&data);
    return sent < 0 ? NULL : all ? Py_NewRef(Py_None) : PyLong_FromSsize_t(sent);
}

static PyObject *descriptor_send(Descriptor *self, PyObject *const *args, Py_ssize_t nargs)
{
    return transmit(self, args, nargs, false);
}

static PyObject *descriptor_sendall(Descriptor *self, PyObject *const *args, Py_ssize_t nargs)
{
    return transmit(self, args, nargs, true);
}

static PyMethodDef descriptor_methods[] = {
    {"forget", METHOD(descriptor_forget), METH_NOARGS, NULL},
    {"begin", METHOD(descriptor_begin), METH_NOARGS, NULL},
    {"stop_presuming", METHOD(descriptor_stop_presuming), METH_NOARGS, NULL},
    {"wait", METHOD(descriptor_wait), METH_VARARGS, NULL},
    {"recv", METHOD(descriptor_recv), METH_FASTCALL, NULL},
    {"recv_into", METHOD(descriptor_recv_into), METH_FASTCALL, NULL},
    {"send", METHOD(descriptor_send), METH_FASTCALL, NULL},
    {"sendall", METHOD(descriptor_sendall), METH_FASTCALL, NULL},
    {0},
};

PyTypeObject Descriptor_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt.threads._scheduler.Descriptor",
    .tp_basicsize = sizeof(Descriptor),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = descriptor_new,
    .tp_methods = descriptor_methods,
};
