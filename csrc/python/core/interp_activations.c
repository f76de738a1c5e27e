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
static void set_mark(const PyThreadState *Py_UNUSED(ts), record_t *record)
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

/* Other stack switchers start their coroutines on the thread state's own record, so that must have
 * no mark. This takes its place for good. It is reused by the next thread state at that address. */
static record_t *substitute_root(const PyThreadState *ts)
{
    static struct root {
        record_t record;
        const PyThreadState *ts;
        struct root *next;
    } * roots;
    struct root *root = roots;
    while (root && root->ts != ts)
        root = root->next;
    if (!root && (root = malloc(sizeof *root))) {
        *root = (struct root){.ts = ts, .next = roots};
        roots = root;
    }
    return root ? &root->record : NULL;
}

/* Nothing reads the caller's flag until this activation ends, and then overwrites it. */
static void set_mark(const PyThreadState *ts, record_t *record)
{
    record_t *caller =
        record->previous == &ts->root_cframe ? substitute_root(ts) : record->previous;
    if (caller) {
        caller->use_tracing = INTERP_MARK;
        record->previous = caller;
    }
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
        set_mark(ts, record);
}
