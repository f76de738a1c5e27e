/* Commits the bug named by its argument, on a thread that has been parked and resumed. */
#include "check.h"

#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>

typedef struct {
    storage_t storage;
    qt_t *sp, *caller;
} thread_t;

static const char *bug;
static volatile int eight = 8, sink;

static int is(const char *name)
{
    return strcmp(bug, name) == 0;
}

static NOINLINE void planted_bug(int *local)
{
    volatile int *volatile block = malloc(8 * sizeof(int));
    if (is("stack"))
        local[eight] = 1;
    if (is("heap"))
        block[eight] = 1;
    if (is("uninitialised") && local[eight - 1])
        puts("set");
    if (is("integer"))
        sink = INT_MAX - 1 + eight;
    if (is("race"))
        sink++;
    if (!is("leak"))
        free((void *)block);
    block = NULL;
}

static void run(void *u, void *t, qt_userf_t *userf)
{
    thread_t *self = u;
    int local[8];
    (void)t, (void)userf;
    local[0] = 0;
    QT_BLOCK(save_sp, &self->sp, local, self->caller);
    planted_bug(local);
    memset(local, 0, sizeof local);
    QT_ABORT(save_sp, NULL, NULL, self->caller);
}

static void *drive(void *argument)
{
    static atomic_int done; /* relaxed, so it orders the threads without synchronising them */
    thread_t *self = argument;
    QT_BLOCK(save_sp, &self->caller, NULL, QT_ARGS(empty_sp(&self->storage), self, 0, 0, run));
    QT_BLOCK(save_sp, &self->caller, NULL, self->sp);
    if (is("twice"))
        QT_BLOCK(save_sp, &self->caller, NULL, self->sp);
    memset(&self->storage, 0, sizeof self->storage);
    atomic_fetch_add_explicit(&done, 1, memory_order_relaxed);
    while (is("race") && atomic_load_explicit(&done, memory_order_relaxed) < 2)
        sched_yield();
    return NULL;
}

int main(int argc, char **argv)
{
    static thread_t threads[2];
    pthread_t other;
    CHECK(argc == 2);
    bug = argv[1];
    CHECK(pthread_create(&other, NULL, drive, &threads[0]) == 0);
    if (is("race"))
        drive(&threads[1]);
    return pthread_join(other, NULL);
}
