/* Races between blocking and waking, with exact accounts. ROUNDS in the environment scales them. */
#include "threads/common.h"

static long rounds(void)
{
    return atol(getenv("ROUNDS"));
}

static uint32_t next_random(uint32_t *state)
{
    *state = *state * 1664525 + 1013904223;
    return *state >> 16;
}

/* Often a deadline so near that the timer races with the partner. */
static qt_time_t some_deadline(uint32_t *state)
{
    uint32_t dice = next_random(state) % 64;
    return dice > 2 ? QT_FOREVER : qt_time_after(dice * 5000);
}

/* The last of each team is bound, so OS threads take part in every race. */
static void spawn_team(qt_thread_t *team, size_t count, qt_thread_function_t *function)
{
    for (size_t i = 0; i < count; i++)
        team[i] = spawn_with(function, WORD(i), 0, i + 1 == count ? QT_THREAD_BOUND : 0);
}

static intptr_t join_team(qt_thread_t *team, size_t count)
{
    intptr_t sum = 0;
    for (size_t i = 0; i < count; i++)
        sum += join(team[i]);
    return sum;
}

/* The waker spins on another worker until the sleeper announces itself, so the post lands before,
 * during and after the switch. A lost wake-up hangs, and a double one breaks the count. */

static qt_sema_t gate;
static _Atomic long announced, posted;

static void *sleeper(void *unused)
{
    for (long i = 1, last = rounds(); i <= last; i++) {
        announced = i;
        OK(qt_sema_wait(&gate, QT_FOREVER));
        CHECK(posted == i && announced == i);
    }
    return unused;
}

static void wakes_race_with_the_switch(void)
{
    uint32_t random = 1;
    qt_thread_t thread = spawn(sleeper, NULL);
    for (long i = 1, last = rounds(); i <= last; i++) {
        for (int spins = 0; announced != i; spins++)
            if (spins > 300)
                qt_thread_yield();
        for (volatile uint32_t delay = next_random(&random) % 64; delay; delay--)
            continue;
        posted = i;
        OK(qt_sema_post(&gate, 1));
    }
    join(thread);
    CHECK(qt_sema_value(&gate) == 0);
}

/* Every message arrives once, while timers, cancellations and selects compete for each waiter. */

enum { TEAM = 6, CHANNELS = 3 };
static qt_channel_t *channels[CHANNELS];
static _Atomic char *arrivals;

static int transfer(uint32_t *random, int send, void **value, size_t open)
{
    qt_time_t deadline = some_deadline(random);
    size_t chosen = next_random(random) % open;
    if (send && next_random(random) % 2)
        return qt_channel_send(channels[chosen], *value, deadline);
    if (!send && deadline != QT_FOREVER)
        return qt_channel_recv(channels[chosen], value, deadline);
    qt_channel_case_t cases[CHANNELS];
    for (size_t i = 0; i < open; i++)
        cases[i] = (qt_channel_case_t){channels[i], send, *value};
    int outcome = qt_channel_select(cases, open, &chosen, deadline);
    if (!outcome)
        *value = cases[chosen].value;
    return outcome;
}

static void *produce(void *index)
{
    uint32_t random = (uint32_t)NUMBER(index);
    for (long number = NUMBER(index), end = rounds(); number < end;) {
        void *value = WORD(number);
        int outcome = transfer(&random, 1, &value, CHANNELS);
        CHECK(outcome == 0 || outcome == ETIMEDOUT || outcome == ECANCELED);
        number += outcome ? 0 : TEAM;
    }
    return NULL;
}

static void *consume(void *index)
{
    uint32_t random = 100 + (uint32_t)NUMBER(index);
    void *value = NULL;
    intptr_t count = 0;
    for (int outcome; (outcome = transfer(&random, 0, &value, CHANNELS)) != EPIPE;) {
        if (!outcome) {
            CHECK(arrivals[NUMBER(value)]++ == 0);
            count++;
        }
    }
    return WORD(count);
}

static qt_thread_t producers[TEAM], consumers[TEAM];
static qt_event_t finished;

static void *harass(void *unused)
{
    for (uint32_t random = 7; qt_event_wait(&finished, qt_time_after(20000));) {
        for (int i = 0; i < 4; i++) {
            qt_thread_t *team = next_random(&random) % 2 ? producers : consumers;
            qt_thread_t victim = team[next_random(&random) % TEAM];
            qt_thread_stop(victim);
            qt_thread_yield();
            (next_random(&random) % 2 ? qt_thread_cancel : qt_thread_resume)(victim);
        }
    }
    return unused;
}

static void no_message_is_lost_or_doubled(void)
{
    arrivals = calloc((size_t)rounds(), 1);
    for (size_t i = 0; i < CHANNELS; i++)
        channels[i] = qt_channel_new(i / 2);
    spawn_team(producers, TEAM, produce);
    spawn_team(consumers, TEAM, consume);
    qt_thread_t harasser = spawn(harass, NULL);
    join_team(producers, TEAM);
    qt_event_set(&finished);
    join(harasser);
    while (qt_channel_length(channels[CHANNELS - 1]))
        nap();
    for (size_t i = 0; i < CHANNELS; i++)
        qt_channel_close(channels[i]);
    CHECK(join_team(consumers, TEAM) == rounds());
}

/* The counters are plain, so ThreadSanitizer checks the ordering that the locks give. */

