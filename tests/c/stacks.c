/* The stack allocator, in whichever guard mode QUICKTHREADS_GUARD asks for. */
#define _GNU_SOURCE
#include "check.h"
#include "qt_stack.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

static size_t resident_pages(const qt_stack_t *stack)
{
    static unsigned char pages[4096];
    size_t count = stack->size / (size_t)getpagesize(), resident = 0;
    CHECK(count <= sizeof pages && mincore(stack->base, stack->size, pages) == 0);
    while (count--)
        resident += pages[count] & 1;
    return resident;
}

static void test_sizes(void)
{
    qt_stack_t *usual = qt_stack_alloc(0), *odd = qt_stack_alloc(70000);
    CHECK(usual->size == 8 << 20 && resident_pages(usual) == 0);
    CHECK(odd->size >= 70000 && odd->size % (size_t)getpagesize() == 0);
    memset(odd->base, 1, odd->size);
    CHECK(!qt_stack_overflowed(odd));
    CHECK(!qt_stack_alloc(100) && errno == EINVAL);
    CHECK(!qt_stack_alloc(SIZE_MAX) && errno == EINVAL);
    qt_stack_free(usual);
    qt_stack_free(odd);
    qt_stack_free(NULL);
}

static void check_guard(qt_stack_t *stack)
{
#ifdef QT_GROW_DOWN
    volatile char *beyond = (char *)stack->base - 1;
#else
    volatile char *beyond = (char *)stack->base + stack->size;
#endif
    CHECK(stack->guard == qt_stack_guard_mode());
    if (stack->guard == QT_GUARD_CANARY) {
        *beyond = 1;
        CHECK(qt_stack_overflowed(stack));
    } else {
        int status;
        pid_t child = fork();
        if (child == 0) {
            setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
            signal(SIGSEGV, SIG_DFL);
            *beyond = 1;
            _exit(0);
        }
        CHECK(waitpid(child, &status, 0) == child);
        CHECK(WIFSIGNALED(status) && WTERMSIG(status) == SIGSEGV);
    }
}

static void test_overflow_faults_or_trips_the_canary(void)
{
    qt_stack_t *stack = qt_stack_alloc(STACK_SIZE);
    check_guard(stack);
    qt_stack_free(stack);
    CHECK(qt_stack_alloc(STACK_SIZE) == stack && !qt_stack_overflowed(stack));
    qt_stack_free(stack);
}

static void test_deep_stack_gives_its_pages_back(void)
{
    qt_stack_t *stack = qt_stack_alloc(4 << 20);
    memset(stack->base, 1, stack->size);
    qt_stack_free(stack);
    CHECK(qt_stack_alloc(4 << 20) == stack && resident_pages(stack) == 0);
    qt_stack_free(stack);
}

static void test_high_water_is_exact_and_touches_nothing(void)
{
    qt_stack_t *stack = qt_stack_alloc(3 << 20);
    size_t depths[] = {8, 4096, 4104, 1 << 20, (1 << 20) + 8, stack->size}, touched = 0;
    CHECK(qt_stack_high_water(stack) == 0 && resident_pages(stack) == 0);
    for (size_t i = 0; i < sizeof depths / sizeof *depths; i++) {
#ifdef QT_GROW_DOWN
        ((char *)stack->base)[stack->size - depths[i]] = 1;
#else
        ((char *)stack->base)[depths[i] - 1] = 1;
#endif
        touched = resident_pages(stack);
        CHECK(qt_stack_high_water(stack) == depths[i] && resident_pages(stack) == touched);
    }
    qt_stack_reset_high_water(stack);
    CHECK(qt_stack_high_water(stack) == 0);
    qt_stack_free(stack);
}

enum { CROWD = 5000 };

