/* Marking the activations of the interpreter's loop. interp.h says what a mark is. */
#include "python/core/interp_private.h"

#if PY_FROM(12)
typedef frame_t record_t;

/* From `frame` outwards, the first that C code has put on the stack to enter the loop. */
static record_t *record_from(frame_t *frame, const interp_fiber_t *Py_UNUSED(fiber))
{
#if PY_FROM(14)
    while (frame && frame->owner != FRAME_OWNED_BY_INTERPRETER)
#else
    while (frame && !is_marker(frame))
#endif
        frame = frame->previous;
    return frame;
}

#define first_record(ts, fiber) record_from(*innermost_frame(ts), fiber)
#define mark_of(record) ((char *)&(record)->return_offset)

/* Its code is a NOP and then the exit, and a return to it may skip the NOP. CPython 3.12 does so
 * anyway, so there it is moved back by one. */
static void set_mark(record_t *record)
{
#if !PY_FROM(13)
    record->prev_instr--;
#endif
    record->return_offset = 1;
}
#else
typedef _PyCFrame record_t;

static record_t *record_from(record_t *record, const interp_fiber_t *fiber)
{
    return record->previous && !(fiber->root && record == &fiber->root->cframe) ? record : NULL;
}

#define first_record(ts, fiber) record_from((ts)->cframe, fiber)
#define mark_of(record) ((char *)(record))

/* Nothing reads the caller's flag until this activation ends, and then overwrites it. */
static void set_mark(record_t *record)
{
    record->previous->use_tracing = INTERP_MARK;
}
#endif

static record_t *find_record(PyThreadState *ts, const interp_fiber_t *fiber, const char *low)
{
    record_t *record = first_record(ts, fiber);
    while (record && (uintptr_t)mark_of(record) < (uintptr_t)low)
        record = record_from(record->previous, fiber);
    return record;
}

char *interp_find_activation(PyThreadState *ts, const interp_fiber_t *fiber, char *low, char *high)
{
    record_t *record = find_record(ts, fiber, low);
    return record && (uintptr_t)mark_of(record) < (uintptr_t)high ? mark_of(record) : NULL;
}

void interp_mark_activations(PyThreadState *ts, const interp_fiber_t *fiber, char *low, char *high)
{
    for (record_t *record = find_record(ts, fiber, low);
         record && (uintptr_t)mark_of(record) - (uintptr_t)low < (size_t)(high - low) &&
         !interp_is_marked(mark_of(record));
         record = record_from(record->previous, fiber))
        set_mark(record);
}
