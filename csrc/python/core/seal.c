#include "python/core/seal.h"

#include "python/core/calls.h"
#include "python/core/collector.h"
#include "python/core/stack.h"
#include "stack/crc32c.h"

static PyObject *StackCorruption;
static size_t checkers; /* qt.guard.checking blocks in progress */

bool seal_checking(void)
{
    return checkers || qt_settings_check();
}

int seal_init(void)
{
    return (StackCorruption = glue_attribute("StackCorruption")) ? 0 : -1;
}

void seal_set(Fiber *fiber)
{
    if (collector_may_be_on(fiber))
        return;
    fiber->seal = qt_crc_seal_(fiber->sp, (qt_t *)stack_span(fiber).top);
    fiber->care |= CARE_SEALED;
}

bool seal_is_intact(const Fiber *fiber)
{
    return fiber->seal == qt_crc_between_(fiber->sp, (qt_t *)stack_span(fiber).top);
}

int seal_verify(Fiber *fiber)
{
    if (seal_is_intact(fiber))
        return 0;
    fiber_retire(fiber, FIBER_BROKEN);
    return seal_raise(fiber);
}

int seal_raise(Fiber *victim)
{
    PyErr_Clear();
    PyObject *error = PyObject_CallOneArg(StackCorruption, (PyObject *)victim);
    if (error)
        interp_put_error(error);
    return -1;
}

/* qt.guard.checking. */

static int seal_if_waiting(Fiber *fiber, void *Py_UNUSED(arg))
{
    if (fiber->kind && fiber->sp && !(fiber->care & CARE_SEALED))
        seal_set(fiber);
    return 0;
}

/* A stack that was damaged meanwhile keeps its seal, and so is never resumed. */
static int unseal_if_intact(Fiber *fiber, void *Py_UNUSED(arg))
{
    if ((fiber->care & (CARE_SEALED | CARE_UNTRUSTED)) == CARE_SEALED && seal_is_intact(fiber))
        fiber->care &= ~CARE_SEALED;
    return 0;
}

static PyObject *count_checkers(bool one_more)
{
    INTERP_STOP_OTHERS();
    bool before = seal_checking();
    checkers = one_more ? checkers + 1 : checkers - (checkers > 0);
    if (seal_checking() != before) {
        QT_LIST_FOREACH (link, &homes)
            QT_CONTAINER(link, Home, link)->care ^= CARE_CHECKING;
        each_fiber(before ? unseal_if_intact : seal_if_waiting, NULL);
    }
    Py_RETURN_NONE;
}

static PyObject *start_checking(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    return count_checkers(true);
}

static PyObject *stop_checking(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    return count_checkers(false);
}

/* qt.guard.crc32c. A call through cffi would cost as much as the checksum of 4 KiB. */

static PyObject *crc32c(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t nargs,
                        PyObject *kwnames)
{
    static const char *const names[] = {"data", "crc", NULL};
    PyObject *given[2];
    if (parse_arguments("crc32c", names, 1, args, nargs, kwnames, given) < 0)
        return NULL;
    Py_ssize_t before = given[1] ? PyNumber_AsSsize_t(given[1], NULL) : 0;
    if (before < 0 || before > UINT32_MAX)
        return PyErr_Occurred() ? NULL
                                : PyErr_Format(PyExc_OverflowError, "crc must fit in 32 bits");
    Py_buffer view;
    if (PyObject_GetBuffer(given[0], &view, PyBUF_SIMPLE) < 0)
        return NULL;
    PyThreadState *released = view.len > 64 << 10 ? PyEval_SaveThread() : NULL;
    uint32_t crc = qt_crc32c((uint32_t)before, view.buf, (size_t)view.len);
    if (released)
        PyEval_RestoreThread(released);
    PyBuffer_Release(&view);
    return PyLong_FromUnsignedLong(crc);
}

PyMethodDef seal_functions[] = {
    {"crc32c", METHOD(crc32c), KEYWORDS,
     PyDoc_STR("crc32c($module, /, data, crc=0)\n--\n\n"
               "The CRC-32C of a bytes-like object. `crc` is that of the data before it.")},
    {"_start_checking", start_checking, METH_NOARGS, NULL},
    {"_stop_checking", stop_checking, METH_NOARGS, NULL},
    {0},
};
