/* Per-thread signal masks. */
#include "threads/common.h"

#include "qt_pshared.h"
#include "qt_runtime.h"
#include "qt_signals.h"

#include <signal.h>

#define USR1 QT_SIGNAL_BIT(SIGUSR1)

static qt_sema_t handled, gate;
static _Atomic qt_thread_t handled_by;
static _Atomic int handlings;

/* ThreadSanitizer holds a signal back until its OS thread calls the C library, and the main thread
 * is in a bare futex wait. So there it goes to one that raises it. */
static void *raise_usr1(void *unused)
{
    sigset_t none;
    OK(sigemptyset(&none) || pthread_sigmask(SIG_SETMASK, &none, NULL) || raise(SIGUSR1));
    return unused;
}

static int signal_process(void)
{
    extern void __tsan_init(void) __attribute__((weak));
    pthread_t thread;
    if (!__tsan_init)
        return kill(getpid(), SIGUSR1);
    return pthread_create(&thread, NULL, raise_usr1, NULL) || pthread_join(thread, NULL);
}

static void note(int number)
{
    CHECK(number == SIGUSR1);
    handled_by = qt_thread_self();
    handlings++;
    OK(qt_sema_post(&handled, 1));
}

static void *sleep_with(void *unmasked)
{
    OK(qt_signal_unmask(unmasked ? USR1 : 0, NULL));
    return WORD(qt_sema_wait(&gate, QT_FOREVER));
}

static void check_sleeper(unsigned flags)
{
    OK(qt_signal_handle(SIGUSR1, note));
    qt_thread_t deaf = asleep(spawn_with(sleep_with, NULL, 0, flags));
    qt_thread_t hearing = asleep(spawn_with(sleep_with, WORD(1), 0, flags));
    for (int i = 1; i <= 100; i++) {
        OK(i % 2 ? signal_process() : qt_signal_send(hearing, SIGUSR1));
        OK(qt_sema_wait(&handled, QT_FOREVER));
        CHECK(handled_by == hearing && handlings == i);
    }
    asleep(hearing);
    OK(qt_sema_post(&gate, 2));
    CHECK(join(deaf) == 0 && join(hearing) == 0 && qt_sema_value(&gate) == 0);
}

static void a_sleeper_handles_it_and_sleeps_on(void)
{
    check_sleeper(0);
}

static void a_bound_sleeper_does_too(void)
{
    check_sleeper(QT_THREAD_BOUND);
}

static void masked_everywhere_it_stays_pending(void)
{
    qt_signal_set_t before;
    OK(qt_signal_handle(SIGUSR1, note));
    OK(signal_process());
    while (!(qt_signal_pending() & USR1))
        nap();
    nap();
    CHECK(handlings == 0);
    OK(qt_signal_unmask(USR1, &before));
    CHECK(before == QT_SIGNAL_ALL && handlings == 1 && handled_by == qt_thread_self());
    CHECK(!qt_signal_pending());
    OK(qt_signal_mask(USR1, &before));
    CHECK(before == ~USR1);
}

static void *unmask_later(void *unused)
{
    OK(qt_sema_wait(&gate, QT_FOREVER));
    CHECK(handlings == 0 && qt_signal_pending() == USR1);
    OK(qt_signal_unmask(USR1, NULL));
    CHECK(handlings == 1 && handled_by == qt_thread_self());
    return unused;
}

static void one_sent_to_a_thread_waits_for_that_thread(void)
{
    OK(qt_signal_handle(SIGUSR1, note));
    OK(qt_signal_unmask(USR1, NULL));
    qt_thread_t thread = spawn(unmask_later, NULL);
    OK(qt_signal_send(thread, SIGUSR1) || qt_signal_send(thread, SIGUSR1));
    nap();
    OK(qt_sema_post(&gate, 1));
    join(thread);
}

static void *look_for_pending(void *unused)
{
    (void)unused;
    return WORD(qt_signal_pending());
}

