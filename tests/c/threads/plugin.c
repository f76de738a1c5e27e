/* A plug-in whose threads have the least stack, and make the first call of each function on it. */
#include "threads/common.h"

static qt_event_t event;

static void *wait_or_set(void *sets)
{
    if (sets)
        qt_event_set(&event);
    OK(qt_event_wait(&event, QT_FOREVER));
    nap();
    return NULL;
}

void use_threads(void)
{
    qt_thread_t threads[32];
    qt_thread_options_t options = {.stack_size = 4096};
    OK(qt_threads_set_concurrency(1) || qt_threads_set_idle_time(20 * MILLISECOND));
    for (int i = 0; i < 32; i++)
        OK(qt_thread_spawn(&threads[i], wait_or_set, WORD(i == 31), &options));
    for (int i = 0; i < 32; i++)
        join(threads[i]);
}
