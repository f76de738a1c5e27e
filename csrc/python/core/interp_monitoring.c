/* Keeping the code of parked fibers up to date with tracing and monitoring. */
#include "python/core/interp_private.h"

#if PY_FROM(12)
const uintptr_t *interp_monitoring_version;
_Atomic uintptr_t interp_monitoring_version_seen;
static PyObject *restart_events;
static INTERP_PER_THREAD frame_t
    *stand_ins; /* a chain of frames that hold nothing but stale code */

void interp_note_code(const interp_fiber_t *fiber)
{
    FOR_EACH_FRAME (frame, fiber) {
        if (is_marker(frame))
            continue;
        /* Code that is current is needed too: the update below starts a new version. */
        frame_t *copy = PyMem_Malloc(sizeof *copy);
        if (!copy)
            return; /* the rest catch up at their next call or resumption */
        *copy = *frame;
#ifdef Py_GIL_DISABLED /* other threads will see it, and must take it for a frame not yet begun */
        copy->f_funcobj = PyStackRef_NULL;
        copy->stackpointer = copy->localsplus;
        copy->instr_ptr = _PyFrame_GetBytecode(copy) - 1;
        copy->owner = FRAME_OWNED_BY_THREAD;
#endif
        copy->previous = stand_ins;
        stand_ins = copy;
    }
}

/* The function that rewrites one code object is not exported. restart_events runs it on every frame
 * that it can see, without running Python code. Its other effect, that tools get once more an event
 * which they had disabled, is one that any tool may cause for the others. */
static void update_noted_code(void)
{
    bool stale = false;
    frame_t **end = &stand_ins;
    for (; *end; end = &(*end)->previous)
        stale |= __atomic_load_n(&code_of(*end)->_co_instrumentation_version, __ATOMIC_RELAXED) !=
                 *interp_monitoring_version;

    PyThreadState *ts = PyThreadState_Get();
    frame_t *own = *end = *innermost_frame(ts);
    if (stale) {
        PyObject *type, *value, *traceback;
        PyErr_Fetch(&type, &value, &traceback);
        interp_aside_t aside = interp_begin_freeing(ts);
        *innermost_frame(ts) = stand_ins;
        Py_XDECREF(
            PyCFunction_GET_FUNCTION(restart_events)(PyCFunction_GET_SELF(restart_events), NULL));
        *innermost_frame(ts) = own;
        interp_end_freeing(ts, aside);
        PyErr_Restore(type, value, traceback);
    }
    for (frame_t *next; stand_ins != own; stand_ins = next) {
        next = stand_ins->previous;
        PyMem_Free(stand_ins);
    }
    stand_ins = NULL;
}

/* With no GIL, other threads run between the listing and the update. If one of them has finished an
 * update of its own by then, it may have parked fibers that the list lacks. */
void interp_update_code(void (*list)(void *arg), void *arg)
{
    uintptr_t seen;
    do {
        {
            INTERP_STOP_OTHERS();
            if (!interp_monitoring_changed()) /* another thread has seen to it */
                return;
            seen = interp_monitoring_version_seen;
            list(arg);
        }
        update_noted_code();
    } while (!atomic_compare_exchange_strong(&interp_monitoring_version_seen, &seen,
                                             *interp_monitoring_version));
}

int interp_watch_monitoring(void)
{
    PyInterpreterState *interp = PyInterpreterState_Get();
#if PY_FROM(13)
    interp_monitoring_version = &interp->ceval.instrumentation_version;
#else
    interp_monitoring_version = &interp->monitoring_version;
#endif
    interp_monitoring_version_seen = *interp_monitoring_version;
    PyObject *monitoring = PySys_GetObject("monitoring");
    restart_events = monitoring ? PyObject_GetAttrString(monitoring, "restart_events") : NULL;
    if (restart_events && PyCFunction_Check(restart_events) &&
        PyCFunction_GET_FLAGS(restart_events) == METH_NOARGS)
        return 0;
    PyErr_SetString(PyExc_ImportError, "quickthreads needs the real sys.monitoring.restart_events");
    return -1;
}
#else
void interp_note_code(const interp_fiber_t *fiber)
{
    (void)fiber;
}

void interp_update_code(void (*list)(void *arg), void *arg)
{
    (void)list, (void)arg;
}

int interp_watch_monitoring(void)
{
    return 0;
}
#endif
