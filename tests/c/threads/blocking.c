/* Locks, channels, timers and descriptors, one behaviour at a time. */
#include "threads/common.h"

#include <fcntl.h>
#include <sys/socket.h>

static qt_mutex_t mutex;
static qt_cond_t cond;
static qt_sema_t sema;
static qt_rwlock_t rwlock;
static qt_event_t event;
static char trace[64];

static void note(void *letter)
{
    trace[strlen(trace)] = (char)NUMBER(letter);
}

static qt_time_t soon(void)
{
    return qt_time_after(MILLISECOND);
}

static void *take_mutex(void *letter)
{
    CHECK(qt_mutex_unlock(&mutex) == EPERM);
    OK(qt_mutex_lock(&mutex));
    note(letter);
    OK(qt_mutex_unlock(&mutex));
    return NULL;
}

static void a_mutex_serves_by_priority_then_arrival(void)
{
    OK(qt_mutex_lock(&mutex));
    CHECK(qt_mutex_lock(&mutex) == EDEADLK);
    qt_thread_t a = asleep(spawn(take_mutex, WORD('a'))), b = asleep(spawn(take_mutex, WORD('b')));
    qt_thread_t high = asleep(spawn_with(take_mutex, WORD('H'), 1, QT_THREAD_BOUND));
    OK(qt_thread_cancel(a)); /* which qt_mutex_lock ignores */
    OK(qt_mutex_unlock(&mutex));
    join(a), join(b), join(high);
    CHECK(strcmp(trace, "Hab") == 0 && qt_mutex_unlock(&mutex) == EPERM);
}

static void *time_out_everywhere(void *channel)
{
    void *value = NULL;
    size_t chosen;
    qt_mutex_t own = {0};
    qt_channel_case_t cases[] = {{channel, 0, NULL}, {channel, 1, NULL}};
    for (int waits = 0; waits < 2; waits++) {
#define EXPIRES(function, ...) CHECK(function(__VA_ARGS__, waits ? soon() : QT_NOWAIT) == ETIMEDOUT)
        EXPIRES(qt_mutex_lock_until, &mutex);
        EXPIRES(qt_sema_wait, &sema);
        EXPIRES(qt_event_wait, &event);
        EXPIRES(qt_rwlock_read, &rwlock);
        EXPIRES(qt_rwlock_write, &rwlock);
        EXPIRES(qt_channel_send, channel, value);
        EXPIRES(qt_channel_recv, channel, &value);
        EXPIRES(qt_channel_select, cases, 2, &chosen);
        EXPIRES(qt_channel_select, cases, 0, &chosen);
        OK(qt_mutex_lock(&own));
        EXPIRES(qt_cond_wait, &cond, &own);
        OK(qt_mutex_unlock(&own));
    }
    return NULL;
}

static void every_wait_can_time_out(void)
{
    qt_channel_t *channel = qt_channel_new(0);
    OK(qt_mutex_lock(&mutex));
    OK(qt_rwlock_write(&rwlock, QT_FOREVER));
    join(spawn(time_out_everywhere, channel));
    join(spawn_with(time_out_everywhere, channel, 0, QT_THREAD_BOUND));
    qt_channel_free(channel);
}

static void *await_cond(void *unused)
{
    OK(qt_mutex_lock(&mutex));
    int outcome = qt_cond_wait(&cond, &mutex, QT_FOREVER);
    OK(qt_mutex_unlock(&mutex));
    return unused ? NULL : WORD(outcome);
}

static void a_condition_wakes_one_or_all(void)
{
    qt_thread_t threads[4];
    CHECK(qt_cond_wait(&cond, &mutex, QT_FOREVER) == EPERM);
    for (int i = 0; i < 4; i++)
        threads[i] = asleep(spawn(await_cond, NULL));
    OK(qt_thread_cancel(threads[0]));
    qt_cond_signal(&cond);
    CHECK(join(threads[0]) == ECANCELED && join(threads[1]) == 0);
    CHECK(state_of(threads[2]) == QT_THREAD_SLEEPING);
    qt_cond_broadcast(&cond);
    CHECK(join(threads[2]) == 0 && join(threads[3]) == 0);
}

static void *take_sema(void *unused)
{
    OK(qt_sema_wait(&sema, QT_FOREVER));
    return unused;
}

static void a_semaphore_counts(void)
{
    qt_thread_t a = asleep(spawn(take_sema, NULL)), b = asleep(spawn(take_sema, NULL));
    OK(qt_sema_post(&sema, 5));
    join(a), join(b);
    CHECK(qt_sema_post(&sema, INT64_MAX) == EOVERFLOW && qt_sema_value(&sema) == 3);
}