static qt_mutex_t mutex;
static qt_cond_t changed;
static qt_rwlock_t rwlock;
static long under_mutex, left, right, turn;

static void *contend(void *index)
{
    uint32_t random = (uint32_t)NUMBER(index);
    intptr_t successes = 0;
    for (long i = rounds() / TEAM / 4; i > 0; i--) {
        if (qt_mutex_lock_until(&mutex, some_deadline(&random)) == 0) {
            long before = under_mutex;
            if (i % 8 == 0)
                qt_thread_yield();
            under_mutex = before + 1;
            successes++;
            OK(qt_mutex_unlock(&mutex));
        }
        bool writes = i % 4 == 0;
        if ((writes ? qt_rwlock_write : qt_rwlock_read)(&rwlock, some_deadline(&random)) == 0) {
            CHECK(left == right);
            if (writes) {
                left++;
                qt_thread_yield();
                right++;
                successes++;
            }
            OK(qt_rwlock_unlock(&rwlock));
        }
    }
    return WORD(successes);
}

static void *take_turns(void *index)
{
    uint32_t random = (uint32_t)NUMBER(index);
    OK(qt_mutex_lock(&mutex));
    for (long i = rounds() / TEAM / 16; i > 0; i--) {
        while (turn % TEAM != NUMBER(index))
            qt_cond_wait(&changed, &mutex, some_deadline(&random));
        turn++;
        qt_cond_broadcast(&changed);
    }
    OK(qt_mutex_unlock(&mutex));
    return NULL;
}

static void locks_exclude(void)
{
    qt_thread_t team[TEAM];
    spawn_team(team, TEAM, contend);
    intptr_t successes = join_team(team, TEAM);
    CHECK(successes == under_mutex + left && left == right && left > 0);
    spawn_team(team, TEAM, take_turns);
    join_team(team, TEAM);
    CHECK(turn == rounds() / TEAM / 16 * TEAM);
}

static void *count_leaves(void *leaves)
{
    if (NUMBER(leaves) <= 1)
        return leaves;
    qt_thread_t half = spawn(count_leaves, WORD(NUMBER(leaves) / 2));
    intptr_t rest = NUMBER(count_leaves(WORD(NUMBER(leaves) - NUMBER(leaves) / 2)));
    return WORD(rest + join(half));
}

static void spawns_and_joins_race(void)
{
    for (long i = rounds() / 1000; i > 0; i--)
        CHECK(count_leaves(WORD(200)) == WORD(200));
}

static void *nothing(void *argument)
{
    return argument;
}

static void workers_come_and_go_without_losing_work(void)
{
    uint32_t random = 3;
    OK(qt_threads_set_idle_time(20000));
    for (long i = rounds() / 500; i > 0; i--) {
        OK(qt_threads_set_concurrency(1 + next_random(&random) % 3));
        qt_thread_t a = spawn(nothing, WORD(i)), b = spawn(count_leaves, WORD(3));
        CHECK(join(a) == i && join(b) == 3);
        OK(qt_thread_sleep_until(qt_time_after(next_random(&random) % 150 * 1000)));
    }
}

/* The low 24 bits of a handle are the index of its record, and records are never freed. */

enum { SPAWNERS = 3 };
static pthread_barrier_t all_spawned;

static void *spawn_alongside_others(void *unused)
{
    qt_thread_t thread = spawn(nothing, NULL);
    pthread_barrier_wait(&all_spawned);
    CHECK((thread & 0xffffff) < 256 * SPAWNERS);
    join(thread);
    return unused;
}

static void os_threads_that_come_and_go_share_their_records(void)
{
    pthread_t spawners[SPAWNERS];
    OK(pthread_barrier_init(&all_spawned, NULL, SPAWNERS));
    for (int round = 0; round < 20; round++) {
        for (int i = 0; i < SPAWNERS; i++)
            OK(pthread_create(&spawners[i], NULL, spawn_alongside_others, NULL));
        for (int i = 0; i < SPAWNERS; i++)
            OK(pthread_join(spawners[i], NULL));
    }
}

/* Records travel from the workers where detached threads end back to those that spawn. */

static void *post_gate(void *unused)
{
    OK(qt_sema_post(&gate, 1));
    return unused;
}

static void *spawn_detached(void *unused)
{
    for (long i = rounds() / TEAM / 4; i > 0; i--) {
        OK(qt_sema_wait(&gate, QT_FOREVER));
        spawn_with(post_gate, NULL, 0, QT_THREAD_DETACHED);
    }
    return unused;
}

static void every_detached_thread_runs_once(void)
{
    qt_thread_t team[TEAM];
    OK(qt_sema_post(&gate, 100));
    spawn_team(team, TEAM, spawn_detached);
    join_team(team, TEAM);
    for (int i = 0; i < 100; i++)
        OK(qt_sema_wait(&gate, QT_FOREVER));
    CHECK(qt_sema_value(&gate) == 0);
}

MAIN(TEST(os_threads_that_come_and_go_share_their_records, 0),
     TEST(every_detached_thread_runs_once, 4), TEST(wakes_race_with_the_switch, 2),
     TEST(no_message_is_lost_or_doubled, 4), TEST(locks_exclude, 4), TEST(spawns_and_joins_race, 4),
     TEST(workers_come_and_go_without_losing_work, 0))