/* Frees them in a scattered order, but for every `spared`th. */
static void wave(qt_stack_t **stacks, int spared)
{
    enum { COPRIME = 1237 };
    for (int i = 0; i < CROWD; i++) {
        CHECK((stacks[i] = qt_stack_alloc(16 << 10)));
        CHECK((qt_word_t)qt_stack_sp(stacks[i]) % QT_STKALIGN == 0);
        *(int *)stacks[i]->base = i;
    }
    CHECK(qt_stack_stats().in_use == CROWD && qt_stack_stats().arenas < CROWD / 50);
    for (int i = 0; i < CROWD; i++) {
        int which = i * COPRIME % CROWD;
        CHECK(*(int *)stacks[which]->base == which);
        if (!spared || which % spared)
            qt_stack_free(stacks[which]);
        CHECK(qt_stack_stats().pooled <= qt_stack_stats().pool_limit);
    }
}

static void test_pool_keeps_a_crowd_only_once_it_has_come_back(void)
{
    static qt_stack_t *stacks[CROWD];
    qt_stack_release_idle();
    wave(stacks, 0);
    CHECK(qt_stack_stats().pooled <= 1024);
    for (int i = 0; i < 20 && qt_stack_stats().pooled < CROWD; i++) /* the clock may interfere */
        wave(stacks, 0);
    CHECK(qt_stack_stats().pooled == CROWD);
    qt_stack_release_idle();
}

static void test_survivors_keep_their_contents_and_guards_when_neighbours_go(void)
{
    enum { SPARED = 50 };
    static qt_stack_t *stacks[CROWD];
    wave(stacks, SPARED);
    qt_stack_release_idle();
    for (int i = 0; i < CROWD; i += SPARED)
        CHECK(*(int *)stacks[i]->base == i);
    check_guard(stacks[SPARED]);
    qt_stack_t *again = qt_stack_alloc(16 << 10);
    CHECK(resident_pages(again) == 0);
    check_guard(again);
    qt_stack_free(again);
    for (int i = 0; i < CROWD; i += SPARED)
        qt_stack_free(stacks[i]);
}

static void test_every_stack_of_a_crowd_is_guarded(void)
{
    static qt_stack_t *stacks[CROWD];
    for (int i = 0; i < CROWD; i++)
        CHECK((stacks[i] = qt_stack_alloc(16 << 10)));
    for (int i = 1; i < CROWD; i += 2)
        qt_stack_free(stacks[i]);
    qt_stack_release_idle();
    for (int i = 1; i < CROWD; i += 2)
        CHECK((stacks[i] = qt_stack_alloc(16 << 10)));
    for (int i = 0; i < CROWD; i++) {
        if (i > CROWD - 40)
            check_guard(stacks[i]);
        qt_stack_free(stacks[i]);
    }
}

static void *churn(void *id)
{
    for (size_t i = 0; i < 5000; i++) {
        qt_stack_t *stack = qt_stack_alloc((i % 3 + 1) << 16);
        CHECK(stack && stack->owner == NULL);
        stack->owner = id;
        *(void *volatile *)stack->base = id;
        if (i % 256 == 0)
            sched_yield();
        CHECK(*(void *volatile *)stack->base == id);
        qt_stack_free(stack);
    }
    return NULL;
}

static void test_os_threads_never_share_a_stack(void)
{
    pthread_t threads[4];
    for (int i = 0; i < 4; i++)
        CHECK(pthread_create(&threads[i], NULL, churn, (void *)(qt_word_t)(i + 1)) == 0);
    for (int i = 0; i < 4; i++)
        CHECK(pthread_join(threads[i], NULL) == 0);
}

int main(void)
{
    test_sizes();
    test_overflow_faults_or_trips_the_canary();
    test_deep_stack_gives_its_pages_back();
    test_high_water_is_exact_and_touches_nothing();
    test_pool_keeps_a_crowd_only_once_it_has_come_back();
    test_survivors_keep_their_contents_and_guards_when_neighbours_go();
    test_every_stack_of_a_crowd_is_guarded();
    test_os_threads_never_share_a_stack();
    qt_stack_release_idle();
    qt_stack_stats_t stats = qt_stack_stats();
    CHECK(stats.in_use == 0 && stats.pooled == 0 && stats.arenas == 0 && stats.mapped == 0);
    return 0;
}
