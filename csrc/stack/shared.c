/* Shared stacks. All copying is done by the resumer, from its own stack, and only when the stack
 * changes hands: resuming the same thread again copies nothing. */
#include "qt_shared.h"

#include <errno.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct qt_shared {
    qt_stack_t *stack;
    qt_t *empty;                /* the sp that every thread starts from */
    qt_shared_thread_t *tenant; /* whose frames are on the stack, or null */
    qt_t *tenant_sp;            /* while the tenant is parked */
    qt_t *resumer;              /* null unless the tenant is running */
};

typedef enum { NEW, STARTED, ENDED } state_t;

/* Small, since there may be millions. */
struct qt_shared_thread {
    qt_shared_t *shared;
    state_t state;
    union {
        struct { /* while NEW */
            qt_userf_t *function;
            void *argument;
        };
        struct {
            char *copy;      /* kept while it is the tenant, for the next time */
            size_t capacity; /* of the copy */
        };
    };
    size_t length; /* of its live part, unless it is the tenant */
};

qt_shared_t *qt_shared_new(size_t size)
{
    qt_stack_t *stack = qt_stack_alloc(size);
    if (!stack)
        return NULL;
    qt_shared_t *shared = malloc(sizeof *shared);
    if (!shared) {
        qt_stack_free(stack);
        errno = ENOMEM;
        return NULL;
    }
    *shared = (qt_shared_t){.stack = stack, .empty = qt_stack_sp(stack)};
    stack->saved_sp = &shared->tenant_sp;
    return shared;
}

void qt_shared_free(qt_shared_t *shared)
{
    if (shared)
        qt_stack_free(shared->stack);
    free(shared);
}

qt_stack_t *qt_shared_stack(const qt_shared_t *shared)
{
    return shared->stack;
}

qt_shared_thread_t *qt_shared_thread_new(qt_shared_t *shared, qt_userf_t *function, void *argument)
{
    qt_shared_thread_t *thread = malloc(sizeof *thread);
    if (thread)
        *thread = (qt_shared_thread_t){
            .shared = shared, .state = NEW, .function = function, .argument = argument};
    return thread;
}

size_t qt_shared_thread_saved(const qt_shared_thread_t *thread)
{
    return thread->state == STARTED ? thread->capacity : 0;
}

/* A live part of `length` bytes: where it lies on the stack, and where its sp is within it. */
#ifdef QT_GROW_DOWN
#define LIVE_LENGTH(shared) ((size_t)((shared)->empty - (shared)->tenant_sp) + QT_LINK_BYTES_)
#define LIVE_START(shared, length) ((char *)(shared)->empty - (length))
#define SP_WITHIN(start, length) ((qt_t *)((start) + QT_LINK_BYTES_))
#else
#define LIVE_LENGTH(shared) ((size_t)((shared)->tenant_sp - (shared)->empty) + QT_LINK_BYTES_)
#define LIVE_START(shared, length) ((char *)(shared)->empty)
#define SP_WITHIN(start, length) ((qt_t *)((start) + (length)-QT_LINK_BYTES_))
#endif

void qt_shared_thread_free(qt_shared_thread_t *thread)
{
    if (thread && thread->state == STARTED) {
        qt_shared_t *shared = thread->shared;
        if (shared->tenant == thread) {
            qt_discard(shared->tenant_sp);
            shared->tenant = NULL;
        } else {
            qt_forget_thread_(SP_WITHIN(thread->copy, thread->length));
        }
        free(thread->copy);
    }
    free(thread);
}

/* Copying. */

static bool move_out(qt_shared_t *shared)
{
    qt_shared_thread_t *thread = shared->tenant;
    size_t length = LIVE_LENGTH(shared);
    if (length > thread->capacity || length < thread->capacity / 4) {
        char *copy = malloc(length);
        if (copy) {
            free(thread->copy);
            thread->copy = copy;
            thread->capacity = length;
        } else if (length > thread->capacity) {
            return false;
        }
    }
    qt_forget_frames_(LIVE_START(shared, length), length);
    memcpy(thread->copy, LIVE_START(shared, length), length);
    thread->length = length;
    return true;
}

static qt_t *move_in(qt_shared_t *shared, const qt_shared_thread_t *thread)
{
    char *start = LIVE_START(shared, thread->length);
    qt_forget_frames_(start, thread->length);
    memcpy(start, thread->copy, thread->length);
    return SP_WITHIN(start, thread->length);
}

/* Switching. */

static void *keep_sp(qt_t *old, void *slot, void *value)
{
    *(qt_t **)slot = old;
    return value;
}

static void thread_main(void *argument, void *t, qt_userf_t *function)
{
    qt_shared_t *shared = t;
    void *result = function(argument);
    QT_ABORT(keep_sp, &shared->tenant_sp, result, shared->resumer);
}

static qt_t *prepare(qt_shared_t *shared, qt_shared_thread_t *thread)
{
    qt_t *sp = QT_ARGS(qt_stack_sp(shared->stack), thread->argument, shared, thread->function,
                       thread_main);
    *thread = (qt_shared_thread_t){.shared = shared, .state = STARTED, .copy = NULL, .capacity = 0};
    return sp;
}

static int refuse(int error)
{
    errno = error;
    return -1;
}

int qt_shared_resume(qt_shared_thread_t *thread, void *value, void **result)
{
    qt_shared_t *shared = thread->shared;
    if (shared->resumer)
        return refuse(EBUSY);
    if (thread->state == ENDED)
        return refuse(EINVAL);
    if (shared->tenant != thread) {
        if (shared->tenant && !move_out(shared))
            return refuse(ENOMEM);
        shared->tenant = thread;
        shared->tenant_sp =
            thread->state == NEW ? prepare(shared, thread) : move_in(shared, thread);
    }

    value = QT_BLOCKI(keep_sp, &shared->resumer, value, shared->tenant_sp);

    shared->resumer = NULL;
    if (shared->stack->guard == QT_GUARD_CANARY && qt_stack_overflowed(shared->stack))
        qt_stack_report_overflow(shared->stack);
    if (result)
        *result = value;
    if (shared->tenant_sp)
        return QT_SHARED_PARKED;
    free(thread->copy);
    thread->state = ENDED;
    shared->tenant = NULL;
    return QT_SHARED_ENDED;
}

void *qt_shared_yield(qt_shared_t *shared, void *value)
{
    if (!shared->resumer) {
        fputs("Fatal: qt_shared_yield was called with no thread running on that stack\n", stderr);
        abort();
    }
    return QT_BLOCKI(keep_sp, &shared->tenant_sp, value, shared->resumer);
}
