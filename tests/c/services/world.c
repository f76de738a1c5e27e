/* Stopping the world. */
#include "threads/common.h"

#include "internal/tools.h"
#include "qt_runtime.h"

enum { MUTATORS = 6 };

static _Atomic bool over;
static volatile long progress[MUTATORS]; /* plain memory, which a stop makes safe to read */
static qt_sema_t ready;
static qt_event_t gate;

static void *mutate(void *index)
{
    for (long i = 0; !over; i++) {
        progress[NUMBER(index)]++; /* odd: it is between safepoints */
        progress[NUMBER(index)]++;
        NUMBER(index) % 3 == 2 ? nap() : i % 64 ? qt_safepoint() : qt_thread_yield();
    }
    return NULL;
}

static long all_progress(void)
{
    long sum = 0;
    for (int i = 0; i < MUTATORS; i++) {
        CHECK(progress[i] % 2 == 0);
        sum += progress[i];
    }
    return sum;
}

static int stoppers, stops;

static void *stop_often(void *unused)
{
    for (int i = 0; i < 25; i++) {
        OK(qt_world_stop(QT_FOREVER));
        CHECK(stoppers++ == 0);
        long before = all_progress();
        OK(qt_world_stop(QT_NOWAIT));
        nap();
        OK(qt_world_resume());
        qt_thread_yield();
        qt_safepoint();
        CHECK(all_progress() == before);
        stoppers--;
        stops++;
        OK(qt_world_resume());
    }
    return unused;
}

static void all_freeze_under_nested_and_competing_stops(void)
{
    qt_thread_t threads[MUTATORS], rivals[3];
    OK(qt_threads_set_concurrency(4));
    for (int i = 0; i < MUTATORS; i++)
        threads[i] = spawn_with(mutate, WORD(i), 0, i < 4 ? 0 : QT_THREAD_BOUND);
    for (int i = 0; i < 3; i++)
        rivals[i] = spawn_with(stop_often, NULL, 0, i ? 0 : QT_THREAD_BOUND);
    stop_often(NULL);
    for (int i = 0; i < 3; i++)
        join(rivals[i]);
    over = true;
    for (int i = 0; i < MUTATORS; i++)
        join(threads[i]);
    CHECK(stops == 100 && all_progress() > 0 && qt_world_resume() == EPERM);
}

static int ends[2];
static _Atomic int stage;

static void *read_in_region(void *unused)
{
    char byte;
    OK(qt_world_enter_region() || qt_world_enter_region());
    OK(qt_sema_post(&ready, 1));
    CHECK(read(ends[0], &byte, 1) == 1);
    OK(qt_world_leave_region());
    stage = 1;
    OK(qt_world_leave_region());
    stage = 2;
    return unused;
}

static void a_reader_neither_delays_a_stop_nor_escapes_it(void)
{
    OK(pipe(ends));
    for (unsigned flags = 0; flags <= QT_THREAD_BOUND; flags++) {
        stage = 0;
        qt_thread_t reader = spawn_with(read_in_region, NULL, 0, flags);
        OK(qt_sema_wait(&ready, QT_FOREVER));
        OK(qt_world_stop(QT_FOREVER));
        CHECK(write(ends[1], "", 1) == 1);
        for (int naps = 0; naps<50; naps += stage> 0)
            nap();
        CHECK(stage == 1);
        OK(qt_world_resume());
        join(reader);
    }
}

static void *run_without_safepoints(void *unused)
{
    for (stage = 1; !over;)
        continue;
    return unused;
}

static void a_stop_that_times_out_leaves_the_world_running(void)
{
    qt_thread_t thread = spawn(run_without_safepoints, NULL);
    while (!stage)
        nap();
    CHECK(qt_world_stop(qt_time_after(MILLISECOND)) == ETIMEDOUT);
    CHECK(qt_world_resume() == EPERM);
    over = true;
    join(thread);
}

static void *note_start(void *unused)
{
    stage++;
    return unused;
}

static void new_threads_wait_and_the_pool_does_not_grow(void)
{
    qt_thread_t threads[8];
    OK(qt_threads_set_concurrency(1));
    OK(qt_world_stop(QT_FOREVER));
    for (int i = 0; i < 8; i++)
        threads[i] = spawn_with(note_start, NULL, 0, i ? 0 : QT_THREAD_BOUND);
    OK(qt_thread_sleep_until(qt_time_after(50 * MILLISECOND)));
    CHECK(stage == 0 && qt_threads_stats().workers == 1);
    OK(qt_world_resume());
    for (int i = 0; i < 8; i++)
        join(threads[i]);
}

/* Roots. Each thread keeps five secrets wherever the compiler likes, which is in registers. */

enum { PARKED, AT_SAFEPOINT, IN_REGION, STOPPING, WAYS, SECRETS = 5 };

