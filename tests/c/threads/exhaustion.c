/* exhaustion N FOR_GOOD: uses the scheduler, from its first call on, with the Nth request for
 * memory or an OS thread failing, and then again with none failing. Prints how many failed. */
#define _GNU_SOURCE
#include "check.h"
#include "faults.h"
#include "qt_threads.h"

#include <unistd.h>

enum { THREADS = 4 };

static int ends[2], lasting;

static int granted(int error)
{
    CHECK(error == 0 || error == ENOMEM || error == EAGAIN);
    return error == 0;
}

static void *work(void *channel)
{
    qt_channel_case_t cases[20] = {{.channel = channel, .send = 1}};
    size_t chosen;
    qt_thread_yield();
    if (granted(qt_thread_sleep_until(qt_time_after(100000))) &&
        granted(qt_fd_wait(ends[1], QT_FD_WRITE, QT_FOREVER)) &&
        granted(qt_channel_select(cases, 20, &chosen, QT_FOREVER)))
        return channel;
    return NULL;
}

/* Returns how many threads did all of their work. */
static size_t use_scheduler(void)
{
    qt_thread_t threads[THREADS] = {0};
    qt_channel_t *channel = qt_channel_new(THREADS);
    size_t done = 0;
    if (!channel)
        return 0;
    for (int i = 0; i < THREADS; i++) {
        qt_thread_options_t options = {.flags = i == 2 ? QT_THREAD_BOUND : 0};
        if (!granted(qt_thread_spawn(&threads[i], work, channel, &options)))
            threads[i] = 0;
    }
    for (int i = 0; i < THREADS; i++) {
        void *result = NULL;
        if (!threads[i])
            continue;
        /* While no worker can be started, threads wait for one. So the shortage has to end. */
        int error = qt_thread_join(threads[i], &result, qt_time_after(50000000));
        if (error == ETIMEDOUT && lasting)
            faults_disarm();
        if (granted(error == ETIMEDOUT ? qt_thread_join(threads[i], &result, QT_FOREVER) : error))
            done += result != NULL;
    }
    CHECK(qt_channel_length(channel) == done);
    qt_channel_free(channel);
    return done;
}

int main(int argc, char **argv)
{
    CHECK(argc == 3 && pipe(ends) == 0);
    faults_arm(atol(argv[1]), lasting = atoi(argv[2]));
    use_scheduler();
    long failures = faults_disarm();
    CHECK(use_scheduler() == THREADS);
    printf("%ld\n", failures);
    return 0;
}
