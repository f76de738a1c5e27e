/* Threads on a shared stack. */
#include "check.h"
#include "qt_shared.h"

#include <errno.h>

#define WORD(pointer) ((qt_word_t)(pointer))
#define POINTER(word) ((void *)(qt_word_t)(word))

static qt_shared_t *shared, *other;

/* Yields at the bottom, with a pointer chain through its own frames that must survive. */
static NOINLINE qt_word_t descend(qt_word_t depth, volatile qt_word_t *above)
{
    volatile qt_word_t own[8] = {*above + 1};
    qt_word_t sent = depth ? descend(depth - 1, own) : WORD(qt_shared_yield(shared, POINTER(*own)));
    CHECK(own[0] == *above + 1 && own[7] == 0);
    return sent;
}

/* Goes as deep as it is told, until it is told 0. */
static void *dive(void *id)
{
    volatile qt_word_t top = WORD(id);
    for (qt_word_t depth = 1; depth;)
        depth = descend(depth, &top);
    return id;
}

static qt_word_t resume(qt_shared_thread_t *thread, qt_word_t value, int expected)
{
    void *result;
    CHECK(qt_shared_resume(thread, POINTER(value), &result) == expected);
    return WORD(result);
}

static void test_threads_keep_their_frames_at_any_depth(void)
{
    enum { COUNT = 20 };
    qt_shared_thread_t *threads[COUNT];
    for (qt_word_t i = 0; i < COUNT; i++) {
        threads[i] = qt_shared_thread_new(shared, dive, POINTER(i * 1000));
        CHECK(resume(threads[i], 0, QT_SHARED_PARKED) == i * 1000 + 2);
    }
    for (qt_word_t step = 0; step < 500; step++) {
        qt_word_t i = step * step / 7 % COUNT, depth = step * 37 % 90 + 1;
        CHECK(resume(threads[i], depth, QT_SHARED_PARKED) == i * 1000 + depth + 1);
    }
    for (qt_word_t i = 0; i < COUNT; i += 2) {
        CHECK(resume(threads[i], 0, QT_SHARED_ENDED) == i * 1000);
        CHECK(qt_shared_resume(threads[i], NULL, NULL) == -1 && errno == EINVAL);
    }
    resume(threads[5], 3, QT_SHARED_PARKED); /* so that one is freed while it is on the stack */
    for (int i = 0; i < COUNT; i++)
        qt_shared_thread_free(threads[i]);
}

static void test_parked_thread_keeps_only_its_live_bytes(void)
{
    qt_shared_thread_t *one = qt_shared_thread_new(shared, dive, NULL);
    qt_shared_thread_t *two = qt_shared_thread_new(shared, dive, NULL);
    resume(one, 0, QT_SHARED_PARKED);
    resume(one, 200, QT_SHARED_PARKED);
    CHECK(qt_shared_thread_saved(one) == 0);
    resume(two, 0, QT_SHARED_PARKED);
    size_t deep = qt_shared_thread_saved(one);
    CHECK(deep > 200 * 8 && deep <= qt_stack_high_water(qt_shared_stack(shared)));
    resume(one, 1, QT_SHARED_PARKED);
    resume(two, 1, QT_SHARED_PARKED);
    CHECK(qt_shared_thread_saved(one) < deep / 10);
    qt_shared_thread_free(one);
    qt_shared_thread_free(two);
}

static void *resume_others(void *sibling)
{
    CHECK(qt_shared_resume(sibling, NULL, NULL) == -1 && errno == EBUSY);
    qt_shared_thread_t *cousin = qt_shared_thread_new(shared, dive, POINTER(7));
    CHECK(resume(cousin, 0, QT_SHARED_PARKED) == 9);
    qt_shared_yield(other, NULL);
    CHECK(resume(cousin, 0, QT_SHARED_ENDED) == 7);
    qt_shared_thread_free(cousin);
    return NULL;
}

static void test_thread_can_resume_only_on_another_stack(void)
{
    other = qt_shared_new(STACK_SIZE);
    qt_shared_thread_t *sibling = qt_shared_thread_new(other, dive, NULL);
    qt_shared_thread_t *thread = qt_shared_thread_new(other, resume_others, sibling);
    resume(thread, 0, QT_SHARED_PARKED);
    resume(thread, 0, QT_SHARED_ENDED);
    qt_shared_thread_free(thread);
    qt_shared_thread_free(sibling);
    qt_shared_free(other);
}

int main(void)
{
    CHECK(!qt_shared_new(1) && errno == EINVAL);
    shared = qt_shared_new(4 * STACK_SIZE);
    test_threads_keep_their_frames_at_any_depth();
    test_parked_thread_keeps_only_its_live_bytes();
    test_thread_can_resume_only_on_another_stack();
    qt_shared_thread_free(NULL);
    qt_shared_free(shared);
    qt_shared_free(NULL);
    CHECK(qt_stack_stats().in_use == 0);
    return 0;
}
