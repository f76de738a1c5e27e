/* Which core a thread starts on. Once it has started it cannot move, so this is the only choice.
 *
 * A new thread goes in the `unstarted` queue of its spawner's core, or of one other core if that
 * has fewer threads. An idle core takes it from there only when it has waited for PATIENCE on a
 * busy one. Taking it sooner would leave every connection of a server on the core that accepted it.
 * A core that has more threads already takes one for each PATIENCE, or it would get a whole pool.
 *
 * A thread that ends within BRIEF is not worth sending away. So each one that does earns its
 * spawner's core the credit to keep a few more of the same function. One that waits instead
 * forfeits that, and those that were kept with it are placed again. */
#include "python/threads/threads.h"

#define PATIENCE (200 * QT_MICROSECOND)

#define BRIEF (3 * QT_MICROSECOND)
enum { EARNED = 4, MOST_CREDIT = 512 };

/* About what a sleep and a wake-up would cost. */
#define SPIN (25 * QT_MICROSECOND)

static Thread *first_unstarted(Core *core)
{
    return thread_of(qt_runq_first(&core->unstarted));
}

/* Sees that an idle core, if there is one, comes to look at the queues. */
static void call_for_help(Run *run)
{
    for (unsigned i = 0; atomic_load(&run->sleepers) && i < run->core_count; i++) {
        if (atomic_load(&run->cores[i]->state) == CORE_ASLEEP) {
            qt_host_rouse_(&run->cores[i]->host);
            return;
        }
    }
}

static void assign(Thread *thread, Core *core)
{
    thread->task.host = &core->host;
    atomic_fetch_add_explicit(&core->load, 1, memory_order_relaxed);
}

/* A few functions may share one, and an update may be lost. Neither does harm. */
static _Atomic uint16_t *credit_for(Core *core, PyObject *function)
{
    if (PyMethod_Check(function))
        function = PyMethod_GET_FUNCTION(function);
    uint64_t identity = PyFunction_Check(function)
                            ? (uintptr_t)((PyFunctionObject *)function)->func_code
                            : (uintptr_t)Py_TYPE(function);
    return &core->credits[qt_random(&identity, Py_ARRAY_LENGTH(core->credits))];
}

static bool spend_credit(Core *core, Thread *thread)
{
    _Atomic uint16_t *place = credit_for(core, thread->function);
    uint16_t credit = QT_PEEK(*place);
    if (credit)
        QT_POKE(*place, credit - 1);
    return credit;
}

PyObject *cores_call(Thread *thread)
{
    _Atomic uint16_t *credit = credit_for(thread->run->cores[thread->origin], thread->function);
    uint16_t had = QT_PEEK(*credit);
    qt_time_t start = had > MOST_CREDIT - EARNED ? 0 : qt_time_now();
    core_of(thread)->on_trial = had ? credit : NULL;
    PyObject *value = thread_call(thread);
    core_of(thread)->on_trial = NULL;
    if (start)
        QT_POKE(*credit,
                qt_time_now() - start < BRIEF ? Py_MIN(QT_PEEK(*credit) + EARNED, MOST_CREDIT) : 0);
    return value;
}

static Core *other_for(const Core *core, const Thread *thread)
{
    Run *run = core->run;
    unsigned distance = 1 + (unsigned)(thread->task.id % (run->core_count - 1));
    return run->cores[(core->index + distance) % run->core_count];
}

static void offer(Core *core, Thread *thread)
{
    thread->spawned_at = qt_time_now();
    lock_briefly(&core->lock);
    bool has_company = core->unstarted.occupied;
    qt_runq_push(&core->unstarted, &thread->task);
    unlock_briefly(&core->lock);

    /* Either we see that a core is going to sleep, or it sees the thread. */
    atomic_thread_fence(memory_order_seq_cst);
    qt_host_rouse_(&core->host);
    if (has_company || atomic_load(&core->state) == CORE_BUSY)
        call_for_help(core->run);
}

static void share_out(Core *core)
{
    for (;;) {
        lock_briefly(&core->lock);
        Core *other = core->unstarted.occupied ? other_for(core, first_unstarted(core)) : core;
        qt_task_t *task = QT_PEEK(other->load) + 1 < QT_PEEK(core->load) && other != core
                              ? qt_runq_pop(&core->unstarted)
                              : NULL;
        unlock_briefly(&core->lock);
        if (!task)
            return;
        atomic_fetch_sub_explicit(&core->load, 1, memory_order_relaxed);
        assign(thread_of(task), other);
        offer(other, thread_of(task));
    }
}

void cores_place(Thread *thread, bool stay)
{
    Core *core = core_of(thread), *other = other_for(core, thread);
    thread->origin = (int16_t)core->index;
    if (!stay && !spend_credit(core, thread) && QT_PEEK(other->load) < QT_PEEK(core->load))
        core = other;
    assign(thread, core);
    if (stay)
        qt_host_ready_(&core->host, &thread->task);
    else
        offer(core, thread);
}

/* Among equals, those that have started and those that have not go in rounds, each as long as its
 * queue was. That comes close to one queue. */
static bool is_time_to_start(Core *core)
{
    int lead = qt_top_level(core->unstarted.occupied) - qt_top_level(core->host.queue.occupied);
    if (lead || !core->unstarted.occupied)
        return lead > 0;
    if (!core->round_left) {
        core->round_starts = !core->round_starts;
        core->round_left =
            QT_PEEK((core->round_starts ? &core->unstarted : &core->host.queue)->length);
    }
    core->round_left--;
    return core->round_starts;
}

