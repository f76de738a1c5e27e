/* Engines: a tree of round-robin schedulers, with threads for leaves.
 *
 * Only one thread of a tree, its root's `holder`, is ever running or in a run queue; the tree keeps
 * the other runnable ones. So the scheduler proper sees a whole tree as one thread. When the holder
 * changes within the root's turn, the new one goes to the front of the run queue, and the tree
 * keeps its worker. What the holder uses is charged to it and to every engine above it. A budget
 * that was overdrawn between two safepoints is paid back by missing turns.
 *
 * The holder stands for them all, so it has the level of the highest. One that is QT_URGENT goes
 * out of turn, but only as far as its first safepoint, which is enough to run its signal handlers.
 */
#define _GNU_SOURCE
#include "services/services.h"

#include <stdlib.h>
#include <string.h>

#define BUDGET_MAX ((int64_t)1 << 55)
enum { MOST_TURNS_OWED = 64 };

/* What takes turns: a thread or an engine. */
typedef struct {
    qt_link_t link; /* in its parent's `runnable`, if it has anything to run */
    qt_engine_t *parent;
    int64_t budget, left;
    qt_task_t *task; /* null for an engine */
} runner_t;

typedef struct qt_member {
    runner_t runner;
    uint32_t epoch; /* the links are left over from before a fork, if this is not the present one */
    bool kept;      /* it is off its stack, and the tree's to make runnable */
    int level;      /* at which its root counts it, while it is runnable */
    qt_link_t urgent; /* in its root's list, until its turn begins */

    /* The thread's own, while it runs, but that others may cut the turn short. */
    int64_t steps; /* its clock, with QT_ENGINE_STEPS */
    int64_t since;
    _Atomic int64_t until;
    bool in_turn;
} member_t;

struct qt_engine {
    runner_t runner;
    qt_link_t runnable; /* the first has the turn */
    qt_engine_t *root;
    unsigned flags;
    int64_t used;
    size_t references;
    qt_link_t link; /* in `engines` */

    /* A root's. */
    member_t *holder;
    qt_link_t urgent;
    uint64_t levels;              /* a bit for each that has a runnable member */
    uint32_t at_level[QT_LEVELS]; /* and how many */
};

static qt_spin_t lock; /* guards every engine */
static qt_link_t engines = QT_LIST_INIT(engines);

/* The tree. All of this needs the lock. */

static runner_t *first_of(qt_engine_t *engine)
{
    return QT_CONTAINER(engine->runnable.next, runner_t, link);
}

static qt_engine_t *root_of(member_t *member)
{
    return member->runner.parent->root;
}

static bool is_runnable(member_t *member)
{
    return !qt_list_empty(&member->runner.link);
}

static void uncount(member_t *member)
{
    qt_engine_t *root = root_of(member);
    if (is_runnable(member) && --root->at_level[member->level] == 0)
        root->levels &= ~((uint64_t)1 << member->level);
}

/* For one that is runnable already, this notes what has changed. */
static void enlist(member_t *member)
{
    qt_engine_t *root = root_of(member);
    runner_t *runner = &member->runner;
    uncount(member);
    member->level = QT_PEEK(runner->task->priority) - QT_PRIORITY_MIN;
    root->at_level[member->level]++;
    root->levels |= (uint64_t)1 << member->level;
    if (qt_has(runner->task, QT_URGENT) && root->holder != member && qt_list_empty(&member->urgent))
        qt_list_push_back(&root->urgent, &member->urgent);
    for (; runner->parent && qt_list_empty(&runner->link); runner = &runner->parent->runner)
        qt_list_push_back(&runner->parent->runnable, &runner->link);
}

static void delist(member_t *member)
{
    uncount(member);
    qt_list_remove(&member->urgent);
    for (runner_t *runner = &member->runner; runner->parent; runner = &runner->parent->runner) {
        qt_list_remove(&runner->link);
        if (!qt_list_empty(&runner->parent->runnable))
            break;
    }
}