static void a_new_thread_has_nothing_of_its_records_last_user(void)
{
    OK(qt_signal_handle(SIGUSR1, note));
    for (int i = 0; i < 10; i++) {
        qt_thread_t thread = spawn(look_for_pending, NULL);
        if (i % 2)
            OK(qt_signal_send(thread, SIGUSR1));
        CHECK(join(thread) == (i % 2 ? (intptr_t)USR1 : 0));
    }
}

static void *run_until_handled(void *yields)
{
    OK(qt_signal_unmask(USR1, NULL));
    OK(qt_sema_post(&gate, 1));
    while (handled_by != qt_thread_self())
        yields ? qt_thread_yield() : qt_safepoint();
    return NULL;
}

static void a_running_thread_handles_it_at_a_safepoint_or_yield(void)
{
    OK(qt_signal_handle(SIGUSR1, note));
    for (int i = 0; i < 4; i++) {
        qt_thread_t thread = spawn_with(run_until_handled, WORD(i % 2), 0, i / 2 * QT_THREAD_BOUND);
        OK(qt_sema_wait(&gate, QT_FOREVER));
        OK(signal_process());
        join(thread);
    }
    CHECK(handlings == 4);
}

static qt_key_t key;
static qt_channel_t *channel;
static qt_sema_t answered;
enum { ROUNDS = 5000 };

/* The receiver's data is plain memory: it and its handler never run at once. */
static void touch_data(int number)
{
    (void)number;
    ++*(long *)qt_key_get(key);
    errno = EIO;
    if (++handlings % 100 == 0)
        nap();
    OK(qt_sema_post(&answered, 1));
}

static void *receive_all(void *unused)
{
    long data = 0;
    void *value;
    OK(qt_key_set(key, &data));
    OK(qt_signal_unmask(USR1, NULL));
    errno = 0;
    for (intptr_t expected = 0; qt_channel_recv(channel, &value, QT_FOREVER) == 0; data++)
        CHECK(NUMBER(value) == expected++ && errno == 0);
    OK(qt_signal_mask(USR1, NULL));
    CHECK(data == 2 * ROUNDS);
    return unused;
}

static void *send_all(void *unused)
{
    for (int i = 0; i < ROUNDS; i++)
        OK(qt_channel_send(channel, WORD(i), QT_FOREVER));
    return unused;
}

static void signals_racing_with_wakers_lose_nothing(void)
{
    OK(qt_signal_handle(SIGUSR1, touch_data) || qt_key_create(&key, NULL));
    for (unsigned flags = 0; flags <= QT_THREAD_BOUND; flags++) {
        channel = qt_channel_new(0);
        qt_thread_t receiver = spawn_with(receive_all, NULL, 0, flags);
        qt_thread_t sender = spawn_with(send_all, NULL, 0, QT_THREAD_BOUND);
        for (int i = 0; i < ROUNDS; i++)
            OK(qt_signal_send(receiver, SIGUSR1) || qt_sema_wait(&answered, QT_FOREVER));
        join(sender);
        qt_channel_close(channel);
        join(receiver);
        qt_channel_free(channel);
    }
}

static void post_from_real_handler(int number)
{
    (void)number;
    OK(qt_signal_post(&gate));
}

static void a_real_handler_can_post_a_semaphore(void)
{
    CHECK(qt_signal_post(&gate) == ENXIO);
    signal(SIGUSR2, post_from_real_handler);
    qt_thread_t thread = asleep(spawn(sleep_with, NULL));
    for (int i = 0; i < 1001; i++)
        OK(raise(SIGUSR2));
    CHECK(join(thread) == 0);
    for (int i = 0; i < 1000; i++)
        OK(qt_sema_wait(&gate, QT_FOREVER));
    CHECK(qt_sema_value(&gate) == 0);
}

static void post_gate(int number)
{
    (void)number;
    OK(qt_sema_post(&gate, 1));
}

static void waiting_for_a_signal_is_no_deadlock(void)
{
    void *result;
    OK(qt_signal_handle(SIGALRM, post_gate) || qt_signal_handle(SIGUSR1, post_gate));
    timer_t timer;
    OK(timer_create(CLOCK_MONOTONIC,
                    &(struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1},
                    &timer));
    OK(timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 100 * MILLISECOND}, NULL));
    CHECK(qt_threads_run(sleep_with, WORD(1), &result) == 0 && result == 0);
}