static void *use_rwlock(void *letter)
{
    int outcome = (NUMBER(letter) == 'W' ? qt_rwlock_write : qt_rwlock_read)(&rwlock, QT_FOREVER);
    if (!outcome) {
        note(letter);
        qt_thread_yield();
        note(letter);
        OK(qt_rwlock_unlock(&rwlock));
    }
    return WORD(outcome);
}

static void readers_share_and_queue_behind_a_writer(void)
{
    CHECK(qt_rwlock_unlock(&rwlock) == EPERM);
    OK(qt_rwlock_read(&rwlock, QT_FOREVER));
    qt_thread_t writer = asleep(spawn(use_rwlock, WORD('W')));
    qt_thread_t a = asleep(spawn(use_rwlock, WORD('a'))), b = asleep(spawn(use_rwlock, WORD('b')));
    OK(qt_rwlock_unlock(&rwlock));
    join(writer), join(a), join(b);
    CHECK(strcmp(trace, "WWabab") == 0);

    OK(qt_rwlock_read(&rwlock, QT_FOREVER));
    writer = asleep(spawn(use_rwlock, WORD('W')));
    a = asleep(spawn(use_rwlock, WORD('a')));
    OK(qt_thread_cancel(writer));
    CHECK(join(writer) == ECANCELED && join(a) == 0);
}

static void *send_one(void *channel)
{
    return WORD(qt_channel_send(channel, WORD(3), QT_FOREVER));
}

static void *receive_one(void *channel)
{
    void *value;
    int outcome = qt_channel_recv(channel, &value, QT_FOREVER);
    return outcome ? WORD(-outcome) : value;
}

static void a_closed_channel_drains_first(void)
{
    qt_channel_t *channel = qt_channel_new(2), *empty = qt_channel_new(0);
    OK(qt_channel_send(channel, WORD(1), QT_NOWAIT));
    OK(qt_channel_send(channel, WORD(2), QT_NOWAIT));
    qt_thread_t third = asleep(spawn(send_one, channel)), late = asleep(spawn(send_one, channel));
    qt_thread_t receiver = asleep(spawn(receive_one, empty));
    CHECK(receive_one(channel) == WORD(1) && join(third) == 0 && qt_channel_length(channel) == 2);
    qt_channel_close(channel);
    qt_channel_close(empty);
    CHECK(join(late) == EPIPE && join(receiver) == -EPIPE && send_one(channel) == WORD(EPIPE));
    CHECK(receive_one(channel) == WORD(2) && receive_one(channel) == WORD(3));
    CHECK(receive_one(channel) == WORD(-EPIPE) && !qt_channel_new(SIZE_MAX));
    qt_channel_free(channel);
    qt_channel_free(empty);
}

static void *close_channel(void *channel)
{
    qt_channel_close(channel);
    return NULL;
}

static void select_does_exactly_one_case(void)
{
    enum { MANY = 20 };
    qt_channel_case_t cases[MANY + 1] = {0};
    size_t chosen, picks[MANY] = {0};
    for (int i = 0; i < MANY; i++)
        cases[i].channel = qt_channel_new(0);
    qt_thread_t sender = spawn(send_one, cases[13].channel);
    OK(qt_channel_select(cases, MANY + 1, &chosen, QT_FOREVER));
    CHECK(chosen == 13 && cases[13].value == WORD(3) && join(sender) == 0);

    cases[4] = (qt_channel_case_t){cases[4].channel, 1, WORD(9)};
    qt_thread_t receiver = spawn(receive_one, cases[4].channel);
    OK(qt_channel_select(cases, MANY, &chosen, QT_FOREVER));
    CHECK(chosen == 4 && join(receiver) == 9);

    qt_thread_t closer = spawn(close_channel, cases[7].channel);
    CHECK(qt_channel_select(cases, MANY, &chosen, QT_FOREVER) == EPIPE && chosen == 7);
    join(closer);
    for (int i = 0; i < MANY; i++)
        qt_channel_close(cases[i].channel);
    for (int i = 0; i < 2000; i++) {
        CHECK(qt_channel_select(cases, MANY, &chosen, QT_NOWAIT) == EPIPE);
        picks[chosen]++;
    }
    for (int i = 0; i < MANY; i++) {
        CHECK(picks[i] > 0);
        qt_channel_free(cases[i].channel);
    }
}

static void *sleep_until(void *deadline)
{
    int outcome = qt_thread_sleep_until(*(qt_time_t *)deadline);
    CHECK(outcome == ECANCELED || qt_time_now() >= *(qt_time_t *)deadline);
    return WORD(outcome);
}