static member_t *choose(qt_engine_t *engine)
{
    if (!qt_list_empty(&engine->urgent))
        return QT_CONTAINER(engine->urgent.next, member_t, urgent);
    while (!qt_list_empty(&engine->runnable)) {
        runner_t *first = first_of(engine);
        if (first->left <= 0) {
            first->left += first->budget;
            qt_list_remove(&first->link);
            qt_list_push_back(&engine->runnable, &first->link);
        } else if (first->task) {
            return QT_CONTAINER(first, member_t, runner);
        } else {
            engine = QT_CONTAINER(first, qt_engine_t, runner);
        }
    }
    return NULL;
}

/* Gives the holder the level of its tree. True if that has raised it. */
static bool lend(qt_engine_t *root)
{
    qt_task_t *holder = root->holder->runner.task;
    bool hurried = !qt_list_empty(&root->urgent);
    int before = qt_level_of(holder);
    QT_POKE(holder->floor, (uint8_t)(hurried ? QT_LEVELS - 1 : qt_top_level(root->levels | 1)));
    if (hurried)
        QT_POKE(root->holder->until, 0);
    return qt_level_of(holder) > before;
}

/* Safepoints must look at the clock for as long as any tree has a holder. */
static void choose_holder(qt_engine_t *root)
{
    member_t *holder = choose(root);
    if (!root->holder != !holder)
        qt_count_pending(holder ? 1 : -1);
    if (root->holder)
        QT_POKE(root->holder->runner.task->floor, 0);
    if ((root->holder = holder))
        lend(root);
}

static void empty(qt_engine_t *engine)
{
    qt_list_init(&engine->runner.link);
    qt_list_init(&engine->runnable);
    qt_list_init(&engine->urgent);
    engine->holder = NULL;
    engine->levels = 0;
    memset(engine->at_level, 0, sizeof engine->at_level);
}

static void drop_reference(qt_engine_t *engine)
{
    for (qt_engine_t *parent; engine && --engine->references == 0; engine = parent) {
        parent = engine->runner.parent;
        qt_list_remove(&engine->link);
        free(engine);
    }
}

/* Turns. */

static member_t *member_of(qt_task_t *task)
{
    member_t *member = task->member;
    if (member->epoch != qt_epoch_) {
        member->epoch = qt_epoch_;
        qt_list_init(&member->runner.link);
        qt_list_init(&member->urgent);
    }
    return member;
}

static member_t *lock_member(qt_task_t *task)
{
    qt_spin_lock(&lock);
    return member_of(task);
}

static int64_t clock_of(member_t *member)
{
    return member->runner.parent->flags & QT_ENGINE_STEPS ? member->steps : qt_time_now();
}

static void begin_turn(member_t *member)
{
    int64_t allowed = qt_list_empty(&root_of(member)->urgent) ? member->runner.left : 0;
    qt_list_remove(&member->urgent);
    for (qt_engine_t *engine = member->runner.parent; engine; engine = engine->runner.parent)
        allowed = engine->runner.left < allowed ? engine->runner.left : allowed;
    member->since = clock_of(member);
    QT_POKE(member->until, member->since + allowed);
    member->in_turn = true;
}

static void pay(runner_t *runner, int64_t amount)
{
    int64_t least = -MOST_TURNS_OWED * runner->budget;
    runner->left = runner->left - amount < least ? least : runner->left - amount;
}

static void end_turn(member_t *member)
{
    int64_t spent = member->in_turn ? clock_of(member) - member->since : 0;
    member->in_turn = false;
    pay(&member->runner, spent);
    for (qt_engine_t *engine = member->runner.parent; engine; engine = engine->runner.parent) {
        pay(&engine->runner, spent);
        engine->used += spent;
    }
}

/* For a member that is runnable. Returns whether it is the holder. */
static bool admit(member_t *member)
{
    qt_engine_t *root = root_of(member);
    enlist(member);
    if (!root->holder)
        choose_holder(root);
    else if (lend(root))
        qt_requeue_(root->holder->runner.task);
    return root->holder == member;
}

