/* The switch against Boost.Context's lowest layer, linked statically, on the same stacks. */
#define _POSIX_C_SOURCE 200809L
#include "bench.h"

#include <qt_stack.h>
#include <stdlib.h>

typedef struct {
    void *context, *data;
} transfer_t;

transfer_t jump_fcontext(void *to, void *data);
void *make_fcontext(void *top, size_t size, void (*function)(transfer_t));

enum { N = 20000, ROUNDS = 20, TURNS = 50, RING = 10000, STACK = 64 << 10, AHEAD = 8 };

static qt_stack_t *stacks[RING];

static void *pass_old(qt_t *old, void *a0, void *a1)
{
    (void)a0, (void)a1;
    return old;
}

/* Each way to switch goes to a thread, and returns the thread that switches back. */
#define BLOCKI(to) QT_BLOCKI(pass_old, NULL, NULL, to)
#define BLOCK(to) QT_BLOCK(pass_old, NULL, NULL, to)
#define JUMP(to) jump_fcontext(to, NULL).context

#define OUT_OF_LINE __attribute__((noinline))

/* Two threads. Both run `name`_loop, or with different sites the second runs `name`_other. */
#define LOOP(function, SWITCH)                                    \
    OUT_OF_LINE static void *function(void *other)                \
    {                                                             \
        for (int i = 0; i < N; i++)                               \
            other = SWITCH(other);                                \
        __asm__("# " #function); /* never merged with its twin */ \
        return other;                                             \
    }
#define CALL(function, SWITCH)                   \
    OUT_OF_LINE static void *function(void *to)  \
    {                                            \
        to = SWITCH(to);                         \
        __asm__ volatile(""); /* no tail call */ \
        return to;                               \
    }
#define THREE_CALLS(name, SWITCH) \
    CALL(name##_1, SWITCH) CALL(name##_2, name##_1) CALL(name##_3, name##_2)

THREE_CALLS(block, BLOCK)
THREE_CALLS(jump, JUMP)
LOOP(blocki_loop, BLOCKI)
LOOP(blocki_twin, BLOCKI)
LOOP(block_loop, BLOCK)
LOOP(block_twin, BLOCK)
LOOP(block_deep, block_3)
LOOP(block_deep_twin, block_3)
LOOP(jump_loop, JUMP)
LOOP(jump_twin, JUMP)
LOOP(jump_deep, jump_3)
LOOP(jump_deep_twin, jump_3)

typedef void *loop_t(void *other);
static loop_t *first_loop, *second_loop;
static void *partner;

static void *set_partner(qt_t *old, void *a0, void *a1)
{
    return partner = pass_old(old, a0, a1);
}

static void qt_second(void *u, void *t, qt_userf_t *userf)
{
    (void)u, (void)t, (void)userf;
    for (void *other = partner;;)
        other = second_loop(other);
}

static void boost_second(transfer_t from)
{
    for (void *other = from.context;;)
        other = second_loop(other);
}

static long ping_pong(void)
{
    partner = first_loop(partner);
    return 2 * N;
}

static void *new_context(int i, void (*function)(transfer_t))
{
    return make_fcontext(qt_stack_sp(stacks[i]), STACK / 2, function);
}

static void compare(const char *row, loop_t *ours, loop_t *our_second, loop_t *theirs,
                    loop_t *their_second)
{
    first_loop = ours, second_loop = our_second;
    partner =
        QT_BLOCKI(set_partner, NULL, NULL, QT_ARGS(qt_stack_sp(stacks[0]), 0, 0, 0, qt_second));
    report(row, "qt", ping_pong, ROUNDS);
    first_loop = theirs, second_loop = their_second;
    partner = JUMP(new_context(0, boost_second));
    report(row, "Boost", ping_pong, ROUNDS);
}

/* A ring, whose order has nothing to do with where the stacks are. Place 0 is the caller. */

static void *ring[RING + AHEAD];
static int prefetching;

static void *store(qt_t *old, void *place, void *unused)
{
    (void)unused;
    *(void **)place = old;
    return NULL;
}

static inline void **successor(void **place)
{
    if (prefetching)
        QT_PREFETCH(place[AHEAD]);
    return place + 1 < ring + RING ? place + 1 : ring;
}

static void qt_member(void *place, void *t, qt_userf_t *userf)
{
    (void)t, (void)userf;
    for (;;)
        QT_BLOCKI(store, place, NULL, *successor(place));
}

static long qt_lap(void)
{
    QT_BLOCKI(store, ring, NULL, *successor(ring));
    return RING;
}

static void boost_member(transfer_t from)
{
    for (void **place = (void **)from.data + 1;; from = jump_fcontext(*successor(place), place))
        place[-1] = from.context;
}

static long boost_lap(void)
{
    ring[RING - 1] = jump_fcontext(*successor(ring), ring).context;
    return RING;
}

/* The first lap only starts the threads, and is not timed. */
static void time_ring(const char *row, int ours)
{
    long (*lap)(void) = ours ? qt_lap : boost_lap;
    for (int i = 1; i < RING; i++)
        ring[i] = ours ? QT_ARGS(qt_stack_sp(stacks[i]), &ring[i], NULL, NULL, qt_member)
                       : new_context(i, boost_member);
    lap();
    report(row, ours ? "qt" : "Boost", lap, ROUNDS);
}

/* Whoever goes second finds the page tables in the cache, so each does in turn. */
static void compare_rings(const char *row, int turn)
{
    time_ring(row, turn % 2 == 0);
    time_ring(row, turn % 2 == 1);
}

int main(void)
{
    for (int i = 0; i < RING; i++) {
        int j = rand() % (i + 1);
        stacks[i] = stacks[j];
        if (!(stacks[j] = qt_stack_alloc(STACK)))
            return 1;
    }
    for (int turn = 0; turn < TURNS; turn++) { /* so that both meet the same noise */
        compare("C QT_BLOCKI, same call site", blocki_loop, blocki_loop, jump_loop, jump_loop);
        compare("C QT_BLOCKI, different call sites", blocki_loop, blocki_twin, jump_loop,
                jump_twin);
        compare("C QT_BLOCK, different call sites", block_loop, block_twin, jump_loop, jump_twin);
        compare("C QT_BLOCK under three calls", block_deep, block_deep_twin, jump_deep,
                jump_deep_twin);
        prefetching = 0;
        compare_rings("C ring of 10,000", turn);
        prefetching = 1;
        compare_rings("C ring of 10,000, with prefetch", turn);
    }
    return 0;
}
