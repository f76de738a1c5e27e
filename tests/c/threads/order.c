/* The order of waiters, and a join that starts its thread itself. */
#include "threads/common.h"

#include "qt_stack.h"

enum { WAITERS = 300 };

static qt_sema_t sema;
static intptr_t served;

static void *note_when_served(void *index)
{
    if (qt_sema_wait(&sema, QT_FOREVER) == 0)
        served = NUMBER(index);
    return NULL;
}

/* Waiters come, are cancelled and are served at random, beside a model that searches. */
static void any_mix_of_priorities_is_served_in_order(void)
{
    qt_thread_t threads[WAITERS];
    int priorities[WAITERS];
    for (unsigned seed = 1; seed <= 6; seed++) {
        unsigned state = seed, kinds = 1u << seed;
        for (int count = 0, left = 0; count < WAITERS || left;) {
            int action = rand_r(&state) % 5, victim = count ? rand_r(&state) % count : 0;
            if (count < WAITERS && (action < 3 || !left)) {
                priorities[count] = (int)(rand_r(&state) % kinds - kinds / 2);
                threads[count] =
                    asleep(spawn_with(note_when_served, WORD(count), priorities[count], 0));
                count++, left++;
                continue;
            }
            if (action == 3 && threads[victim]) {
                OK(qt_thread_cancel(threads[victim]));
                join(threads[victim]);
            } else {
                victim = -1;
                for (int i = 0; i < count; i++)
                    if (threads[i] && (victim < 0 || priorities[i] > priorities[victim]))
                        victim = i;
                OK(qt_sema_post(&sema, 1));
                join(threads[victim]);
                CHECK(served == victim);
            }
            threads[victim] = 0;
            left--;
        }
    }
}

static void *identity(void *argument)
{
    return argument;
}

static void one_spare_stack_serves_one_thread_after_another(void)
{
    for (size_t size = QT_STACK_MIN; size <= 80 << 10; size += 19 << 10) {
        size_t before = qt_stack_stats().in_use;
        for (int i = 0; i < 20; i++) {
            qt_thread_t thread;
            OK(qt_thread_spawn(&thread, identity, WORD(i),
                               &(qt_thread_options_t){.stack_size = size}));
            CHECK(join(thread) == i);
        }
        CHECK(qt_stack_stats().in_use <= before + 1);
    }
}

static qt_thread_t joiner;
static char trail[8];

static void *leave_mark(void *letter)
{
    trail[strlen(trail)] = (char)NUMBER(letter);
    return letter;
}

static void *cancel_joiner(void *result)
{
    CHECK(state_of(joiner) == QT_THREAD_SLEEPING);
    OK(qt_thread_cancel(joiner) || qt_sema_wait(&sema, QT_FOREVER));
    return result;
}

static void *wait_and_exit(void *result)
{
    nap();
    qt_thread_exit(result);
}

static void a_thread_that_its_joiner_starts_is_like_any_other(void)
{
    joiner = qt_thread_self();
    join(spawn(identity, NULL)); /* which leaves a spare stack */
    qt_thread_t thread = spawn(wait_and_exit, WORD(5));
    CHECK(join(thread) == 5 && qt_thread_join(thread, NULL, QT_FOREVER) == ESRCH);

    qt_thread_t next = spawn(identity, WORD(6)); /* in the same record */
    CHECK(qt_thread_join(thread, NULL, QT_FOREVER) == ESRCH && join(next) == 6);

    thread = spawn_with(identity, NULL, 0, QT_THREAD_DETACHED);
    CHECK(qt_thread_join(thread, NULL, QT_FOREVER) == EINVAL);
    qt_thread_yield();

    qt_thread_t a = spawn(leave_mark, WORD('a')), b = spawn(leave_mark, WORD('b'));
    qt_thread_t c = spawn(leave_mark, WORD('c'));
    join(a);
    leave_mark(WORD('j'));
    join(b), join(c);
    CHECK(strcmp(trail, "abcj") == 0);

    thread = spawn(cancel_joiner, WORD(7));
    CHECK(qt_thread_join(thread, NULL, QT_FOREVER) == ECANCELED);
    OK(qt_sema_post(&sema, 1));
    nap(); /* a wait that the thread's end must leave alone */
    CHECK(join(thread) == 7);
}

static void an_os_thread_sleeps_for_as_long_as_it_asks(void)
{
    qt_time_t deadline = qt_time_after(30 * MILLISECOND);
    CHECK(qt_sema_wait(&sema, deadline) == ETIMEDOUT && qt_time_now() >= deadline);
}

MAIN(TEST(any_mix_of_priorities_is_served_in_order, 1),
     TEST(one_spare_stack_serves_one_thread_after_another, 1),
     TEST(a_thread_that_its_joiner_starts_is_like_any_other, 1),
     TEST(an_os_thread_sleeps_for_as_long_as_it_asks, 0))