static volatile uintptr_t salt = 0x5ec2e7;
#define SECRET(way, number) (salt * 31 + (uintptr_t)(way)*SECRETS + (number))

static qt_thread_t keepers[2 * WAYS], unstarted;
static unsigned found[2 * WAYS], visits;

QT_UNSANITIZED static unsigned search(void *const *from, void *const *to, int way)
{
    unsigned secrets = 0;
    for (void *const volatile *word = from; word < to; word++) {
        uintptr_t number = (uintptr_t)*word - SECRET(way, 0);
        secrets |= number < SECRETS ? 1u << number : 0;
    }
    return secrets;
}

static void visit(const qt_world_stack_t *stack, void *argument)
{
    CHECK(argument == &visits);
    visits++;
    CHECK((size_t)((char *)stack->high - (char *)stack->low) < 16384);
    if (stack->thread == unstarted)
        CHECK(stack->low == stack->high && stack->words[0] == &unstarted);
    for (int i = 0; i < 2 * WAYS; i++)
        if (stack->thread == keepers[i])
            found[i] = search(stack->low, stack->high, i) |
                       search(stack->words, stack->words + stack->word_count, i);
}

NOINLINE static void scribble(void)
{
    volatile char junk[2048];
    for (size_t i = 0; i < sizeof junk; i++)
        junk[i] = 0;
}

static void *keep_secrets(void *way)
{
    uintptr_t a = SECRET(way, 0), b = a + 1, c = a + 2, d = a + 3, e = a + 4;
    __asm__ __volatile__("" : "+r"(a), "+r"(b), "+r"(c), "+r"(d), "+r"(e));
    switch (NUMBER(way) % WAYS) {
    case PARKED:
        OK(qt_sema_post(&ready, 1) || qt_event_wait(&gate, QT_FOREVER));
        break;
    case AT_SAFEPOINT:
        OK(qt_sema_post(&ready, 1));
        while (!over)
            qt_safepoint();
        break;
    case IN_REGION:
        OK(qt_world_enter_region());
        scribble();
        OK(qt_sema_post(&ready, 1) || qt_event_wait(&gate, QT_FOREVER));
        OK(qt_world_leave_region());
        break;
    case STOPPING:
        OK(qt_world_stop(QT_FOREVER));
        scribble();
        keepers[NUMBER(way)] = qt_thread_self();
        OK(qt_world_each_stack(visit, &visits));
        OK(qt_world_resume());
    }
    __asm__ __volatile__("" : : "r"(a), "r"(b), "r"(c), "r"(d), "r"(e));
    return NULL;
}

static void every_live_value_is_in_what_is_listed(void)
{
    OK(qt_threads_set_concurrency(4));
    unstarted = spawn_with(note_start, &unstarted, 0, QT_THREAD_SUSPENDED);
    for (int i = 0; i < 2 * WAYS; i++) {
        if (i % WAYS != STOPPING) {
            keepers[i] = spawn_with(keep_secrets, WORD(i), 0, i < WAYS ? 0 : QT_THREAD_BOUND);
            OK(qt_sema_wait(&ready, QT_FOREVER));
        }
    }
    join(spawn(keep_secrets, WORD(STOPPING)));
    join(spawn_with(keep_secrets, WORD(WAYS + STOPPING), 0, QT_THREAD_BOUND));
    CHECK(visits == 2 * 8);
    for (int i = 0; i < 2 * WAYS; i++)
        CHECK(found[i] == (1 << SECRETS) - 1);
    over = true;
    qt_event_set(&gate);
    for (int i = 0; i < 2 * WAYS; i++)
        if (i % WAYS != STOPPING)
            join(keepers[i]);
}

static void *poll_in_region(void *unused)
{
    OK(qt_world_enter_region() || qt_sema_post(&ready, 1));
    while (!qt_thread_cancelled())
        usleep(100);
    OK(qt_world_leave_region());
    CHECK(qt_thread_sleep_until(QT_FOREVER) == ECANCELED);
    return unused;
}

static void a_cancellation_shows_in_a_region_and_ends_the_next_wait(void)
{
    qt_thread_t thread = spawn(poll_in_region, NULL);
    OK(qt_sema_wait(&ready, QT_FOREVER) || qt_thread_cancel(thread));
    join(thread);
}

static qt_key_t key;

static void count_destruction(void *value)
{
    (void)value;
    stage++;
}

static void *end_unbalanced(void *how)
{
    if (stage % 3)
        OK(qt_key_set(key, &key));
    OK(NUMBER(how) % 2 ? qt_world_enter_region() : qt_world_stop(QT_FOREVER));
    OK(qt_key_set(key, &key));
    if (NUMBER(how) / 2)
        qt_thread_exit(how);
    return how;
}

