/* The scheduler's basic operations on one worker. bench/go/threads.go does the same in Go. */
#define _GNU_SOURCE
#include "bench.h"
#include "qt_threads.h"

enum { N = 100000, BATCH = 100, ROUNDS = 15 };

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

static qt_channel_t *there, *back;

static void *echo(void *value)
{
    for (int i = 0; i < N; i++) {
        qt_channel_recv(there, &value, QT_FOREVER);
        qt_channel_send(back, value, QT_FOREVER);
    }
    return NULL;
}

static long ping_pong(void)
{
    qt_thread_t other = spawn(echo, NULL);
    for (int i = 0; i < N; i++) {
        void *value = NULL;
        qt_channel_send(there, value, QT_FOREVER);
        qt_channel_recv(back, &value, QT_FOREVER);
    }
    join(other);
    return 2 * N;
}

static void *measure(void *unused)
{
    there = qt_channel_new(0);
    back = qt_channel_new(0);
    report("C yield", "qt", yield, ROUNDS);
    report("C spawn and join, one at a time", "qt", spawn_singly, ROUNDS);
    report("C spawn and join, 100 at a time", "qt", spawn_in_batches, ROUNDS);
    report("C channel, one way", "qt", ping_pong, ROUNDS);
    return unused;
}

int main(void)
{
    qt_threads_set_concurrency(1);
    return qt_threads_run(measure, NULL, NULL);
}
