/* Workers with nothing to run: how they steal, sleep, start and end.
 *
 * Whoever makes a thread runnable wakes a worker only if none is searching. So a searcher takes on
 * a duty: after it stops counting as one, it looks at every queue once more, under that queue's
 * lock. Either it sees the thread, or the other side sees that nobody is searching. */
#define _GNU_SOURCE
#include "threads/queues.h"

#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#define SEARCH_TIME (30 * QT_MICROSECOND) /* about what a sleep and a wake-up would cost */
#define GRACE (3 * QT_MICROSECOND)
#define DOZE (250 * QT_MICROSECOND)
#define MOST_STOLEN 64

qt_pool_t qt_pool_ = {.idle_time = 2 * QT_SECOND, .sleepers = QT_LIST_INIT(qt_pool_.sleepers)};
qt_worker_t *qt_workers_[QT_WORKERS_MAX];

/* Whether there is a thread that any worker may take, without stealing. */
static bool has_common_work(void)
{
    return !qt_inbox_empty(&qt_pool_.inbox) || atomic_load(&qt_pool_.shared_levels);
}

/* Whether the queues have more threads than `expected`. Those in the inbox do not count. */
static bool has_work_beyond(size_t expected)
{
    size_t found = 0;
    if (atomic_load(&qt_pool_.shared_levels)) {
        qt_spin_lock(&qt_pool_.lock);
        found = QT_PEEK(qt_pool_.ranked.length) + QT_PEEK(qt_pool_.helped.length);
        qt_spin_unlock(&qt_pool_.lock);
    }
    for (unsigned i = 0, slots = atomic_load(&qt_pool_.slots); i < slots && found <= expected;
         i++) {
        qt_spin_lock(&qt_workers_[i]->lock);
        found += QT_PEEK(qt_workers_[i]->queue.length);
        qt_spin_unlock(&qt_workers_[i]->lock);
    }
    return found > expected;
}

bool qt_pool_has_work_(void)
{
    return !qt_inbox_empty(&qt_pool_.inbox) || has_work_beyond(0);
}

bool qt_pool_has_plain_work_(void)
{
    bool found = !qt_inbox_empty(&qt_pool_.inbox);
    for (unsigned i = 0; i < atomic_load(&qt_pool_.slots) && !found; i++)
        found = QT_PEEK(qt_workers_[i]->queue.length);
    return found;
}

/* Searching. */

static void spin_for(qt_time_t duration)
{
    for (qt_time_t end = qt_time_after(duration); !has_common_work() && qt_time_now() < end;)
        qt_relax();
}

/* Takes half of the victim's threads, those that it would have run first. */
static bool steal(qt_worker_t *thief, qt_worker_t *victim)
{
    qt_claims_t loot = {0};
    qt_spin_lock(&victim->lock);
    size_t half = (QT_PEEK(victim->queue.length) + 1) / 2;
    for (size_t i = 0; i < half && i < MOST_STOLEN; i++)
        qt_claims_add(&loot, qt_runq_pop(&victim->queue));
    qt_spin_unlock(&victim->lock);
    if (!loot.first)
        return false;
    qt_pool_accept_(thief, loot.first);
    atomic_fetch_add_explicit(&qt_pool_.steals, 1, memory_order_relaxed);
    return true;
}

typedef enum { FOUND, BUSY, QUIET } sweep_t;

/* A lone runnable thread is often the partner of one that is about to block, and the two run faster
 * on one CPU than on two. So it is taken only if its worker does not block within a moment. */
static sweep_t sweep(qt_worker_t *thief)
{
    sweep_t result = QUIET;
    unsigned slots = atomic_load(&qt_pool_.slots), start = qt_random(&thief->random, slots);
    for (unsigned i = 0; i < slots; i++) {
        qt_worker_t *victim = qt_workers_[(start + i) % slots];
        if (has_common_work())
            return FOUND;
        size_t length = QT_PEEK(victim->queue.length);
        if (length == 1) {
            uint32_t parks = QT_PEEK(victim->parks);
            spin_for(GRACE);
            if (QT_PEEK(victim->parks) != parks) {
                result = BUSY;
                continue;
            }
        }
        if (length && steal(thief, victim))
            return FOUND;
    }
    return result;
}

/* While other workers pass threads around quickly, each pass would wake a sleeper. So one worker
 * stays a searcher, and sleeps by the clock instead. */
static bool doze(void)
{
    if (atomic_load(&qt_pool_.searching) > 1)
        return false;
    atomic_store(&qt_pool_.dozing, 1);
    if (!has_common_work())
        qt_futex_wait_(&qt_pool_.dozing, 1, qt_time_after(DOZE));
    atomic_store(&qt_pool_.dozing, 0);
    return true;
}

