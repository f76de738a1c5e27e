/* The parts of a thread state that a layer can give each of its own threads. */
#include "python/core/interp_private.h"

/* Beside the dict, which has the guard of repr: thread-local data, and the hooks of asynchronous
 * generators. */
#if PY_FROM(13)
#define BELONGINGS(ts)                                                                 \
    &ts->threading_local_key, &ts->threading_local_sentinel, &ts->async_gen_firstiter, \
        &ts->async_gen_finalizer
#else
#define BELONGINGS(ts) &ts->async_gen_firstiter, &ts->async_gen_finalizer
#endif

void interp_swap_belongings(PyThreadState *ts, interp_belongings_t *out, interp_belongings_t *in)
{
    PyObject **slots[] = {BELONGINGS(ts)};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(slots); i++) {
        out->others[i] = *slots[i];
        *slots[i] = in->others[i];
    }
    out->dict = ts->dict;
    ts->dict = in->dict;
    out->origin_depth = ts->coroutine_origin_tracking_depth;
    ts->coroutine_origin_tracking_depth = in->origin_depth;
    *in = (interp_belongings_t){0};
}

/* From 3.12, events stay on while CPython's count says that any thread wants them. */
void interp_swap_tracers(PyThreadState *ts, interp_tracers_t *other)
{
    interp_tracers_t old = {ts->c_tracefunc, ts->c_profilefunc, ts->c_traceobj, ts->c_profileobj};
    ts->c_tracefunc = other->trace;
    ts->c_profilefunc = other->profile;
    ts->c_traceobj = other->trace_object;
    ts->c_profileobj = other->profile_object;
    *other = old;
#if !PY_FROM(12)
    ts->cframe->use_tracing = (ts->c_tracefunc || ts->c_profilefunc) && !ts->tracing ? 255 : 0;
#endif
}

bool interp_drop_belongings(PyThreadState *ts)
{
    interp_belongings_t old = {0}, none = {0};
    interp_swap_belongings(ts, &old, &none);
    bool any = old.dict;
    for (size_t i = 0; i < Py_ARRAY_LENGTH(old.others); i++) {
        any |= old.others[i] != NULL;
        Py_XDECREF(old.others[i]);
    }
    Py_XDECREF(old.dict);
    return any;
}
