/* Engines: a tree of round-robin schedulers, with threads for leaves.
 *
 * Only one thread of a tree, its root's `holder`, is ever running or in a run queue; the tree keeps
 * the other runnable ones. So the scheduler proper sees a whole tree as one thread. When the holder
 * changes within the root's turn, the new one goes to the front of the run queue, and the tree
 * keeps its worker. What the holder uses is charged to it and to every engine above it. A budget
 * that was overdrawn between two safepoints is paid back by missing turns. */
#define _GNU_SOURCE
#include "services/services.h"

#include <stdlib.h>

#define BUDGET_MAX ((int64_t)1 << 55)
enum { MOST_TURNS_OWED = 64 };

/* What takes turns: a thread or an engine. */
typedef struct {
    qt_link_t link; /* in its parent's `runnable`, if it has anything to run */
    qt_engine_t *parent;
    int64_t budget, left;
    qt_task_t *task; /* null for an engine */
} runner_t;

typedef struct {
    runner_t runner;
    uint32_t epoch; /* the link is left over from before a fork, if this is not the present one */
    bool kept;      /* it is off its stack, and the tree's to make runnable */

    /* The thread's own, while it runs. */
    int64_t steps; /* its clock, with QT_ENGINE_STEPS */
    int64_t since, until;
    bool in_turn;
} member_t;

struct qt_engine {
    runner_t runner;
    qt_link_t runnable; /* the first has the turn */
    qt_engine_t *root;
    member_t *holder; /* of a root */
    unsigned flags;
    int64_t used;
    size_t references;
    qt_link_t link; /* in `engines` */
};

static qt_spin_t lock; /* guards every engine */
static qt_link_t engines = QT_LIST_INIT(engines);
static size_t member_count;

/* The tree. All of this needs the lock. */

static runner_t *first_of(qt_engine_t *engine)
{
    return QT_CONTAINER(engine->runnable.next, runner_t, link);
}

static void enlist(runner_t *runner)
{
    for (; runner->parent && qt_list_empty(&runner->link); runner = &runner->parent->runner)
        qt_list_push_back(&runner->parent->runnable, &runner->link);
}

static void delist(runner_t *runner)
{
    for (; runner->parent; runner = &runner->parent->runner) {
        qt_list_remove(&runner->link);
        if (!qt_list_empty(&runner->parent->runnable))
            break;
    }
}

