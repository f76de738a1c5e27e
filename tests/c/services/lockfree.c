/* The non-blocking structures. */
#include "threads/common.h"

#include "qt_lockfree.h"

enum { SIDE = 4, EACH = 30000, CAPACITY = 16 };

static void on_os_threads(void *(*first)(void *), void *(*second)(void *))
{
    pthread_t threads[2 * SIDE];
    for (int i = 0; i < 2 * SIDE; i++)
        OK(pthread_create(&threads[i], NULL, i < SIDE ? first : second, WORD(i % SIDE)));
    for (int i = 0; i < 2 * SIDE; i++)
        OK(pthread_join(threads[i], NULL));
}

static qt_counter_t counter, places;
static _Atomic char times_seen[2 * SIDE * EACH];

static void *draw_tickets(void *unused)
{
    for (int i = 0; i < EACH; i++) {
        times_seen[qt_counter_add(&counter, 1)]++;
        if (qt_counter_add_within(&places, 1, 0, 2, NULL) == 0) {
            CHECK(qt_counter_get(&places) <= 2);
            OK(qt_counter_add_within(&places, -1, 0, 2, NULL));
        }
    }
    return unused;
}

static void counter_gives_each_value_once(void)
{
    on_os_threads(draw_tickets, draw_tickets);
    for (size_t i = 0; i < COUNT_OF(times_seen); i++)
        CHECK(times_seen[i] == 1);
    int64_t before = -1;
    CHECK(qt_counter_add_within(&places, -1, 0, 2, &before) == ERANGE && before == 0);
    CHECK(qt_counter_add_within(&counter, INT64_MAX, INT64_MIN, INT64_MAX, NULL) == ERANGE);
    CHECK(qt_counter_get(&counter) == 2 * SIDE * EACH);
}

static qt_lifo_t *stack;
static qt_fifo_t *queue;
static intptr_t payloads[SIDE * EACH]; /* plain memory, which a push must publish */

static void *produce(void *producer)
{
    for (intptr_t i = NUMBER(producer) * EACH; i < (NUMBER(producer) + 1) * EACH; i++) {
        payloads[i] = i;
        while (queue ? qt_fifo_push(queue, &payloads[i]) : qt_lifo_push(stack, &payloads[i]))
            sched_yield();
    }
    return NULL;
}

static void *consume(void *unused)
{
    intptr_t next[SIDE] = {0};
    for (int i = 0; i < EACH; i++) {
        void *value;
        while (queue ? qt_fifo_pop(queue, &value) : qt_lifo_pop(stack, &value))
            sched_yield();
        intptr_t item = *(intptr_t *)value;
        times_seen[item]++;
        CHECK(!queue || item >= next[item / EACH]);
        next[item / EACH] = item + 1;
    }
    return unused;
}

static void check_each_item_once(void)
{
    on_os_threads(produce, consume);
    for (int i = 0; i < SIDE * EACH; i++)
        CHECK(times_seen[i] == 1);
}

static void stack_gives_each_item_once(void)
{
    CHECK((stack = qt_lifo_new(CAPACITY)));
    check_each_item_once();
}

static void queue_gives_each_item_once_and_in_order(void)
{
    CHECK((queue = qt_fifo_new(CAPACITY)));
    check_each_item_once();
}

static void full_and_empty_are_errors(void)
{
    void *value;
    CHECK(!qt_lifo_new(0) && !qt_fifo_new(0));
    CHECK(!qt_lifo_new(QT_LOCKFREE_CAPACITY_MAX + 1) && !qt_fifo_new(SIZE_MAX));
    CHECK((stack = qt_lifo_new(3)) && (queue = qt_fifo_new(3)));
    for (int round = 0; round < 3; round++) {
        for (int i = 0; i < 3; i++)
            OK(qt_lifo_push(stack, WORD(i)) || qt_fifo_push(queue, WORD(i)));
        CHECK(qt_lifo_push(stack, NULL) == EAGAIN && qt_fifo_push(queue, NULL) == EAGAIN);
        for (int i = 0; i < 3; i++) {
            CHECK(qt_lifo_pop(stack, &value) == 0 && value == WORD(2 - i));
            CHECK(qt_fifo_pop(queue, &value) == 0 && value == WORD(i));
        }
        CHECK(qt_lifo_pop(stack, &value) == EAGAIN && qt_fifo_pop(queue, &value) == EAGAIN);
    }
    qt_lifo_free(stack);
    qt_fifo_free(queue);
}

static void jobs_come_in_order_and_once(void)
{
    qt_jobs_t jobs = {0};
    qt_job_t a = {0}, b = {0}, c = {0};
    OK(qt_jobs_post(&jobs, &a) || qt_jobs_post(&jobs, &b));
    CHECK(qt_jobs_post(&jobs, &a) == EALREADY && qt_jobs_take(&jobs) == &a);
    OK(qt_jobs_post(&jobs, &c) || qt_jobs_post(&jobs, &a));
    CHECK(qt_jobs_take(&jobs) == &b && qt_jobs_take(&jobs) == &c && qt_jobs_take(&jobs) == &a);
    CHECK(!qt_jobs_take(&jobs));
}

MAIN(TEST(counter_gives_each_value_once, 0), TEST(stack_gives_each_item_once, 0),
     TEST(queue_gives_each_item_once_and_in_order, 0), TEST(full_and_empty_are_errors, 0),
     TEST(jobs_come_in_order_and_once, 0))
