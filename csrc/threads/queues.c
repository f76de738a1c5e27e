/* The pool's run queues.
 *
 * Nearly all threads are plain: they have priority 0, and nobody is helping them. Those go in the
 * queue of the worker that made them runnable. The rest go in two queues that all workers share:
 * `helped` if they are QT_AWAITED, and otherwise `ranked`. So the highest thread of the whole pool
 * is always in sight, and while the shared queues are empty they cost a switch one load.
 *
 * Whether a thread is plain is decided under the lock of the queue that it is to join. Whoever
 * raises a thread then takes each of those locks in turn, and so cannot miss it. */
#define _GNU_SOURCE
#include "threads/queues.h"

/* Joining a queue. */

static void unlock_shared(void)
{
    int top = qt_top_level(qt_pool_.ranked.occupied | qt_pool_.helped.occupied);
    atomic_store(&qt_pool_.shared_levels, top + 1);
    qt_spin_unlock(&qt_pool_.lock);
}

static void share(qt_task_t *task, bool in_front)
{
    qt_spin_lock(&qt_pool_.lock);
    qt_runq_t *queue = qt_has(task, QT_AWAITED) ? &qt_pool_.helped : &qt_pool_.ranked;
    qt_runq_insert(queue, task, qt_level_of(task), in_front);
    unlock_shared();
}

static void enqueue(qt_worker_t *worker, qt_task_t *task, bool in_front)
{
    if (!qt_worker_put(worker, task, in_front))
        share(task, in_front);
}

/* For a thread that may have been raised while it was in the inbox, where it has no rank. */
static void sort_inbox(qt_worker_t *worker)
{
    for (qt_node_t *node = qt_inbox_take_oldest_first(&qt_pool_.inbox), *next; node; node = next) {
        next = node->next;
        qt_pool_queue_(worker, qt_task_of(node), false);
    }
}

void qt_pool_queue_(qt_worker_t *worker, qt_task_t *task, bool in_front)
{
    if (worker) {
        enqueue(worker, task, in_front);
    } else if (!qt_is_plain(task)) {
        share(task, in_front);
    } else {
        qt_inbox_post(&qt_pool_.inbox, &task->node);
        if (!qt_is_plain(task))
            sort_inbox(NULL);
    }
    if (!worker && atomic_load(&qt_pool_.dozing) && atomic_exchange(&qt_pool_.dozing, 0))
        qt_futex_wake_(&qt_pool_.dozing);
    qt_pool_announce();
}

void qt_pool_accept_(qt_worker_t *worker, qt_node_t *tasks)
{
    for (qt_node_t *next; tasks; tasks = next) {
        next = tasks->next;
        enqueue(worker, qt_task_of(tasks), false);
    }
}

void qt_pool_requeue_(qt_worker_t *worker, qt_task_t *task, bool in_front)
{
    bool found = false;
    for (unsigned i = 0; !found && i < atomic_load(&qt_pool_.slots); i++) {
        qt_spin_lock(&qt_workers_[i]->lock);
        found = qt_runq_remove(&qt_workers_[i]->queue, task);
        qt_spin_unlock(&qt_workers_[i]->lock);
    }
    if (!found) {
        qt_spin_lock(&qt_pool_.lock);
        found = qt_runq_remove(&qt_pool_.ranked, task) || qt_runq_remove(&qt_pool_.helped, task);
        unlock_shared();
    }
    if (found)
        qt_pool_queue_(worker, task, in_front);
    else if (qt_task_state_(task) == QT_THREAD_RUNNABLE)
        sort_inbox(worker);
}

int qt_pool_mail_(qt_record_t *thread)
{
    qt_worker_t *home = thread->home;
    qt_count_pending(1);
    qt_inbox_post(&home->mail.inbox, &thread->task.node);
    atomic_fetch_or(&home->attention, QT_ATTEND_NEWS);
    return qt_pool_rouse_(home->index);
}

/* Choosing the next thread. */

