#include "python/core/report.h"

#include "python/core/seal.h"
#include "python/core/stack.h"

/* The overflow report. It runs in a signal handler, perhaps without the GIL, so it only reads. */

static void put_string(qt_report_t *report, PyObject *string)
{
    enum { LONGEST = 500 };
    for (Py_ssize_t i = 0; i < Py_MIN(PyUnicode_GET_LENGTH(string), LONGEST); i++) {
        Py_UCS4 c = PyUnicode_READ_CHAR(string, i);
        if (c < ' ' || Py_UNICODE_IS_SURROGATE(c))
            c = '?';
        int more = (c >= 0x80) + (c >= 0x800) + (c >= 0x10000); /* bytes of UTF-8 */
        qt_report_char_(report, (char)((more ? 0xff80u >> more : 0) | c >> 6 * more));
        while (more--)
            qt_report_char_(report, (char)(0x80 | (c >> 6 * more & 0x3f)));
    }
}

static void put_name(qt_report_t *report, void *owner)
{
    Fiber *fiber = owner;
    PyObject *object = fiber->handle;
    qt_report_text_(report, "<");
    qt_report_text_(report, object == owner ? "Fiber" : Py_TYPE(object)->tp_name);
    if (fiber->name) {
        qt_report_text_(report, " '");
        put_string(report, fiber->name);
        qt_report_text_(report, "'");
    } else {
        qt_report_text_(report, " at ");
        qt_report_address_(report, object);
    }
    qt_report_text_(report, ">");
}

/* A long traceback keeps both ends: what recursed, and who started it. */
enum { KEPT = 20 };

typedef struct {
    qt_report_t *report; /* null while counting */
    size_t seen, total;
} walk_t;

static void put_line(PyCodeObject *code, int line, void *arg)
{
    walk_t *walk = arg;
    qt_report_t *report = walk->report;
    size_t index = walk->seen++;
    if (report && (index < KEPT || index + KEPT >= walk->total)) {
        qt_report_text_(report, "  File \"");
        put_string(report, code->co_filename);
        qt_report_text_(report, "\", line ");
        qt_report_number_(report, (uintptr_t)Py_MAX(line, 0));
        qt_report_text_(report, ", in ");
        put_string(report, code->co_name);
        qt_report_text_(report, "\n");
    } else if (report && index == KEPT) {
        qt_report_text_(report, "  [");
        qt_report_number_(report, walk->total - 2 * KEPT);
        qt_report_text_(report, " more frames]\n");
    }
}

static void put_traceback(qt_report_t *report, void *owner)
{
    Fiber *fiber = owner;
    PyThreadState *ts = fiber_is_running(fiber) ? fiber->home->ts : NULL;
    walk_t walk = {0};
    if (ts || fiber_is_parked(fiber))
        interp_each_line(ts, &fiber->interp, put_line, &walk);
    if (!walk.seen)
        return;
    walk = (walk_t){.report = report, .total = walk.seen};
    qt_report_text_(report, "Python traceback (most recent call first):\n");
    interp_each_line(ts, &fiber->interp, put_line, &walk);
}

static void note_extended(void *owner)
{
    ((Fiber *)owner)->care |= CARE_CANARY;
}

const qt_reporter_t fiber_reporter = {put_name, put_traceback, note_extended};

/* For another OS thread, which is stopped. It may have gone without a word. */
static PyObject *running_frame(const Home *home)
{
    PyThreadState *ts = PyInterpreterState_ThreadHead(PyInterpreterState_Get());
    while (ts && ts->id != home->id)
        ts = PyThreadState_Next(ts);
    return ts ? interp_frame_object(ts, NULL, true) : Py_NewRef(Py_None);
}

/* For qt.dump: the OS thread, the state, the stack's size, its live bytes if parked, its high-water
 * mark, whether it is damaged, and the innermost frame. Unlike Fiber.stack, this allocates no stack
 * for a new fiber. */
static PyObject *describe(PyObject *Py_UNUSED(module), PyObject *object)
{
    if (!Py_IS_TYPE(object, &Fiber_Type))
        return PyErr_Format(PyExc_TypeError, "expected a Fiber, not %.100s",
                            Py_TYPE(object)->tp_name);
    Fiber *fiber = (Fiber *)object;
    FIBER_ACCESS(fiber);
    Home *home = fiber->home;
    bool parked = fiber_is_parked(fiber), damaged = parked && !fiber_is_readable(fiber);
    size_t size = 0, live = 0, deepest = 0;
    if (!fiber_has_ended(fiber) && (fiber->stack || fiber->storage)) {
        size = fiber->stack ? fiber->stack->size : fiber->storage->size;
        live = parked ? (size_t)(stack_span(fiber).base + size - (char *)fiber->sp) : 0;
        deepest = stack_high_water_of(fiber);
    }
    unsigned long ident = home->ident;
    int state = fiber_public_state(fiber);
    PyObject *frame = state == PUBLIC_RUNNING && !home_is_here(home) ? running_frame(home)
                                                                     : fiber_get_frame(fiber, NULL);
    return Py_BuildValue("kinnnON", ident, state, (Py_ssize_t)size, (Py_ssize_t)live,
                         (Py_ssize_t)deepest, damaged ? Py_True : Py_False, frame);
}

/* As sys._current_frames, but for the calling thread, and safe to read while the others run. A
 * thread that has no frames has None. */
static PyObject *other_frames(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    PyObject *frames = PyDict_New();
    bool paused = interp_pause_collector();
    INTERP_STOP_OTHERS();
    PyThreadState *ts = PyInterpreterState_ThreadHead(PyInterpreterState_Get());
    for (; frames && ts; ts = PyThreadState_Next(ts)) {
        if (ts == PyThreadState_Get())
            continue;
        PyObject *ident = PyLong_FromUnsignedLong(ts->thread_id);
        PyObject *frame = ident ? interp_frame_object(ts, NULL, true) : NULL;
        if (!frame || PyDict_SetItem(frames, ident, frame) < 0)
            Py_CLEAR(frames);
        Py_XDECREF(frame);
        Py_XDECREF(ident);
    }
    interp_resume_collector(paused);
    return frames;
}

PyMethodDef report_functions[] = {
    {"_describe", describe, METH_O, NULL},
    {"_other_frames", other_frames, METH_NOARGS, NULL},
    {0},
};
