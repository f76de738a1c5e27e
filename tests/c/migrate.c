/* Threads that move between OS threads at every switch, and are dropped or end on recycled stacks.
 * Nothing here is wrong, so every tool must stay silent. */
#define _GNU_SOURCE
#include "check.h"
#include "qt_stack.h"

#include <pthread.h>
#include <setjmp.h>
#include <string.h>

enum { WORKERS = 3, THREADS = 12, ROUNDS = 30 };

typedef struct {
    qt_stack_t *stack;
    qt_t *sp, *worker_sp;
    int rounds;
} thread_t;

static thread_t threads[THREADS];
static pthread_barrier_t barrier;

static NOINLINE void jump_from_depth(jmp_buf target, int depth)
{
    volatile char padding[100] = {(char)depth};
    if (depth > 0)
        jump_from_depth(target, depth - 1);
    else if (depth == 0)
        longjmp(target, 1);
    padding[1] = padding[0];
}

/* Lands on the red zones of frames that were abandoned, if any are left. */
static NOINLINE void use_fresh_frame(void)
{
    char frame[4096];
    memset(frame, 1, sizeof frame);
    __asm__ volatile("" : : "r"(frame) : "memory");
}

static NOINLINE void abandon_frames(void)
{
    jmp_buf target;
    if (!setjmp(target))
        jump_from_depth(target, 5);
}

static void run(void *u, void *t, qt_userf_t *userf)
{
    thread_t *self = u;
    volatile int history[ROUNDS];
    (void)t, (void)userf;
    while (self->rounds < ROUNDS) {
        history[self->rounds] = self->rounds;
        abandon_frames();
        use_fresh_frame();
        CHECK(history[self->rounds / 2] == self->rounds / 2);
        self->rounds++;
        QT_BLOCKI(save_sp, &self->sp, NULL, self->worker_sp);
    }
    QT_ABORT(save_sp, &self->sp, NULL, self->worker_sp);
}

static void *work(void *index)
{
    for (qt_word_t round = 0; round <= ROUNDS; round++) {
        for (qt_word_t i = ((qt_word_t)index + round) % WORKERS; i < THREADS; i += WORKERS)
            if (round < ROUNDS || i % 2)
                QT_BLOCK(save_sp, &threads[i].worker_sp, NULL, threads[i].sp);
        pthread_barrier_wait(&barrier);
    }
    return NULL;
}

static void run_generation(void)
{
    pthread_t workers[WORKERS];
    for (int i = 0; i < THREADS; i++) {
        threads[i] = (thread_t){.stack = qt_stack_alloc(STACK_SIZE)};
        threads[i].sp = QT_ARGS(qt_stack_sp(threads[i].stack), &threads[i], 0, 0, run);
    }
    for (qt_word_t i = 0; i < WORKERS; i++)
        CHECK(pthread_create(&workers[i], NULL, work, (void *)i) == 0);
    for (int i = 0; i < WORKERS; i++)
        CHECK(pthread_join(workers[i], NULL) == 0);
    for (int i = 0; i < THREADS; i++) {
        CHECK(threads[i].rounds == ROUNDS && (threads[i].sp == NULL) == i % 2);
        CHECK(qt_stack_high_water(threads[i].stack) > 0);
        if (threads[i].sp)
            qt_discard(threads[i].sp);
        memset(threads[i].stack->base, 0, threads[i].stack->size);
        qt_stack_free(threads[i].stack);
    }
}

static qt_t *main_sp;

static void hold_memory(void *u, void *t, qt_userf_t *userf)
{
    void *volatile block = malloc(77);
    (void)u, (void)t, (void)userf;
    QT_BLOCK(save_sp, NULL, NULL, main_sp);
    free(block);
}

int main(void)
{
    pthread_barrier_init(&barrier, NULL, WORKERS);
    run_generation();
    run_generation();
    /* What a parked thread still points to is no leak. */
    QT_BLOCK(save_sp, &main_sp, NULL,
             QT_ARGS(qt_stack_sp(qt_stack_alloc(0)), 0, 0, 0, hold_memory));
    return 0;
}
