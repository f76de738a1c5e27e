/* Yields and spawns, for `report`. Define N, how many of them make a round, first. */
#ifndef BENCH_BASICS_H
#define BENCH_BASICS_H

#include "qt_threads.h"

enum { BATCH = 100 };

static qt_thread_t spawn(qt_thread_function_t *function, void *argument)
{
    qt_thread_t thread;
    qt_thread_spawn(&thread, function, argument, NULL);
    return thread;
}

static void join(qt_thread_t thread)
{
    qt_thread_join(thread, NULL, QT_FOREVER);
}

static void *yield_often(void *unused)
{
    for (int i = 0; i < N; i++)
        qt_thread_yield();
    return unused;
}

static long yield(void)
{
    qt_thread_t other = spawn(yield_often, NULL);
    yield_often(NULL);
    join(other);
    return 2 * N;
}

static void *nothing(void *unused)
{
    return unused;
}

static long spawn_singly(void)
{
    for (int i = 0; i < N; i++)
        join(spawn(nothing, NULL));
    return N;
}

static long spawn_in_batches(void)
{
    qt_thread_t threads[BATCH];
    for (int batch = 0; batch < N / BATCH; batch++) {
        for (int i = 0; i < BATCH; i++)
            threads[i] = spawn(nothing, NULL);
        for (int i = 0; i < BATCH; i++)
            join(threads[i]);
    }
    return N;
}

#endif
