/* Proposals. */
#include "threads/common.h"

#include "qt_proposal.h"

enum { SLOTS = 800, THREADS = 100, SWAPS = 500 };

static uintptr_t slots[SLOTS];
static _Atomic long conflicts;
static _Atomic bool over;

static void *swap_at_random(void *seed)
{
    unsigned state = (unsigned)NUMBER(seed);
    qt_proposal_t *proposal = qt_proposal_new();
    for (int i = 0; i < SWAPS; i++) {
        uintptr_t *a = &slots[rand_r(&state) % SLOTS], *b = &slots[rand_r(&state) % SLOTS], x, y;
        for (;; conflicts++) {
            qt_proposal_read(proposal, a, &x);
            qt_proposal_read(proposal, b, &y);
            qt_proposal_write(proposal, a, y);
            if (i % 4 == 0)
                qt_thread_yield();
            qt_proposal_write(proposal, b, x);
            if (qt_proposal_commit(proposal) == 0)
                break;
        }
    }
    qt_proposal_free(proposal);
    return NULL;
}

/* False if it met a conflict. */
static bool sees_a_permutation(void)
{
    bool seen[SLOTS] = {0};
    uintptr_t value;
    int count = 0;
    qt_proposal_t *proposal = qt_proposal_new();
    for (; count < SLOTS && qt_proposal_read(proposal, &slots[count], &value) == 0; count++) {
        CHECK(value < SLOTS && !seen[value]);
        seen[value] = true;
    }
    qt_proposal_free(proposal);
    return count == SLOTS;
}

static void *audit(void *unused)
{
    while (!over)
        sees_a_permutation();
    return unused;
}

static void swaps_keep_the_permutation(void)
{
    qt_thread_t threads[THREADS];
    for (int i = 0; i < SLOTS; i++)
        slots[i] = (uintptr_t)i;
    qt_thread_t auditor = spawn_with(audit, NULL, 0, QT_THREAD_BOUND);
    for (int i = 0; i < THREADS; i++)
        threads[i] = spawn(swap_at_random, WORD(i));
    for (int i = 0; i < THREADS; i++)
        join(threads[i]);
    over = true;
    join(auditor);
    int moved = 0;
    for (int i = 0; i < SLOTS; i++)
        moved += slots[i] != (uintptr_t)i;
    CHECK(sees_a_permutation() && conflicts > 0 && moved > SLOTS / 2);
}

static void a_conflict_writes_nothing(void)
{
    uintptr_t value;
    qt_proposal_t *proposal = qt_proposal_new();
    for (int round = 0; round < 2; round++) {
        OK(qt_proposal_read(proposal, &slots[0], &value));
        for (int i = 1; i < SLOTS; i++)
            OK(qt_proposal_write(proposal, &slots[i], 7));
        CHECK(qt_proposal_read(proposal, &slots[9], &value) == 0 && value == 7 && slots[9] == 0);
        qt_proposal_exchange(&slots[0], 1);
        CHECK(qt_proposal_commit(proposal) == (round ? 0 : EAGAIN));
        for (int i = 1; i < SLOTS; i++)
            CHECK(qt_proposal_load(&slots[i]) == (round ? 7 : 0));
    }
    qt_proposal_free(proposal);
}

static void reads_never_mix_two_moments(void)
{
    uintptr_t value;
    qt_proposal_t *proposal = qt_proposal_new();
    OK(qt_proposal_read(proposal, &slots[0], &value));
    qt_proposal_exchange(&slots[1], 5);
    CHECK(qt_proposal_read(proposal, &slots[1], &value) == 0 && value == 5);
    qt_proposal_exchange(&slots[0], 1);
    CHECK(qt_proposal_read(proposal, &slots[2], &value) == EAGAIN);
    CHECK(qt_proposal_write(proposal, &slots[3], 1) == EAGAIN);
    CHECK(qt_proposal_exchange(&slots[0], 0) == 1);
    CHECK(qt_proposal_commit(proposal) == EAGAIN);
    OK(qt_proposal_write(proposal, &slots[3], 1));
    qt_proposal_clear(proposal);
    CHECK(qt_proposal_commit(proposal) == 0 && slots[3] == 0);
    qt_proposal_free(proposal);
}

static void a_conflict_is_found_however_much_else_was_written(void)
{
    static uintptr_t other;
    qt_proposal_t *proposal = qt_proposal_new();
    uintptr_t value, *many = calloc(10000, sizeof *many);
    for (int writes = 1; writes <= 10000; writes *= 10) {
        for (int conflicts_too = 0; conflicts_too <= 1; conflicts_too++) {
            for (int i = 0; i < 10000; i++)
                OK(qt_proposal_read(proposal, &many[i], &value));
            qt_proposal_exchange(&many[7], many[7] + (uintptr_t)conflicts_too);
            for (int i = 0; i < writes; i++)
                qt_proposal_exchange(&other, (uintptr_t)i);
            CHECK(qt_proposal_commit(proposal) == (conflicts_too ? EAGAIN : 0));
        }
    }
    free(many);
    qt_proposal_free(proposal);
}

MAIN(TEST(swaps_keep_the_permutation, 4), TEST(a_conflict_writes_nothing, 0),
     TEST(reads_never_mix_two_moments, 0),
     TEST(a_conflict_is_found_however_much_else_was_written, 0))
