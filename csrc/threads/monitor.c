/* One OS thread that runs no user code, so that nothing a thread does can hold it up. It serves the
 * timers and descriptors of everything but hosts, and adds a worker when all are stuck in the
 * kernel. Linux has no signal for that, so it looks at each tick while any worker is awake. */
#define _GNU_SOURCE
#include "threads/queues.h"

#include <time.h>

#define TICK (10 * QT_MILLISECOND)
#define HASTY_TICK (QT_MILLISECOND / 2) /* just after growing: the new worker may get stuck too */

qt_reactor_t qt_monitor_reactor_;
_Atomic bool qt_monitor_started_;
static bool ticking; /* guarded by the world's lock */

/* Whether it has stayed in one thread since the last look, and is now asleep in the kernel. A
 * worker that computes, or only waits for a CPU, would gain nothing from company. */
static bool is_stuck(qt_worker_t *worker, int tid, clockid_t clock, bool matters)
{
    uint32_t turns = QT_PEEK(worker->turns);
    bool moved = turns != worker->turns_seen;
    worker->turns_seen = turns;
    if (moved || !matters)
        return false;
    char buffer[512];
    const char *state = qt_proc_field_(tid, 3, &buffer);
    if (state)
        return *state == 'S' || *state == 'D';

    struct timespec used;
    qt_time_t before = worker->cpu_seen;
    if (clock_gettime(clock, &used) < 0)
        return false;
    worker->cpu_seen = used.tv_sec * QT_SECOND + used.tv_nsec;
    return worker->cpu_seen == before;
}

/* A worker steals only when it is idle, and one whose threads keep yielding never is. */
static void rescue_queue(qt_worker_t *worker)
{
    qt_claims_t stranded = {0};
    qt_world_lock_(); /* so that the threads are never out of sight of a search for deadlock */
    qt_spin_lock(&worker->lock);
    for (qt_task_t *task; (task = qt_runq_pop(&worker->queue));)
        qt_claims_add(&stranded, task);
    qt_spin_unlock(&worker->lock);
    for (qt_node_t *node = stranded.first, *next; node; node = next) {
        next = node->next;
        qt_inbox_post(&qt_pool_.inbox, node);
    }
    qt_world_unlock_();
    if (stranded.first)
        qt_pool_notify();
}

static unsigned count_stuck(bool matters)
{
    unsigned stuck = 0;
    for (unsigned i = 0; i < atomic_load(&qt_pool_.slots); i++) {
        qt_worker_t *worker = qt_workers_[i];
        qt_world_lock_();
        int tid = QT_PEEK(worker->asleep) ? 0 : worker->tid;
        clockid_t clock = worker->clock;
        qt_world_unlock_();
        if (tid && is_stuck(worker, tid, clock, matters)) {
            stuck++;
            if (QT_PEEK(worker->queue.length) && !(atomic_load(&qt_inside_) & QT_WORLD_CLOSED))
                rescue_queue(worker);
        }
    }
    return stuck;
}

/* Returns the time of the next tick. */
static qt_time_t tick(void)
{
    bool wanted = (qt_pool_has_plain_work_() || QT_PEEK(qt_pool_.shared_levels)) &&
                  !atomic_load(&qt_pool_.searching);
    qt_preempt_review_();
    unsigned stuck = count_stuck(wanted);
    qt_time_t period = TICK;
    if (atomic_load(&qt_inside_) & QT_WORLD_CLOSED) /* a new worker would be frozen too */
        wanted = false;

    qt_world_lock_();
    unsigned awake = QT_PEEK(qt_pool_.awake);
    if (wanted && stuck >= awake && !atomic_load(&qt_pool_.searching)) {
        if (awake >= QT_PEEK(qt_pool_.limit))
            qt_pool_set_extra_(awake + 1 - qt_pool_.concurrency);
        qt_pool_add_searcher_();
        if (QT_PEEK(qt_pool_.awake) > awake)
            period = HASTY_TICK;
    } else if (qt_pool_.extra > (wanted ? stuck : awake)) {
        qt_pool_set_extra_(wanted ? stuck : awake);
    }
    ticking = QT_PEEK(qt_pool_.awake) || qt_pool_has_work_();
    qt_time_t next = ticking ? qt_time_after(period) : QT_FOREVER;
    qt_world_unlock_();
    return next;
}

static void *monitor_main(void *unused)
{
    qt_guest_settle_("qt-monitor", false);
    for (qt_time_t next = QT_NOWAIT;;) {
        if (next == QT_FOREVER) {
            qt_world_lock_();
            next = ticking ? qt_time_after(TICK) : QT_FOREVER;
            qt_world_unlock_();
        } else if (qt_time_now() >= next) {
            next = tick();
        }
        qt_time_t due = qt_earlier(qt_preempt_time_slices_(), qt_guest_leave_if_last_());
        if (qt_hooks_.monitor)
            due = qt_earlier(due, qt_hooks_.monitor());
        qt_reactor_poll_(&qt_monitor_reactor_, qt_earlier(due, next));
    }
    return unused;
}

void qt_monitor_alert_(void)
{
    if (!ticking && QT_PEEK(qt_monitor_started_))
        qt_reactor_kick_(&qt_monitor_reactor_);
    ticking = true;
}

static qt_spin_t start_lock;

int qt_monitor_start_(void)
{
    if (atomic_load(&qt_monitor_started_))
        return 0;
    int error = 0;
    qt_spin_lock(&start_lock);
    if (!atomic_load(&qt_monitor_started_) && !(error = qt_reactor_open_(&qt_monitor_reactor_))) {
        qt_world_lock_();
        qt_guest_arrive_();
        qt_pool_set_extra_(0);
        error = qt_start_os_thread_(monitor_main, NULL, 0);
        atomic_store(&qt_monitor_started_, !error);
        qt_world_unlock_();
        if (error)
            qt_reactor_close_(&qt_monitor_reactor_);
    }
    qt_spin_unlock(&start_lock);
    return error;
}

void qt_monitor_after_fork_(void)
{
    QT_POKE(qt_monitor_started_, false);
    QT_POKE(qt_monitor_reactor_.pending, 0);
    ticking = false;
}