static void timers_never_fire_early_and_can_be_removed(void)
{
    enum { MANY = 300 };
    qt_time_t deadlines[MANY];
    qt_thread_t threads[MANY];
    for (int i = 0; i < MANY; i++) {
        int64_t delay = i * 7919 % MANY * (MILLISECOND / 10);
        deadlines[i] = qt_time_after(i % 3 ? delay : delay + 3600000 * (int64_t)MILLISECOND);
        threads[i] = spawn(sleep_until, &deadlines[i]);
    }
    for (int i = 0; i < MANY; i++) {
        if (i % 3 == 0)
            OK(qt_thread_cancel(asleep(threads[i])));
        CHECK(join(threads[i]) == (i % 3 ? 0 : ECANCELED));
    }
}

static void *await_readable(void *fd)
{
    return WORD(qt_fd_wait((int)NUMBER(fd), QT_FD_READ, QT_FOREVER));
}

static void *await_writable(void *fd)
{
    return WORD(qt_fd_wait((int)NUMBER(fd), QT_FD_WRITE, QT_FOREVER));
}

static void a_reader_and_a_writer_share_a_descriptor(void)
{
    static char bytes[1 << 16];
    int pair[2], file = open("/dev/null", O_RDONLY);
    OK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, pair));
    while (write(pair[0], bytes, sizeof bytes) > 0)
        continue;
    CHECK(qt_fd_wait(pair[0], QT_FD_READ | QT_FD_WRITE, soon()) == ETIMEDOUT);
    qt_thread_t reader = asleep(spawn(await_readable, WORD(pair[0])));
    qt_thread_t writer = asleep(spawn_with(await_writable, WORD(pair[0]), 0, QT_THREAD_BOUND));
    CHECK(write(pair[1], "x", 1) == 1 && join(reader) == 0);
    CHECK(state_of(writer) == QT_THREAD_SLEEPING);
    while (read(pair[1], bytes, sizeof bytes) > 0)
        continue;
    CHECK(join(writer) == 0 && qt_fd_wait(pair[0], QT_FD_READ, QT_NOWAIT) == 0);
    CHECK(await_readable(WORD(file)) == 0 && qt_fd_wait(file, 8, QT_FOREVER) == EINVAL);
    CHECK(await_readable(WORD(-1)) == WORD(EBADF) && await_readable(WORD(1 << 30)) == WORD(EBADF));
}

static void closing_a_descriptor_wakes_its_waiters(void)
{
    int told[2], silent[2], reused[2];
    OK(pipe(told) | pipe(silent) | pipe(reused));
    qt_thread_t threads[] = {
        asleep(spawn(await_readable, WORD(told[0]))),
        asleep(spawn(await_readable, WORD(told[0]))),
        asleep(spawn(await_readable, WORD(silent[0]))),
        asleep(spawn(await_readable, WORD(reused[0]))),
    };
    OK(qt_fd_close(told[0]));
    OK(close(silent[0]));
    CHECK(dup2(told[1], reused[0]) == reused[0]);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        CHECK(join(threads[i]) == EBADF);
}

static void *yield_until_set(void *flag)
{
    while (!qt_event_is_set(flag))
        qt_thread_yield();
    return NULL;
}

static void yielding_starves_neither_timers_nor_descriptors(void)
{
    int ends[2];
    OK(pipe(ends));
    qt_thread_t a = spawn(yield_until_set, &event), b = spawn(yield_until_set, &event);
    qt_thread_t reader = asleep(spawn(await_readable, WORD(ends[0])));
    CHECK(write(ends[1], "x", 1) == 1 && join(reader) == 0);
    nap();
    qt_event_set(&event);
    join(a), join(b);
    qt_event_clear(&event);
    CHECK(!qt_event_is_set(&event));
}

MAIN(TEST(a_mutex_serves_by_priority_then_arrival, 2), TEST(every_wait_can_time_out, 0),
     TEST(a_condition_wakes_one_or_all, 1), TEST(a_semaphore_counts, 0),
     TEST(readers_share_and_queue_behind_a_writer, 1), TEST(a_closed_channel_drains_first, 2),
     TEST(select_does_exactly_one_case, 1), TEST(timers_never_fire_early_and_can_be_removed, 2),
     TEST(a_reader_and_a_writer_share_a_descriptor, 1),
     TEST(closing_a_descriptor_wakes_its_waiters, 1),
     TEST(yielding_starves_neither_timers_nor_descriptors, 1))