static void misuse_is_an_error_or_is_made_good(void)
{
    CHECK(qt_world_resume() == EPERM && qt_world_leave_region() == EPERM);
    CHECK(qt_world_each_stack(visit, NULL) == EPERM);
    OK(qt_key_create(&key, count_destruction));
    for (int i = 0; i < 8; i++)
        CHECK(join(spawn_with(end_unbalanced, WORD(i % 4), 0, i / 4 * QT_THREAD_BOUND)) == i % 4);
    CHECK(stage == 8);
    OK(qt_world_stop(QT_FOREVER) || qt_world_resume());
}

static void *only_yield(void *unused)
{
    for (stage++; !over;)
        qt_thread_yield();
    return unused;
}

static void a_worker_that_only_switches_is_stopped_too(void)
{
    OK(qt_threads_set_concurrency(1));
    qt_thread_t threads[] = {spawn(only_yield, NULL), spawn(only_yield, NULL)};
    while (stage < 2)
        nap();
    OK(qt_world_stop(qt_time_after(20000LL * MILLISECOND)) || qt_world_resume());
    over = true;
    join(threads[0]), join(threads[1]);
}

/* Words that only the library holds. Each secret is made by a thread that has ended or gone on. */

enum { RECEIVED, SELECTED, WIDELY_SELECTED, JOINED, CALLED, SPECIFIC, HOLDS };

static qt_channel_t *channel;

static void *make_secret(void *hold)
{
    OK(qt_event_wait(&gate, QT_FOREVER));
    if (NUMBER(hold) < JOINED)
        OK(qt_channel_send(channel, (void *)SECRET(hold, 0), QT_FOREVER));
    return NUMBER(hold) < JOINED ? NULL : (void *)SECRET(hold, 0);
}

NOINLINE static void keep_as_data(void *hold)
{
    OK(qt_key_set(key, (void *)SECRET(hold, 0)));
}

static void *be_given_a_secret(void *hold)
{
    qt_channel_case_t cases[9] = {{.channel = channel}};
    size_t chosen;
    void *value = NULL;
    if (NUMBER(hold) == SPECIFIC)
        keep_as_data(hold), scribble();
    OK(NUMBER(hold) == RECEIVED && qt_channel_recv(channel, &value, QT_FOREVER));
    OK(NUMBER(hold) == SELECTED && qt_channel_select(cases, 1, &chosen, QT_FOREVER));
    OK(NUMBER(hold) == WIDELY_SELECTED && qt_channel_select(cases, 9, &chosen, QT_FOREVER));
    OK(NUMBER(hold) == JOINED && qt_thread_join(spawn(make_secret, hold), &value, QT_FOREVER));
    OK(NUMBER(hold) == CALLED && qt_worker_call(0, make_secret, hold, &value, QT_FOREVER));
    OK(NUMBER(hold) == SPECIFIC && qt_event_wait(&gate, QT_FOREVER));
    return value ? value : cases[0].value ? cases[0].value : qt_key_get(key);
}

static void search_words(const qt_world_stack_t *stack, void *hold)
{
    found[0] |= search(stack->words, stack->words + stack->word_count, (int)NUMBER(hold));
}

static void what_the_library_holds_for_a_thread_is_listed(void)
{
    OK(qt_threads_set_concurrency(1) || qt_key_create(&key, NULL));
    channel = qt_channel_new(0);
    for (int hold = 0; hold < HOLDS; hold++) {
        qt_thread_t thread = asleep(spawn(be_given_a_secret, WORD(hold)));
        OK(qt_thread_stop(thread));
        qt_event_set(&gate);
        if (hold < JOINED)
            join(spawn(make_secret, WORD(hold)));
        while (qt_threads_stats().idle < qt_threads_stats().workers)
            nap();
        found[0] = 0;
        OK(qt_world_stop(QT_FOREVER) || qt_world_each_stack(search_words, WORD(hold)));
        OK(qt_world_resume() || qt_thread_resume(thread));
        CHECK(found[0] == 1 && join(thread) == (intptr_t)SECRET(hold, 0));
        qt_event_clear(&gate);
    }
    qt_channel_free(channel);
}

MAIN(TEST(all_freeze_under_nested_and_competing_stops, 0),
     TEST(a_reader_neither_delays_a_stop_nor_escapes_it, 0),
     TEST(a_stop_that_times_out_leaves_the_world_running, 0),
     TEST(new_threads_wait_and_the_pool_does_not_grow, 0),
     TEST(every_live_value_is_in_what_is_listed, 0),
     TEST(a_cancellation_shows_in_a_region_and_ends_the_next_wait, 0),
     TEST(misuse_is_an_error_or_is_made_good, 2),
     TEST(a_worker_that_only_switches_is_stopped_too, 0),
     TEST(what_the_library_holds_for_a_thread_is_listed, 0))