static void stop_and_forget(int number)
{
    OK(qt_world_enter_region() || qt_world_stop(QT_FOREVER));
    note(number);
}

static void a_handler_that_leaves_the_world_stopped_is_put_right(void)
{
    OK(qt_signal_handle(SIGUSR1, stop_and_forget));
    qt_thread_t thread = asleep(spawn(sleep_with, WORD(1)));
    OK(qt_signal_send(thread, SIGUSR1) || qt_sema_wait(&handled, QT_FOREVER));
    OK(qt_sema_post(&gate, 1));
    CHECK(join(thread) == 0);
}

static void misuse_is_an_error(void)
{
    int refused[] = {-1, 0, 65, SIGKILL, SIGSTOP, SIGSEGV};
    for (size_t i = 0; i < COUNT_OF(refused); i++)
        CHECK(qt_signal_handle(refused[i], note) == EINVAL);
    CHECK(qt_signal_unmask(USR1, NULL) == EPERM);
    qt_thread_t thread = spawn(look_for_pending, NULL);
    CHECK(qt_signal_send(thread, SIGUSR1) == EINVAL);
    join(thread);
    signal(SIGUSR1, SIG_IGN);
    OK(qt_signal_handle(SIGUSR1, note));
    CHECK(qt_signal_send(thread, SIGUSR1) == ESRCH);
    OK(qt_signal_handle(SIGUSR1, NULL));
    CHECK(signal(SIGUSR1, SIG_DFL) == SIG_IGN);
}

/* A handler and the wait that it interrupts. */

static qt_mutex_t mutex;
static qt_helping_mutex_t helping;
static qt_rwlock_t rwlock;
static qt_cond_t cond;
static qt_event_t event;
static qt_pshared_sema_t shared;
static qt_thread_t awaited;
static int ends[2], way;
static _Atomic int stage;

enum {
    MUTEX,
    HELPING,
    RWLOCK,
    SEMA,
    COND,
    EVENT,
    SEND,
    RECV,
    SELECT,
    JOIN,
    DESCRIPTOR,
    SHARED,
    WAYS
};

static void *identity(void *argument)
{
    return argument;
}

static void take_the_lock(void)
{
    if (way == MUTEX)
        OK(qt_mutex_lock(&mutex) || qt_mutex_unlock(&mutex));
    else if (way == HELPING)
        OK(qt_helping_mutex_lock(&helping, QT_FOREVER) || qt_helping_mutex_unlock(&helping));
    else if (way == RWLOCK)
        OK(qt_rwlock_write(&rwlock, QT_FOREVER) || qt_rwlock_unlock(&rwlock));
}

static void linger(int number)
{
    note(number);
    take_the_lock();
    OK(qt_sema_wait(&answered, QT_FOREVER));
}

static void *wait_that_way(void *unused)
{
    void *value = WORD(9);
    size_t chosen;
    qt_channel_case_t one = {.channel = channel};
    OK(qt_signal_unmask(USR1, NULL));
    take_the_lock();
    if (way == COND)
        OK(qt_mutex_lock(&mutex) || qt_cond_wait(&cond, &mutex, QT_FOREVER) ||
           qt_mutex_unlock(&mutex));
    OK(way == SEMA && qt_sema_wait(&gate, QT_FOREVER));
    OK(way == EVENT && qt_event_wait(&event, QT_FOREVER));
    OK(way == SEND && qt_channel_send(channel, value, QT_FOREVER));
    OK(way == RECV && qt_channel_recv(channel, &value, QT_FOREVER));
    OK(way == SELECT && (qt_channel_select(&one, 1, &chosen, QT_FOREVER) || one.value != value));
    OK(way == JOIN && qt_thread_join(awaited, &value, QT_FOREVER));
    OK(way == DESCRIPTOR && qt_fd_wait(ends[0], QT_FD_READ, QT_FOREVER));
    OK(way == SHARED && qt_pshared_sema_wait(&shared, QT_FOREVER));
    CHECK(value == WORD(9) && stage == 1);
    return unused;
}