/* With `first`, it is the next of its level on the caller's worker or host, if it can be. */
static void make_runnable(qt_task_t *task, bool first)
{
    if (task->kind == QT_TASK_POOLED)
        qt_pool_queue_(qt_local_()->worker, task, first);
    else if (pthread_equal(task->host->owner, pthread_self()))
        qt_runq_insert(&task->host->queue, task, qt_level_of(task), first);
    else
        qt_host_ready_(task->host, task);
}

/* Chooses a new holder if `member` was that, and unlocks. Returns the holder. */
static member_t *pass_on(member_t *member, bool displaced)
{
    qt_engine_t *root = root_of(member);
    if (!root->holder || root->holder == member)
        choose_holder(root);
    member_t *holder = root->holder;
    qt_task_t *kept = holder && holder->kept ? holder->runner.task : NULL;
    bool keeps_worker = root->runner.left > 0 && !displaced;
    if (kept)
        holder->kept = false;
    qt_spin_unlock(&lock);
    if (kept)
        make_runnable(kept, keeps_worker);
    return holder;
}

static void step_aside(qt_task_t *task)
{
    member_t *member = lock_member(task);
    end_turn(member);
    delist(member);
    if (member->runner.left > 0)
        member->runner.left = member->runner.budget;
    pass_on(member, false);
}

/* Leaves the stack though runnable, so that the tree can keep the caller. */
static void wait_for_turn(qt_task_t *self)
{
    if (self->kind == QT_TASK_HOSTED)
        qt_host_ready_(self->host, self);
    self->block(self, QT_FOREVER);
}

static bool is_alone(qt_task_t *self)
{
    qt_worker_t *worker = self->kind == QT_TASK_POOLED ? qt_record_of(self)->worker : NULL;
    return worker && qt_worker_is_calm(worker) && !QT_PEEK(worker->queue.length);
}

/* The caller is runnable, and the lock is held. */
static void reschedule(qt_task_t *self, member_t *member, bool displaced)
{
    qt_engine_t *root = root_of(member);
    enlist(member);
    displaced = displaced || qt_has(self, QT_STOP);
    if (root->runner.left <= 0 && is_alone(self)) /* there is nobody to miss a turn for */
        root->runner.left = root->runner.budget;
    if (root->holder == member && choose(root) == member && root->runner.left > 0 && !displaced) {
        lend(root);
        begin_turn(member);
        qt_spin_unlock(&lock);
    } else if (pass_on(member, displaced) != member || self->kind == QT_TASK_HOSTED) {
        wait_for_turn(self);
    } else { /* it must be in the queue while a debtor misses its turn */
        qt_worker_requeue_(self);
    }
}

/* Hooks. */

bool qt_engine_gate_(qt_task_t *task, bool starting)
{
    if (starting && qt_has(task, QT_STOP)) {
        step_aside(task);
        if (qt_hold_if_stopped(task))
            return true;
    }
    member_t *member = lock_member(task);
    qt_engine_t *root = root_of(member);
    bool admitted = !(member->kept = !admit(member)), in_debt = false;
    if (admitted && starting) {
        if (root->runner.left <= 0 && qt_list_empty(&root->urgent))
            in_debt = (root->runner.left += root->runner.budget) <= 0;
        if (!in_debt)
            begin_turn(member);
    }
    qt_spin_unlock(&lock);
    if (in_debt)
        make_runnable(task, false);
    return !admitted || in_debt;
}

void qt_engine_relevel_(qt_task_t *task)
{
    qt_spin_lock(&lock);
    if (qt_has(task, QT_IN_ENGINE) && is_runnable(member_of(task)))
        admit(task->member);
    qt_spin_unlock(&lock);
}

void qt_engine_park_(qt_task_t *self)
{
    self->member->steps++;
    step_aside(self);
}

bool qt_engine_yield_(qt_task_t *self)
{
    member_t *member = lock_member(self);
    member->steps++;
    end_turn(member);
    if (member->runner.left > 0)
        member->runner.left = 0;
    reschedule(self, member, false);
    return true;
}