static qt_task_t *take_mail(qt_worker_t *worker)
{
    qt_node_t *node = qt_mailbox_take(&worker->mail);
    if (!node)
        return NULL;
    qt_count_pending(-1);
    if (!qt_mailbox_empty(&worker->mail))
        atomic_fetch_or(&worker->attention, QT_ATTEND_NEWS);
    return qt_task_of(node);
}

static void shuffle(qt_worker_t *worker, qt_runq_t *queue)
{
    if (QT_PEEK(worker->attention) & QT_ATTEND_SHUFFLE)
        qt_runq_shuffle(queue, &worker->shuffle);
}

/* The highest shared thread, if it is of level `least` or more. */
static qt_task_t *take_shared(qt_worker_t *worker, int least, bool helps)
{
    if (atomic_load(&qt_pool_.shared_levels) <= least)
        return NULL;
    qt_spin_lock(&qt_pool_.lock);
    int helped = qt_top_level(qt_pool_.helped.occupied);
    bool is_helped = helped + helps > qt_top_level(qt_pool_.ranked.occupied) && helped >= 0;
    qt_runq_t *queue = is_helped ? &qt_pool_.helped : &qt_pool_.ranked;
    shuffle(worker, queue);
    qt_task_t *task = qt_top_level(queue->occupied) >= least ? qt_runq_pop(queue) : NULL;
    unlock_shared();
    return task;
}

static qt_task_t *take_highest(qt_worker_t *worker, qt_task_t *yielder)
{
    /* A helped thread goes before its equals, but not after another one: holders that yield in
     * their critical sections would only take turns together. */
    bool helps = !yielder || !qt_has(yielder, QT_AWAITED);
    int least = yielder ? qt_level_of(yielder) : 0, before_plain = QT_PLAIN_LEVEL + !helps;
    qt_task_t *task = take_shared(worker, least > before_plain ? least : before_plain, helps);
    if (task)
        return task;
    if (QT_PEEK(worker->attention) & QT_ATTEND_SHUFFLE) {
        qt_spin_lock(&worker->lock);
        shuffle(worker, &worker->queue);
        qt_spin_unlock(&worker->lock);
    }
    task = qt_worker_take(worker, yielder);
    if (least < QT_PLAIN_LEVEL && QT_PEEK(qt_pool_.lowly)) /* any plain thread goes before those */
        for (unsigned i = 0; !task && i < atomic_load(&qt_pool_.slots); i++)
            task = qt_worker_take(qt_workers_[i], NULL);
    return task ? task : take_shared(worker, least, helps);
}

qt_task_t *qt_worker_attend_(qt_worker_t *worker, qt_task_t *yielder)
{
    /* Each bit is cleared before its reason is looked at, and set after that has been made. */
    uint32_t news = QT_PEEK(worker->attention) & (QT_ATTEND_RESEED | QT_ATTEND_NEWS);
    if (news) {
        atomic_fetch_and(&worker->attention, ~news);
        qt_obey_world();
    }
    if (news & QT_ATTEND_RESEED) {
        if ((worker->shuffle = atomic_load(&qt_pool_.seed)))
            atomic_fetch_or(&worker->attention, QT_ATTEND_SHUFFLE);
        else
            atomic_fetch_and(&worker->attention, ~(uint32_t)QT_ATTEND_SHUFFLE);
    }
    qt_preempt_dismiss_(worker);
    if (!qt_inbox_empty(&qt_pool_.inbox)) {
        qt_pool_accept_(worker, qt_inbox_take_oldest_first(&qt_pool_.inbox));
        if (QT_PEEK(worker->queue.length) > (worker->local->task ? 0 : 1) ||
            QT_PEEK(qt_pool_.shared_levels))
            qt_pool_notify();
    }
    qt_task_t *task = take_mail(worker);
    if (!task && !(task = take_highest(worker, yielder)))
        return NULL;
    if (qt_pool_has_ranks()) {
        qt_set_running(worker, qt_record_of(task));
        qt_preempt_review_();
    }
    return task;
}
