/* exhaustion N FOR_GOOD: uses the whole stack layer, from its first call on, with the Nth request
 * for memory failing. Prints how many failed. */
#define _GNU_SOURCE
#include "check.h"
#include "faults.h"
#include "qt_guard.h"
#include "qt_shared.h"

#include <errno.h>
#include <pthread.h>
#include <string.h>

static int refusals;

static int granted(int success)
{
    CHECK(success || errno == ENOMEM);
    refusals += !success;
    return success;
}

static void use_stacks(void)
{
    qt_stack_t *stacks[6];
    for (int i = 0; i < 6; i++) {
        if (granted((stacks[i] = qt_stack_alloc((size_t)(i % 2 + 1) * STACK_SIZE)) != NULL)) {
            CHECK(qt_stack_high_water(stacks[i]) == 0);
            memset(stacks[i]->base, 1, stacks[i]->size);
        }
    }
    if (stacks[0]) {
        qt_stack_reset_high_water(stacks[0]);
        CHECK(qt_stack_high_water(stacks[0]) == 0);
    }
    for (int i = 0; i < 6; i++)
        qt_stack_free(stacks[i]);
}

static void *count_up(void *shared)
{
    for (qt_word_t count = 1;; count++)
        qt_shared_yield(shared, (void *)count);
    return NULL;
}

static void use_shared_stack(void)
{
    qt_shared_t *shared = qt_shared_new(STACK_SIZE);
    if (!granted(shared != NULL))
        return;
    qt_shared_thread_t *threads[3];
    qt_word_t counts[3] = {0};
    for (int i = 0; i < 3; i++)
        granted((threads[i] = qt_shared_thread_new(shared, count_up, shared)) != NULL);
    for (int turn = 0; turn < 9; turn++) {
        void *count;
        if (threads[turn % 3] && granted(qt_shared_resume(threads[turn % 3], NULL, &count) == 0))
            CHECK((qt_word_t)count == ++counts[turn % 3]);
    }
    for (int i = 0; i < 3; i++)
        qt_shared_thread_free(threads[i]);
    qt_shared_free(shared);
}

static void *use_everything(void *nth)
{
    char **arguments = nth;
    if (arguments)
        faults_arm(atol(arguments[1]), atoi(arguments[2]));
    granted(qt_stack_watch_overflow() == 0);
    use_stacks();
    use_shared_stack();
    qtsa_t *table = QTsa_init(100);
    granted(table != NULL);
    QTsa_free(table);
    qt_stack_release_idle();
    return (void *)faults_disarm();
}

static void *do_nothing(void *unused)
{
    return unused;
}

/* On a thread, whose signal stack must go with it. */
static long on_thread(void *(*function)(void *), void *argument)
{
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, function, argument) == 0);
    CHECK(pthread_join(thread, &argument) == 0);
    return (long)argument;
}

int main(int argc, char **argv)
{
    CHECK(argc == 3);
    on_thread(do_nothing, NULL); /* the C library keeps some of its first thread */
    long blocks = faults_blocks(), mapped = faults_mapped();
    long failures = on_thread(use_everything, argv);
    CHECK(faults_blocks() == blocks && faults_mapped() == mapped);
    refusals = 0;
    on_thread(use_everything, NULL);
    CHECK(refusals == 0 && qt_stack_stats().in_use == 0);
    printf("%ld %d\n", failures, (int)qt_stack_guard_mode());
    return 0;
}