static bool search(qt_worker_t *worker)
{
    if (!worker->searching)
        atomic_fetch_add(&qt_pool_.searching, 1);
    worker->searching = true;
    qt_time_t end = qt_time_after(SEARCH_TIME);
    while (qt_inbox_empty(&worker->mail.inbox) &&
           QT_PEEK(qt_pool_.awake) <= QT_PEEK(qt_pool_.limit)) {
        sweep_t result = sweep(worker);
        if (result == FOUND)
            return true;
        if (result == BUSY && doze())
            end = qt_time_after(SEARCH_TIME);
        else if (qt_time_now() < end)
            spin_for(QT_MICROSECOND);
        else
            break;
    }
    return !qt_inbox_empty(&worker->mail.inbox);
}

static void stop_searching(qt_worker_t *worker)
{
    worker->searching = false;
    atomic_fetch_sub(&qt_pool_.searching, 1);
}

/* Sleeping. */

static void count_as_searcher(void)
{
    atomic_fetch_add(&qt_pool_.searching, 1);
    atomic_fetch_add(&qt_pool_.awake, 1);
}

/* Returns as a searcher, or false if the worker is to end. */
static bool sleep_until_needed(qt_worker_t *worker)
{
    qt_world_lock_();
    atomic_fetch_sub(&qt_pool_.awake, 1);
    stop_searching(worker);
    if (!qt_inbox_empty(&worker->mail.inbox) ||
        (QT_PEEK(qt_pool_.awake) < QT_PEEK(qt_pool_.limit) && qt_pool_has_work_())) {
        count_as_searcher();
    } else {
        QT_POKE(worker->asleep, 1);
        qt_list_push_front(&qt_pool_.sleepers, &worker->link);
    }
    qt_time_t since = qt_time_now();
    for (qt_time_t left;
         QT_PEEK(worker->asleep) && (left = qt_pool_.idle_time - (qt_time_now() - since)) > 0;) {
        qt_world_unlock_();
        /* The program may have blocked a signal since we took its mask, for sigwait or signalfd. */
        qt_futex_wait_deaf_(&worker->asleep, 1, qt_time_after(left));
        qt_world_lock_();
    }
    bool needed = worker->searching = !QT_PEEK(worker->asleep);
    if (!needed) {
        qt_list_remove(&worker->link);
        QT_POKE(worker->asleep, 0);
        qt_pool_.alive--; /* its slot stays taken until it has tidied up */
    }
    qt_world_unlock_();
    return needed;
}

static void *worker_main(void *argument)
{
    qt_worker_t *worker = argument;
    qt_local_t *local = qt_local_();
    qt_guest_settle_("qt-worker", true);
    (void)qt_stack_watch_overflow(); /* without it, an overflow is a plain SIGSEGV */
    local->worker = worker;
    worker->local = local;
    worker->errno_location = &errno;
    worker->cxx = qt_cxx_exceptions_ ? qt_cxx_exceptions_() : &worker->no_cxx;
    worker->searching = true;
    qt_world_lock_();
    worker->tid = (int)syscall(SYS_gettid);
    pthread_getcpuclockid(pthread_self(), &worker->clock);
    qt_world_unlock_();

    do {
        while (search(worker)) {
            stop_searching(worker);
            /* It is about to run one of them, unless it has come for something else. */
            bool takes_one = qt_inbox_empty(&qt_pool_.inbox) && qt_mailbox_empty(&worker->mail) &&
                             (QT_PEEK(worker->queue.length) || QT_PEEK(qt_pool_.shared_levels));
            if (has_work_beyond(takes_one))
                qt_pool_notify();
            qt_worker_run_(worker);
        }
    } while (sleep_until_needed(worker));

    qt_worker_free_spares_(worker);
    qt_release_records_(local);
    local->worker = NULL;
    qt_world_lock_();
    worker->alive = false;
    worker->tid = 0;
    qt_world_unlock_();
    if (!qt_inbox_empty(&worker->mail.inbox))
        qt_pool_rouse_(worker->index);
    return NULL;
}

/* Starting. All of this needs the world's lock. */

static qt_worker_t *new_slot(void)
{
    unsigned slots = QT_PEEK(qt_pool_.slots);
    int saved = errno;
    qt_worker_t *worker =
        slots < QT_WORKERS_MAX ? aligned_alloc(_Alignof(qt_worker_t), sizeof *worker) : NULL;
    errno = saved;
    if (worker) {
        memset(worker, 0, sizeof *worker);
        worker->random = worker->index = slots;
        QT_POKE(worker->attention, QT_ATTEND_RESEED);
        qt_workers_[slots] = worker;
        atomic_store(&qt_pool_.slots, slots + 1);
    }
    return worker;
}

static qt_worker_t *vacant_worker(void)
{
    for (unsigned i = 0; i < QT_PEEK(qt_pool_.slots); i++)
        if (!qt_workers_[i]->alive)
            return qt_workers_[i];
    return new_slot();
}