static void hold_it_up(void)
{
    OK(way == MUTEX && qt_mutex_lock(&mutex));
    OK(way == HELPING && qt_helping_mutex_lock(&helping, QT_FOREVER));
    OK(way == RWLOCK && qt_rwlock_read(&rwlock, QT_FOREVER));
    OK(way == JOIN && !(awaited = spawn_with(identity, WORD(9), 0, QT_THREAD_SUSPENDED)));
    OK(way == DESCRIPTOR && pipe(ends));
}

static void let_it_go(void)
{
    stage = 1;
    if (way == COND)
        qt_cond_signal(&cond);
    if (way == EVENT)
        qt_event_set(&event), qt_event_clear(&event);
    OK(way == MUTEX && qt_mutex_unlock(&mutex));
    OK(way == HELPING && qt_helping_mutex_unlock(&helping));
    OK(way == RWLOCK && qt_rwlock_unlock(&rwlock));
    OK(way == SEMA && qt_sema_post(&gate, 1));
    OK(way == JOIN && qt_thread_resume(awaited));
    OK(way == DESCRIPTOR && write(ends[1], "", 1) != 1);
    OK(way == SHARED && qt_pshared_sema_post(&shared, 1));
}

/* What it waits for comes during the handler, which may want the same lock, or after it. */
static void every_wait_outlasts_a_handler(void)
{
    OK(qt_signal_handle(SIGUSR1, linger));
    channel = qt_channel_new(0);
    for (int i = 0; i < 4 * WAYS; i++) {
        bool during = i % 2 || i / 4 <= RWLOCK;
        way = i / 4, stage = 0;
        hold_it_up();
        qt_thread_t thread =
            asleep(spawn_with(wait_that_way, NULL, 0, i / 2 % 2 * QT_THREAD_BOUND));
        OK(qt_signal_send(thread, SIGUSR1) || qt_sema_wait(&handled, QT_FOREVER));
        asleep(thread);
        if (during)
            let_it_go();
        OK(qt_sema_post(&answered, 1));
        if (!during)
            asleep(thread), let_it_go();
        OK(way == SEND && qt_channel_recv(channel, NULL, QT_FOREVER));
        OK((way == RECV || way == SELECT) && qt_channel_send(channel, WORD(9), QT_FOREVER));
        join(thread);
    }
    qt_channel_free(channel);
}

static void *wait_for_the_pipe(void *unused)
{
    (void)unused;
    OK(qt_signal_unmask(USR1, NULL));
    return WORD(qt_fd_wait(ends[0], QT_FD_READ, QT_FOREVER));
}

static void a_descriptor_that_is_closed_during_a_handler_ends_its_wait(void)
{
    way = DESCRIPTOR;
    OK(qt_signal_handle(SIGUSR1, linger));
    for (int plainly = 0; plainly <= 1; plainly++) {
        int others[2];
        OK(pipe(ends) || pipe(others) || write(others[1], "", 1) != 1);
        qt_thread_t thread = asleep(spawn(wait_for_the_pipe, NULL));
        OK(qt_signal_send(thread, SIGUSR1) || qt_sema_wait(&handled, QT_FOREVER));
        OK((plainly ? close : qt_fd_close)(ends[0]) || dup2(others[0], ends[0]) < 0);
        OK(qt_sema_post(&answered, 1));
        CHECK(join(thread) == EBADF);
    }
}

static void a_cancellation_is_for_the_thread_and_not_its_handler(void)
{
    way = SEMA;
    OK(qt_signal_handle(SIGUSR1, linger));
    qt_thread_t thread = asleep(spawn(sleep_with, WORD(1)));
    OK(qt_signal_send(thread, SIGUSR1) || qt_sema_wait(&handled, QT_FOREVER));
    OK(qt_thread_cancel(asleep(thread)) || qt_sema_post(&answered, 1));
    CHECK(join(thread) == ECANCELED);
}

/* The first choice of a listener may be a bad one. */

enum { IN_REGION, BUSY, MASKING, STOPPED, EXCUSES };

