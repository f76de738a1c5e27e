#include "stp.h"

#include <qt_stack.h>
#include <stdlib.h>

typedef struct thread {
    qt_t *sp;            /* while it is not running */
    qt_stack_t *stack;   /* null for `starter` */
    struct thread *next; /* in the queue */
} thread_t;

static thread_t *first, **last = &first; /* the queue of threads that are ready */
static thread_t starter;                 /* the caller of stp_start */
static thread_t *running;

static void put(thread_t *thread)
{
    thread->next = NULL;
    *last = thread;
    last = &thread->next;
}

/* Makes the next thread the running one, and returns its sp. */
static qt_t *choose(void)
{
    running = first ? first : &starter;
    if (first && !(first = first->next))
        last = &first;
    return running->sp;
}

/* The helpers. Each runs on the successor's stack, once `thread` is off its own. */

static void *remember(qt_t *old, void *thread, void *unused)
{
    (void)unused;
    ((thread_t *)thread)->sp = old;
    return NULL;
}

static void *requeue(qt_t *old, void *thread, void *unused)
{
    remember(old, thread, unused);
    put(thread);
    return NULL;
}

static void *destroy(qt_t *old, void *thread, void *unused)
{
    (void)old, (void)unused;
    qt_stack_free(((thread_t *)thread)->stack);
    free(thread);
    return NULL;
}

void stp_start(void)
{
    if (first)
        QT_BLOCK(remember, &starter, NULL, choose());
}

void stp_yield(void)
{
    thread_t *self = running;
    if (first) /* a thread cannot be its own successor: the helper needs another stack */
        QT_BLOCK(requeue, self, NULL, choose());
}

void stp_abort(void)
{
    thread_t *self = running;
    QT_ABORT(destroy, self, NULL, choose());
}

static thread_t *queue_new_thread(void)
{
    thread_t *thread = malloc(sizeof *thread);
    if (!thread || !(thread->stack = qt_stack_alloc(0))) {
        free(thread);
        return NULL;
    }
    put(thread);
    return thread;
}

static void only(void *u, void *thread, qt_userf_t *function)
{
    (void)thread;
    ((stp_userf_t *)(void (*)(void))function)(u);
    stp_abort();
}

int stp_create(stp_userf_t *function, void *u)
{
    thread_t *thread = queue_new_thread();
    if (!thread)
        return -1;
    thread->sp = QT_ARGS(qt_stack_sp(thread->stack), u, thread, function, only);
    return 0;
}

static void cleanup(void *thread, void *result)
{
    (void)thread, (void)result;
    stp_abort();
}

int stp_creates(void (*function)(void), int nbytes, ...)
{
    thread_t *thread = queue_new_thread();
    if (!thread)
        return -1;
    va_list args;
    va_start(args, nbytes);
    thread->sp =
        QT_VARGS(qt_stack_sp(thread->stack), nbytes, args, thread, NULL, function, cleanup);
    va_end(args);
    return 0;
}
