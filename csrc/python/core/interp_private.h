/* CPython's private headers, for the interp*.c files alone. It must be included first. */
#ifndef QT_PYTHON_INTERP_PRIVATE_H
#define QT_PYTHON_INTERP_PRIVATE_H

#define Py_BUILD_CORE_MODULE
#include "python/core/interp.h"

/* They are not written for our warning flags. */
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-parameter"
#pragma GCC diagnostic ignored "-Wshadow"
#include <internal/pycore_frame.h>
#if PY_FROM(14)
#include <internal/pycore_interpframe.h>
#include <internal/pycore_pythonrun.h>
#endif
#include <internal/pycore_interp.h>
#if PY_MINOR_VERSION == 14
#include <internal/pycore_optimizer.h>
#endif
#pragma GCC diagnostic pop

typedef struct _PyInterpreterFrame frame_t;

static inline frame_t **innermost_frame(PyThreadState *ts)
{
#if PY_FROM(13)
    return &ts->current_frame;
#else
    return &ts->cframe->current_frame;
#endif
}

/* Whether `frame` only marks where C called into the interpreter. */
static inline bool is_marker(const frame_t *frame)
{
#if PY_FROM(14)
    return frame->owner >= FRAME_OWNED_BY_INTERPRETER;
#elif PY_FROM(12)
    return frame->owner == FRAME_OWNED_BY_CSTACK;
#else
    (void)frame;
    return false;
#endif
}

#if PY_FROM(15)
/* Stands in for the base frame of a thread state that may go before its fibers do. */
extern frame_t interp_lasting_base;
#endif

int interp_watch_monitoring(void);
void interp_guard_frame_getters(void);

#endif