static void *fail_to_take_it(void *excuse)
{
    OK(qt_signal_unmask(USR1, NULL));
    OK(NUMBER(excuse) == IN_REGION && qt_world_enter_region());
    for (stage = 1; stage == 1 && !(NUMBER(excuse) == MASKING && qt_signal_pending());)
        NUMBER(excuse) == STOPPED ? nap() : (void)usleep(100);
    OK(qt_signal_mask(USR1, NULL));
    return NULL;
}

static void a_signal_is_not_stranded_on_a_thread_that_cannot_take_it(void)
{
    OK(qt_signal_handle(SIGUSR1, note));
    for (int excuse = 0; excuse < EXCUSES; excuse++) {
        stage = 0;
        qt_thread_t first = spawn_with(fail_to_take_it, WORD(excuse), 0, QT_THREAD_BOUND);
        while (!stage)
            nap();
        if (excuse == STOPPED)
            OK(qt_thread_stop(first) || !await_state(first, QT_THREAD_STOPPED));
        qt_thread_t second = spawn_with(run_until_handled, NULL, 0, QT_THREAD_BOUND);
        OK(qt_sema_wait(&gate, QT_FOREVER) || signal_process());
        join(second);
        stage = 2;
        OK(qt_thread_resume(first));
        join(first);
    }
    CHECK(!qt_safepoint_pending_);
}

static void *hog_engine(void *engine)
{
    OK(qt_engine_enter(engine));
    for (stage = 1; handlings < 2;)
        qt_safepoint();
    return NULL;
}

static void *listen_in_engine(void *engine)
{
    OK(qt_engine_enter(engine) || qt_signal_unmask(USR1, NULL));
    return WORD(qt_sema_wait(&gate, QT_FOREVER));
}

/* The hog's turn would last for a year, whether it is in the listener's engine or beside it. The
 * listener is asleep for one signal, and waiting for its turn for the next. */
static void a_signal_does_not_wait_for_an_engines_turn(void)
{
    OK(qt_threads_set_concurrency(1) || qt_signal_handle(SIGUSR1, note));
    for (int same = 0; same <= 1; same++) {
        qt_engine_t *engines[2];
        stage = handlings = 0;
        for (int i = 0; i < 2; i++)
            OK(qt_engine_create(&engines[i], NULL, (int64_t)1 << 55, 0));
        qt_thread_t listener = asleep(spawn(listen_in_engine, engines[1]));
        qt_thread_t hog = spawn(hog_engine, engines[same]);
        while (!stage)
            nap();
        OK(signal_process() || qt_sema_wait(&handled, QT_FOREVER));
        asleep(listener);
        OK(qt_sema_post(&gate, 1) || qt_signal_send(listener, SIGUSR1));
        OK(qt_sema_wait(&handled, QT_FOREVER));
        join(hog), join(listener);
        qt_engine_release(engines[0]), qt_engine_release(engines[1]);
    }
}

MAIN(TEST(a_sleeper_handles_it_and_sleeps_on, 2), TEST(a_bound_sleeper_does_too, 2),
     TEST(masked_everywhere_it_stays_pending, 1),
     TEST(one_sent_to_a_thread_waits_for_that_thread, 2),
     TEST(a_new_thread_has_nothing_of_its_records_last_user, 1),
     TEST(a_running_thread_handles_it_at_a_safepoint_or_yield, 2),
     TEST(signals_racing_with_wakers_lose_nothing, 3), TEST(a_real_handler_can_post_a_semaphore, 0),
     TEST(waiting_for_a_signal_is_no_deadlock, 0),
     TEST(a_handler_that_leaves_the_world_stopped_is_put_right, 2), TEST(misuse_is_an_error, 0),
     TEST(every_wait_outlasts_a_handler, 2),
     TEST(a_descriptor_that_is_closed_during_a_handler_ends_its_wait, 2),
     TEST(a_cancellation_is_for_the_thread_and_not_its_handler, 2),
     TEST(a_signal_is_not_stranded_on_a_thread_that_cannot_take_it, 0),
     TEST(a_signal_does_not_wait_for_an_engines_turn, 0))
