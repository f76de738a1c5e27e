/* Starting, blocking and aborting: arguments, results, and where the helper runs. */
#include "check.h"

#include <string.h>

static storage_t storage;
static qt_t *main_sp, *thread_sp;
static int steps;

static void *twice(void *u)
{
    return (void *)((qt_word_t)u * 2);
}

static void *expect_thread_stack(qt_t *old, void *slot, void *value)
{
    CHECK(holds(&storage, __builtin_frame_address(0)));
    CHECK(!holds(&storage, old));
    CHECK(qt_is_parked(old));
    return save_sp(old, slot, value);
}

/* Scribbling on the dead thread's stack shows that an abort's helper is free to release it. */
static void *wipe(qt_t *old, void *a0, void *a1)
{
    CHECK(old == NULL && a0 == &storage);
    CHECK(!holds(&storage, __builtin_frame_address(0)));
    memset(a0, 0xff, sizeof storage);
    return a1;
}

static void converse(void *u, void *t, qt_userf_t *userf)
{
    CHECK(t == &steps && userf == twice);
    steps++;
    CHECK(QT_BLOCK(save_sp, &thread_sp, userf(u), main_sp) == (void *)7);
    steps++;
    CHECK(qt_blocki(save_sp, &thread_sp, (void *)8, main_sp) == (void *)9);
    steps++;
    QT_ABORT(wipe, &storage, (void *)10, main_sp);
}

static void test_values_pass_both_ways(void)
{
    qt_t *first = QT_ARGS(empty_sp(&storage), 21, &steps, twice, converse);
    CHECK(steps == 0 && qt_is_parked(first));
    CHECK(QT_BLOCKI(expect_thread_stack, &main_sp, NULL, first) == (void *)42);
    CHECK(steps == 1 && !qt_is_parked(first) && qt_is_parked(thread_sp));
    CHECK(qt_block(expect_thread_stack, &main_sp, (void *)7, thread_sp) == (void *)8);
    CHECK(QT_BLOCK(expect_thread_stack, &main_sp, (void *)9, thread_sp) == (void *)10);
    CHECK(steps == 3);
}

static void abort_by_function(void *u, void *t, qt_userf_t *userf)
{
    (void)t, (void)userf;
    qt_abort(wipe, &storage, u, main_sp);
}

static void test_abort_function_matches_the_macro(void)
{
    qt_t *sp = QT_ARGS(empty_sp(&storage), 5, 0, 0, abort_by_function);
    CHECK(QT_BLOCKI(save_sp, &main_sp, NULL, sp) == (void *)5);
}

static void test_args_writes_at_most_stkbase(void)
{
    memset(&storage, 0x5a, sizeof storage);
    qt_t *empty = QT_SP(storage.bytes + STACK_SIZE / 4, STACK_SIZE / 2);
    qt_t *sp = QT_ARGS(empty, 0, 0, 0, converse);
#ifdef QT_GROW_DOWN
    const char *low = (char *)empty - QT_STKBASE;
#else
    const char *low = (char *)empty;
#endif
    for (const char *byte = storage.bytes; holds(&storage, byte); byte++)
        CHECK(*byte == 0x5a || (byte >= low && byte < low + QT_STKBASE));
    CHECK((qt_word_t)sp % QT_STKALIGN == 0);
    qt_discard(sp);
    CHECK(!qt_is_parked(sp));
}

int main(void)
{
    CHECK(QT_STKROUNDUP(1) == QT_STKALIGN && QT_STKROUNDUP(QT_STKALIGN) == QT_STKALIGN);
    test_values_pass_both_ways();
    test_abort_function_matches_the_macro();
    test_args_writes_at_most_stkbase();
    return 0;
}