static member_t *choose(qt_engine_t *engine)
{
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

/* Safepoints must look at the clock for as long as any tree has a holder. */
static void set_holder(qt_engine_t *root, member_t *holder)
{
    if (!root->holder != !holder)
        qt_count_pending(holder ? 1 : -1);
    root->holder = holder;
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

static qt_engine_t *root_of(member_t *member)
{
    return member->runner.parent->root;
}

static member_t *lock_member(qt_task_t *task)
{
    qt_spin_lock(&lock);
    member_t *member = task->gate;
    if (member->epoch != qt_epoch_) {
        member->epoch = qt_epoch_;
        qt_list_init(&member->runner.link);
    }
    return member;
}

static int64_t clock_of(member_t *member)
{
    return member->runner.parent->flags & QT_ENGINE_STEPS ? member->steps : qt_time_now();
}

static void begin_turn(member_t *member)
{
    int64_t allowed = member->runner.left;
    for (qt_engine_t *engine = member->runner.parent; engine; engine = engine->runner.parent)
        allowed = engine->runner.left < allowed ? engine->runner.left : allowed;
    member->since = clock_of(member);
    member->until = member->since + allowed;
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

/* Whether the member, which is runnable, is the holder. If not, the tree now keeps it. */
static bool admit(member_t *member)
{
    qt_engine_t *root = root_of(member);
    enlist(&member->runner);
    if (!root->holder)
        set_holder(root, choose(root));
    return !(member->kept = root->holder != member);
}

static void make_runnable(qt_task_t *task)
{
    if (task->kind == QT_TASK_POOLED)
        qt_pool_ready_(qt_local_()->worker, task);
    else
        qt_host_ready_(task->host, task);
}

/* Chooses a new holder if `member` was that, and unlocks. Returns the holder. */
static member_t *pass_on(member_t *member, bool displaced)
{
    qt_engine_t *root = root_of(member);
    if (!root->holder || root->holder == member)
        set_holder(root, choose(root));
    member_t *holder = root->holder;
    qt_task_t *kept = holder && holder->kept ? holder->runner.task : NULL;
    bool keeps_worker = root->runner.left > 0 && !displaced;
    if (kept)
        holder->kept = false;
    qt_spin_unlock(&lock);
    if (kept)
        (keeps_worker ? qt_run_next_ : make_runnable)(kept);
    return holder;
}

static void step_aside(qt_task_t *task)
{
    member_t *member = lock_member(task);
    end_turn(member);
    delist(&member->runner);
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

/* The caller is runnable, and the lock is held. */
static void reschedule(qt_task_t *self, member_t *member, bool displaced)
{
    qt_engine_t *root = root_of(member);
    enlist(&member->runner);
    displaced = displaced || qt_has(self, QT_STOP);
    if (root->holder == member && choose(root) == member && root->runner.left > 0 && !displaced) {
        begin_turn(member);
        qt_spin_unlock(&lock);
    } else if (pass_on(member, displaced) != member || self->kind == QT_TASK_HOSTED) {
        wait_for_turn(self);
    } else {
        qt_worker_yield_(self);
        if (member->in_turn)
            return;
        lock_member(self); /* nobody else wanted the worker, so it has not been through the gate */
        if (root->runner.left <= 0)
            root->runner.left = root->runner.budget;
        begin_turn(member);
        qt_spin_unlock(&lock);
    }
}

/* Hooks. */

bool qt_engine_arrive_(qt_task_t *task)
{
    bool admitted = admit(lock_member(task));
    qt_spin_unlock(&lock);
    return !admitted;
}

bool qt_engine_gate_(qt_task_t *task)
{
    if (qt_has(task, QT_STOP)) {
        step_aside(task);
        if (qt_hold_if_stopped(task))
            return true;
    }
    member_t *member = lock_member(task);
    runner_t *root = &root_of(member)->runner;
    bool admitted = admit(member);
    if (admitted && root->left <= 0)
        root->left += root->budget;
    bool in_debt = admitted && root->left <= 0;
    if (admitted && !in_debt)
        begin_turn(member);
    qt_spin_unlock(&lock);
    if (in_debt)
        make_runnable(task);
    return !admitted || in_debt;
}

void qt_engine_park_(qt_task_t *self)
{
    ((member_t *)self->gate)->steps++;
    step_aside(self);
}

void qt_engine_yield_(qt_task_t *self)
{
    member_t *member = lock_member(self);
    member->steps++;
    end_turn(member);
    if (member->runner.left > 0)
        member->runner.left = 0;
    reschedule(self, member, false);
}

void qt_engine_safepoint_(qt_task_t *self, bool displaced)
{
    member_t *member = self->gate;
    member->steps++;
    if (!displaced && clock_of(member) < member->until)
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
    task->gate = member;
    engine->references++;
    if (member_count++ == 0)
        qt_services_set_(QT_USES_ENGINES, true);
    qt_spin_unlock(&lock);
    atomic_fetch_or(&task->requests, QT_IN_ENGINE);
}

int qt_engine_inherit_(qt_task_t *child, qt_task_t *parent)
{
    if (!qt_has(parent, QT_IN_ENGINE) || child->kind != parent->kind)
        return 0;
    member_t *member = qt_zeroed_(sizeof *member);
    if (member)
        join(child, member, ((member_t *)parent->gate)->runner.parent);
    return member ? 0 : ENOMEM;
}

void qt_engine_leave_(qt_task_t *task)
{
    step_aside(task);
    atomic_fetch_and(&task->requests, ~(uint32_t)QT_IN_ENGINE);
    member_t *member = lock_member(task);
    drop_reference(member->runner.parent);
    if (--member_count == 0)
        qt_services_set_(QT_USES_ENGINES, false);
    qt_spin_unlock(&lock);
    free(member);
}

int qt_engine_enter_(qt_task_t *self, qt_engine_t *engine)
{
    if (self->kind == QT_TASK_OS || qt_has(self, QT_HOMED))
        return EPERM;
    if (engine == (qt_has(self, QT_IN_ENGINE) ? ((member_t *)self->gate)->runner.parent : NULL))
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
    qt_list_init(&engine->runner.link);
    qt_list_init(&engine->runnable);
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
    QT_LIST_FOREACH (link, &engines) {
        qt_engine_t *engine = QT_CONTAINER(link, qt_engine_t, link);
        qt_list_init(&engine->runner.link);
        qt_list_init(&engine->runnable);
        engine->holder = NULL;
    }
    qt_record_t *self = qt_identity_();
    if (self && qt_has(&self->task, QT_IN_ENGINE))
        qt_engine_arrive_(&self->task);
}