/* Makes a searcher of a worker that is asleep or vacant. */
static bool enlist(qt_worker_t *worker)
{
    count_as_searcher();
    qt_pool_.wakeups++;
    if (worker && worker->alive) {
        qt_list_remove(&worker->link);
        QT_POKE(worker->asleep, 0);
        qt_futex_wake_(&worker->asleep);
    } else if (worker && qt_start_os_thread_(worker_main, worker, 0) == 0) {
        worker->alive = true;
        qt_pool_.alive++;
    } else {
        atomic_fetch_sub(&qt_pool_.awake, 1);
        atomic_fetch_sub(&qt_pool_.searching, 1);
    }
    qt_monitor_alert_();
    return worker && worker->alive;
}

/* If no OS thread can be had, the monitor tries again at each tick. */
void qt_pool_add_searcher_(void)
{
    qt_link_t *sleepers = &qt_pool_.sleepers;
    enlist(qt_list_empty(sleepers) ? vacant_worker()
                                   : QT_CONTAINER(sleepers->next, qt_worker_t, link));
}

void qt_pool_set_extra_(unsigned extra)
{
    if (!qt_pool_.concurrency)
        qt_pool_.concurrency = qt_usable_cpus_();
    qt_pool_.extra = extra;
    atomic_store(&qt_pool_.limit, qt_pool_.concurrency + extra);
}

void qt_pool_after_fork_(qt_worker_t *survivor)
{
    for (unsigned i = 0; i < QT_PEEK(qt_pool_.slots); i++) {
        qt_worker_t *worker = qt_workers_[i];
        memset(&worker->queue, 0, sizeof worker->queue);
        QT_POKE(worker->asleep, 0);
        atomic_fetch_and(&worker->attention, QT_ATTEND_RESEED | QT_ATTEND_SHUFFLE);
        memset(&worker->mail, 0, sizeof worker->mail);
        if (worker != survivor) {
            QT_POKE(worker->running, NULL);
            worker->alive = false;
            worker->tid = 0;
            worker->spare_count = 0; /* it may have been changing them */
        }
    }
    if (survivor) {
        survivor->tid = (int)syscall(SYS_gettid);
        pthread_getcpuclockid(pthread_self(), &survivor->clock);
    }
    qt_inbox_take_newest_first(&qt_pool_.inbox);
    memset(&qt_pool_.ranked, 0, sizeof qt_pool_.ranked);
    memset(&qt_pool_.helped, 0, sizeof qt_pool_.helped);
    QT_POKE(qt_pool_.shared_levels, 0);
    qt_list_init(&qt_pool_.sleepers);
    QT_POKE(qt_pool_.searching, 0);
    QT_POKE(qt_pool_.dozing, 0);
    QT_POKE(qt_pool_.awake, qt_pool_.alive = survivor ? 1 : 0);
    QT_POKE(qt_pool_.limit, qt_pool_.concurrency);
    qt_pool_.extra = 0;
}

/* From outside. */

void qt_pool_recruit_(void)
{
    qt_world_lock_();
    if (QT_PEEK(qt_pool_.awake) < QT_PEEK(qt_pool_.limit) && !atomic_load(&qt_pool_.searching))
        qt_pool_add_searcher_();
    qt_world_unlock_();
}

int qt_pool_rouse_(unsigned index)
{
    qt_world_lock_();
    while (QT_PEEK(qt_pool_.slots) <= index && new_slot())
        continue;
    qt_worker_t *worker = qt_workers_[index];
    bool roused = worker && ((worker->alive && !QT_PEEK(worker->asleep)) || enlist(worker));
    qt_world_unlock_();
    return roused ? 0 : EAGAIN;
}

int qt_threads_set_concurrency(unsigned workers)
{
    if (workers > QT_WORKERS_MAX)
        return EINVAL;
    qt_world_lock_();
    qt_pool_.concurrency = workers;
    qt_pool_set_extra_(qt_pool_.extra);
    qt_world_unlock_();
    if (qt_pool_has_work_())
        qt_pool_notify();
    return 0;
}

int qt_threads_set_idle_time(int64_t nanoseconds)
{
    if (nanoseconds < 0)
        return EINVAL;
    qt_world_lock_();
    qt_pool_.idle_time = nanoseconds;
    QT_LIST_FOREACH (link, &qt_pool_.sleepers)
        qt_futex_wake_(&QT_CONTAINER(link, qt_worker_t, link)->asleep);
    qt_world_unlock_();
    return 0;
}

void qt_threads_set_seed(uint64_t seed)
{
    qt_world_lock_();
    atomic_store(&qt_pool_.seed, seed);
    for (unsigned i = 0; i < QT_PEEK(qt_pool_.slots); i++)
        atomic_fetch_or(&qt_workers_[i]->attention, QT_ATTEND_RESEED);
    qt_world_unlock_();
}

qt_threads_stats_t qt_threads_stats(void)
{
    qt_world_lock_();
    qt_pool_set_extra_(qt_pool_.extra);
    qt_threads_stats_t stats = {
        .concurrency = qt_pool_.concurrency,
        .workers = qt_pool_.alive,
        .idle = qt_pool_.alive - QT_PEEK(qt_pool_.awake),
        .wakeups = qt_pool_.wakeups,
        .steals = QT_PEEK(qt_pool_.steals),
    };
    qt_world_unlock_();
    return stats;
}
