/* The scheduler's basic operations on one worker. bench/go/threads.go does the same in Go. */
#define _GNU_SOURCE
#define N 100000
#include "basics.h"
#include "bench.h"

enum { ROUNDS = 15 };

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