static qt_task_t *pop_unstarted(Core *core)
{
    lock_briefly(&core->lock);
    if (core->host.shuffled)
        qt_runq_shuffle(&core->unstarted, &core->host.shuffle);
    qt_task_t *task = is_time_to_start(core) ? qt_runq_pop(&core->unstarted) : NULL;
    if (!core->unstarted.occupied)
        core->round_left = core->round_starts = false;
    unlock_briefly(&core->lock);
    return task;
}

qt_task_t *cores_next_task(Core *core)
{
    if (unlikely(core->on_trial)) {
        QT_POKE(*core->on_trial, 0);
        core->on_trial = NULL;
        share_out(core);
    }
    for (;;) {
        qt_task_t *task = pop_unstarted(core);
        if (task ? !qt_withhold(task)
                 : (task = qt_host_pop(&core->host)) || !QT_PEEK(core->unstarted.length))
            return task;
    }
}

/* Takes a thread from `victim`, or else returns when to look again. */
static qt_time_t steal(Core *thief, Core *victim, qt_time_t now)
{
    if (!atomic_load(&victim->unstarted.length))
        return QT_FOREVER;
    qt_time_t rested = QT_PEEK(thief->load) > QT_PEEK(victim->load) ? thief->stole_at : 0;
    lock_briefly(&victim->lock);
    qt_time_t due = !victim->unstarted.occupied ? QT_FOREVER
                    : atomic_load(&victim->state) == CORE_BUSY
                        ? Py_MAX(first_unstarted(victim)->spawned_at, rested) + PATIENCE
                        : now + PATIENCE;
    qt_task_t *task = due <= now ? qt_runq_pop(&victim->unstarted) : NULL;
    unlock_briefly(&victim->lock);
    if (!task)
        return due;
    atomic_fetch_sub_explicit(&victim->load, 1, memory_order_relaxed);
    assign(thread_of(task), thief);
    thief->stole_at = now;
    qt_runq_push(&thief->host.queue, task);
    return QT_NOWAIT;
}

/* Returns when the core should next look for a thread to take, or QT_NOWAIT if it has one. */
static qt_time_t look_around(Core *core, qt_time_t now)
{
    Run *run = core->run;
    qt_time_t due = atomic_load(&core->unstarted.length) ? QT_NOWAIT : QT_FOREVER;
    for (unsigned i = 1; due != QT_NOWAIT && i < run->core_count; i++)
        due = qt_earlier(due, steal(core, run->cores[(core->index + i) % run->core_count], now));
    return due;
}

static bool has_mail(Core *core)
{
    return !qt_inbox_empty(&core->host.inbox) || QT_PEEK(core->unstarted.length);
}

/* With the GIL, no other core could send any meanwhile. */
static bool spin_for_mail(Core *core, qt_time_t now)
{
    if (INTERP_HAS_GIL || !core->is_in_demand)
        return false;
    for (qt_time_t end = now + SPIN; now < end; now = qt_time_now())
        for (int i = 0; i < 16; i++, qt_relax())
            if (has_mail(core))
                return true;
    return false;
}

/* Or a socket that one core has dropped would stay open while the one that made it sleeps. A core
 * that has closed has news for good, and its thread state outlasts the next stop. Returns whether
 * this core now has work. */
static bool have_objects_freed(Core *core)
{
    Run *run = core->run;
    for (unsigned i = 0; !INTERP_HAS_GIL && i < run->core_count; i++)
        if (!run->cores[i]->has_news && interp_has_objects_to_free(run->cores[i]->home->ts))
            core_post_news(run->cores[i]);
    return QT_PEEK(core->host.queue.length);
}

/* epoll counts in whole milliseconds. */
static bool has_come(qt_time_t deadline)
{
    return qt_time_now() + QT_MILLISECOND >= deadline;
}

bool cores_sleep(Core *core, qt_time_t deadline)
{
    Run *run = core->run;
    qt_time_t start = qt_time_now(), due = look_around(core, start);
    if (due == QT_NOWAIT) {
        if (QT_PEEK(core->host.queue.length)) /* there may be more where that came from */
            call_for_help(run);
        return false;
    }
    QT_POKE(core->state, CORE_WATCHING);
    if (!spin_for_mail(core, start) && !have_objects_freed(core)) {
        /* One that was called for nothing watches for a while, or each spawn would call it. */
        if (core->was_called)
            due = qt_earlier(due, start + PATIENCE);
        bool sleeps = due == QT_FOREVER;
        qt_host_drowse_(&core->host);
        if (sleeps) {
            atomic_store(&core->state, CORE_ASLEEP);
            atomic_fetch_add(&run->sleepers, 1);
        }
        if ((due = qt_earlier(due, look_around(core, start))) == QT_NOWAIT)
            QT_POKE(core->host.asleep, 0);
        else
            core_sleep(core, qt_earlier(due, deadline));
        if (sleeps)
            atomic_fetch_sub(&run->sleepers, 1);
        core->was_called = sleeps && !core_has_work(core) && !has_come(deadline);
        core->is_in_demand = has_mail(core) && qt_time_now() - start < 8 * SPIN;
    }
    core->round_left = core->round_starts = false;
    QT_POKE(core->state, CORE_BUSY);
    return has_come(deadline);
}
