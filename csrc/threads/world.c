/* What concerns the whole process: deadlock and fork.
 *
 * An OS thread takes the world's lock to go to sleep, be it a worker or a sleeper. So while the
 * lock is held, none can wake another and then fall asleep itself, and one pass over them is
 * enough. */
#define _GNU_SOURCE
#include "threads/queues.h"

_Atomic bool qt_expects_signals_;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static qt_link_t sleepers = QT_LIST_INIT(sleepers);

void qt_world_lock_(void)
{
    qt_watch_forks_();
    pthread_mutex_lock(&lock);
}

void qt_world_unlock_(void)
{
    pthread_mutex_unlock(&lock);
}

void qt_sleeper_enter_(qt_sleeper_t *sleeper)
{
    qt_world_lock_();
    sleeper->epoch = qt_epoch_;
    qt_list_push_back(&sleepers, &sleeper->link);
    qt_world_unlock_();
}

void qt_sleeper_leave_(qt_sleeper_t *sleeper)
{
    qt_world_lock_();
    if (sleeper->epoch == qt_epoch_) /* or else a signal handler has forked */
        qt_list_remove(&sleeper->link);
    qt_world_unlock_();
}

bool qt_world_is_stuck_(size_t embedded, size_t excused, bool strict)
{
    qt_world_lock_();
    /* Counted first: a thread that is missing has done all its waking already. */
    size_t total = strict ? qt_count_os_threads_() : 0;
    size_t harmless = 1 + qt_pool_.alive + QT_PEEK(qt_monitor_started_), harmless_embedded = 0;
    bool stuck = !QT_PEEK(qt_pool_.awake) && !qt_pool_has_work_() &&
                 !QT_PEEK(qt_expects_signals_) &&
                 !(QT_PEEK(qt_monitor_started_) && QT_PEEK(qt_monitor_reactor_.pending));
    QT_LIST_FOREACH (link, &sleepers) {
        qt_sleeper_t *sleeper = QT_CONTAINER(link, qt_sleeper_t, link);
        stuck = stuck && atomic_load(sleeper->word) & sleeper->mask;
        harmless++;
        harmless_embedded += sleeper->embedded;
    }
    qt_world_unlock_();
    return stuck && harmless + excused >= total && harmless_embedded >= embedded;
}

/* As with pthreads, the child has only the thread that forked. The new epoch makes the handles of
 * the others stale, and drops them from each wait queue when it is next used. */

static void before_fork(void)
{
    qt_reactors_lock_();
    pthread_mutex_lock(&lock);
}

static void in_parent(void)
{
    qt_world_unlock_();
    qt_reactors_unlock_();
}

static void in_child(void)
{
    qt_local_t *local = qt_local_();
    qt_epoch_++;
    qt_record_t *self = qt_running_record(local);
    QT_POKE(qt_pool_.lowly, self && QT_PEEK(self->task.priority) < 0);
    if (self) {
        self->epoch = qt_epoch_;
        self->caller = NULL;
        qt_list_init(&self->loans);
        qt_thread_rerank_(self);
    }
    QT_POKE(qt_inside_, local->inside | (local->stops ? QT_WORLD_CLOSED : 0));
    qt_safepoint_pending_ = local->stops != 0;
    QT_POKE(qt_shut_out_, 0);
    qt_list_init(&sleepers);
    qt_reactors_after_fork_();
    qt_monitor_after_fork_();
    qt_pool_after_fork_(local->worker);
    qt_guest_watch_main_();
    in_parent();
}

static void register_handlers(void)
{
    pthread_atfork(before_fork, in_parent, in_child);
}

void qt_watch_forks_(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, register_handlers);
}