void qt_engine_safepoint_(qt_task_t *self, bool displaced)
{
    member_t *member = self->member;
    member->steps++;
    if (!displaced && clock_of(member) < QT_PEEK(member->until))
        return;
    end_turn(lock_member(self));
    reschedule(self, member, displaced);
}

/* Joining and leaving. */

static void join(qt_task_t *task, member_t *member, qt_engine_t *engine)
{
    int64_t budget = engine->runner.budget;
    member->runner = (runner_t){.parent = engine, .budget = budget, .left = budget, .task = task};
    qt_spin_lock(&lock);
    task->member = member;
    engine->references++;
    atomic_fetch_or(&task->requests, QT_IN_ENGINE);
    qt_spin_unlock(&lock);
}

int qt_engine_inherit_(qt_task_t *child, qt_task_t *parent)
{
    if (!qt_has(parent, QT_IN_ENGINE) || child->kind != parent->kind)
        return 0;
    member_t *member = qt_zeroed_(sizeof *member);
    if (member)
        join(child, member, parent->member->runner.parent);
    return member ? 0 : ENOMEM;
}

void qt_engine_leave_(qt_task_t *task)
{
    step_aside(task);
    member_t *member = lock_member(task);
    atomic_fetch_and(&task->requests, ~(uint32_t)QT_IN_ENGINE);
    drop_reference(member->runner.parent);
    qt_spin_unlock(&lock);
    free(member);
}

int qt_engine_enter_(qt_task_t *self, qt_engine_t *engine)
{
    if (self->kind == QT_TASK_OS || qt_has(self, QT_HOMED) || QT_PEEK(self->manner) & QT_PINNED)
        return EPERM;
    if (engine == (qt_has(self, QT_IN_ENGINE) ? self->member->runner.parent : NULL))
        return 0;
    member_t *member = engine ? qt_zeroed_(sizeof *member) : NULL;
    if (engine && !member)
        return ENOMEM;
    if (qt_has(self, QT_IN_ENGINE))
        qt_engine_leave_(self);
    if (engine) {
        join(self, member, engine);
        wait_for_turn(self);
    }
    return 0;
}

int qt_engine_enter(qt_engine_t *engine)
{
    return qt_engine_enter_(qt_self_(), engine);
}

/* Engines. */

int qt_engine_create(qt_engine_t **created, qt_engine_t *parent, int64_t budget, unsigned flags)
{
    if (budget <= 0 || budget > BUDGET_MAX || flags & ~QT_ENGINE_STEPS ||
        (parent && flags != parent->flags))
        return EINVAL;
    qt_engine_t *engine = qt_zeroed_(sizeof *engine);
    if (!engine)
        return ENOMEM;
    qt_services_start_();
    engine->runner = (runner_t){.parent = parent, .budget = budget, .left = budget};
    empty(engine);
    engine->root = parent ? parent->root : engine;
    engine->flags = flags;
    engine->references = 1;
    qt_spin_lock(&lock);
    if (parent)
        parent->references++;
    qt_list_push_back(&engines, &engine->link);
    qt_spin_unlock(&lock);
    *created = engine;
    return 0;
}

void qt_engine_release(qt_engine_t *engine)
{
    qt_spin_lock(&lock);
    drop_reference(engine);
    qt_spin_unlock(&lock);
}

int64_t qt_engine_used(qt_engine_t *engine)
{
    qt_spin_lock(&lock);
    int64_t used = engine->used;
    qt_spin_unlock(&lock);
    return used;
}

/* Every tree starts afresh. A C thread that forked in one holds it again; a hosted thread rejoins
 * at its next switch. */
void qt_engines_after_fork_(void)
{
    QT_LIST_FOREACH (link, &engines)
        empty(QT_CONTAINER(link, qt_engine_t, link));
    qt_record_t *self = qt_running_record(qt_local_());
    if (self && qt_has(&self->task, QT_IN_ENGINE))
        qt_engine_gate_(&self->task, false);
}
