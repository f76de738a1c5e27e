/* What the scheduler's test programs share. Each runs the test that its argument names. */
#ifndef TESTS_THREADS_COMMON_H
#define TESTS_THREADS_COMMON_H

#define _GNU_SOURCE
#include "check.h"
#include "qt_threads.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <string.h>
#include <unistd.h>

#define OK(call) CHECK((call) == 0)
#define WORD(number) ((void *)(intptr_t)(number))
#define NUMBER(word) ((intptr_t)(word))
#define MILLISECOND 1000000
#define COUNT_OF(array) (sizeof(array) / sizeof *(array))

static inline qt_thread_t spawn_with(qt_thread_function_t *function, void *argument, int priority,
                                     unsigned flags)
{
    qt_thread_t thread;
    qt_thread_options_t options = {.priority = priority, .flags = flags, .stack_size = 256 << 10};
    if (flags & QT_THREAD_BOUND) /* ThreadSanitizer's own thread-local data is large */
        options.stack_size = 0;
    OK(qt_thread_spawn(&thread, function, argument, &options));
    return thread;
}

static inline qt_thread_t spawn(qt_thread_function_t *function, void *argument)
{
    return spawn_with(function, argument, 0, 0);
}

static inline intptr_t join(qt_thread_t thread)
{
    void *result;
    OK(qt_thread_join(thread, &result, QT_FOREVER));
    return NUMBER(result);
}

static inline void nap(void)
{
    OK(qt_thread_sleep_until(qt_time_after(MILLISECOND / 5)));
}

static inline qt_thread_state_t state_of(qt_thread_t thread)
{
    qt_thread_state_t state;
    OK(qt_thread_get_state(thread, &state));
    return state;
}

static inline qt_thread_t await_state(qt_thread_t thread, qt_thread_state_t state)
{
    while (state_of(thread) != state)
        nap();
    return thread;
}

static inline qt_thread_t asleep(qt_thread_t thread)
{
    return await_state(thread, QT_THREAD_SLEEPING);
}

/* A test runs as a C thread on that many workers or, for 0, on the main OS thread. */
typedef struct {
    const char *name;
    void (*function)(void);
    unsigned workers;
} test_t;

#define TEST(function, workers)      \
    {                                \
#function, function, workers \
    }

static inline void *call_test(void *test)
{
    ((const test_t *)test)->function();
    return NULL;
}

#define MAIN(...)                                             \
    int main(int argc, char **argv)                           \
    {                                                         \
        static test_t tests[] = {__VA_ARGS__};                \
        return run_named(tests, COUNT_OF(tests), argc, argv); \
    }

static inline int run_named(test_t *tests, size_t count, int argc, char **argv)
{
    CHECK(argc >= 2);
    for (size_t i = 0; i < count; i++) {
        if (strcmp(tests[i].name, argv[1]) != 0)
            continue;
        OK(qt_threads_set_concurrency(tests[i].workers));
        if (tests[i].workers)
            join(spawn(call_test, &tests[i]));
        else
            tests[i].function();
        return 0;
    }
    return 2;
}

#endif
