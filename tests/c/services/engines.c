/* Engines. Budgets here count steps, so that shares are exact on any machine. */
#include "threads/common.h"

#include "qt_runtime.h"

enum { BUDGET = 100, STEPS = 40000 };

typedef struct {
    qt_engine_t *engine;
    int threads;
    void (*step)(void);
    long steps; /* plain memory: an engine runs one thread at a time */
    long each[10];
    int started;
} tenant_t;

static _Atomic long total;
static _Atomic int absent;

static qt_engine_t *engine_in(qt_engine_t *parent, int64_t budget)
{
    qt_engine_t *engine;
    OK(qt_engine_create(&engine, parent, budget, QT_ENGINE_STEPS));
    return engine;
}

static void *work(void *argument)
{
    tenant_t *tenant = argument;
    int index = tenant->started++;
    for (absent--; total < STEPS; tenant->step()) {
        bool counts = !absent;
        total += counts;
        tenant->steps += counts;
        tenant->each[index] += counts;
    }
    return NULL;
}

/* Its threads are in the engine because it is. */
static void *move_in(void *argument)
{
    tenant_t *tenant = argument;
    qt_thread_t threads[10];
    OK(qt_engine_enter(tenant->engine));
    for (int i = 0; i < tenant->threads; i++)
        threads[i] = spawn(work, tenant);
    for (int i = 0; i < tenant->threads; i++)
        join(threads[i]);
    return NULL;
}

static void compete(tenant_t *tenants, int count)
{
    qt_thread_t threads[3];
    total = 0;
    for (int i = 0; i < count; i++)
        absent += tenants[i].threads;
    for (int i = 0; i < count; i++)
        threads[i] = spawn(move_in, &tenants[i]);
    for (int i = 0; i < count; i++) {
        join(threads[i]);
        CHECK(qt_engine_used(tenants[i].engine) >= tenants[i].steps);
        qt_engine_release(tenants[i].engine);
    }
}

#define ABOUT(steps, share) CHECK(labs((steps) - (long)(STEPS * (share))) <= 4 * BUDGET)

static void check_halves(qt_engine_t *parent, void (*step)(void))
{
    tenant_t tenants[] = {
        {.engine = engine_in(parent, BUDGET), .threads = 1, .step = qt_safepoint_poll},
        {.engine = engine_in(parent, BUDGET), .threads = 10, .step = step}};
    compete(tenants, 2);
    ABOUT(tenants[0].steps, 0.5);
    ABOUT(tenants[1].steps, 0.5);
    for (int i = 0; i < 10; i++)
        ABOUT(tenants[1].each[i], 0.05);
}

static void safepoint(void)
{
    qt_safepoint();
}

static void one_thread_and_ten_each_get_half(void)
{
    check_halves(NULL, safepoint);
    CHECK(!qt_safepoint_pending_);
}

static void yielding_costs_an_engine_none_of_its_share(void)
{
    check_halves(NULL, qt_thread_yield);
}

static void inside_a_parent_they_do_on_any_number_of_workers(void)
{
    qt_engine_t *parent = engine_in(NULL, BUDGET);
    check_halves(parent, safepoint);
    check_halves(parent, qt_thread_yield);
    qt_engine_release(parent);
}

static void inner_engines_divide_their_parents_share_by_budget(void)
{
    qt_engine_t *parent = engine_in(NULL, BUDGET);
    tenant_t tenants[] = {{.engine = engine_in(NULL, BUDGET), .threads = 3, .step = safepoint},
                          {.engine = engine_in(parent, 90), .threads = 1, .step = safepoint},
                          {.engine = engine_in(parent, 30), .threads = 5, .step = safepoint}};
    qt_engine_release(parent);
    compete(tenants, 3);
    ABOUT(tenants[0].steps, 0.5);
    ABOUT(tenants[1].steps, 0.375);
    ABOUT(tenants[2].steps, 0.125);
}

static qt_sema_t baton;

static void pass_baton(void)
{
    OK(qt_sema_post(&baton, total < STEPS ? 1 : 10));
    if (qt_sema_wait(&baton, QT_NOWAIT) == 0)
        qt_safepoint();
    else
        OK(qt_sema_wait(&baton, QT_FOREVER));
}

static void *wait_then_work(void *tenant)
{
    OK(qt_engine_enter(((tenant_t *)tenant)->engine));
    OK(qt_sema_wait(&baton, QT_FOREVER));
    work(tenant);
    OK(qt_sema_post(&baton, 10));
    return NULL;
}

static void nor_does_waiting_for_each_other(void)
{
    tenant_t pair = {.engine = engine_in(NULL, BUDGET), .threads = 2, .step = pass_baton};
    tenant_t lone = {.engine = engine_in(NULL, BUDGET), .threads = 1, .step = safepoint};
    qt_thread_t threads[] = {asleep(spawn(wait_then_work, &pair)),
                             asleep(spawn(wait_then_work, &pair))};
    absent = 2;
    OK(qt_sema_post(&baton, 1));
    compete(&lone, 1);
    join(threads[0]);
    join(threads[1]);
    ABOUT(pair.steps, 0.5);
}

static void time_budgets_end_turns_too(void)
{
    tenant_t tenants[] = {{.threads = 1, .step = safepoint}, {.threads = 10, .step = safepoint}};
    for (int i = 0; i < 2; i++)
        OK(qt_engine_create(&tenants[i].engine, NULL, MILLISECOND / 10, 0));
    compete(tenants, 2); /* no step counts until all eleven have had a turn */
}

static long shared_count;

static void *do_everything(void *engine)
{
    OK(qt_engine_enter(engine));
    for (int i = 0; i < 300; i++) {
        shared_count++;
        i % 50 == 0 ? nap() : i % 3 ? qt_safepoint() : qt_thread_yield();
    }
    OK(qt_engine_enter(NULL));
    return NULL;
}

static void a_tree_runs_one_thread_at_a_time(void)
{
    qt_engine_t *root = engine_in(NULL, 7),
                *engines[] = {root, engine_in(root, 2), engine_in(root, 5)};
    for (int seed = 1; seed <= 10; seed++) {
        qt_thread_t threads[12];
        qt_threads_set_seed((uint64_t)seed);
        for (int i = 0; i < 12; i++)
            threads[i] = spawn(do_everything, engines[i % 3]);
        OK(qt_thread_stop(threads[0]));
        for (int i = 1; i < 12; i++)
            join(threads[i]);
        OK(qt_thread_resume(threads[0]));
        join(threads[0]);
        CHECK(shared_count == seed * 12 * 300);
    }
}

static void misuse_is_an_error(void)
{
    qt_engine_t *engine = engine_in(NULL, 1), *other;
    CHECK(qt_engine_create(&other, NULL, 0, 0) == EINVAL);
    CHECK(qt_engine_create(&other, NULL, INT64_MAX, 0) == EINVAL);
    CHECK(qt_engine_create(&other, NULL, 1, 2) == EINVAL);
    CHECK(qt_engine_create(&other, engine, 1, 0) == EINVAL);
    CHECK(qt_engine_enter(engine) == EPERM);
    qt_engine_release(engine);
}

/* Time budgets, since steps cannot be overdrawn. Turns are counted, which a busy machine spares. */

static _Atomic long polite_turns;
static _Atomic bool over;

static void *take_whole_turns(void *engine)
{
    OK(qt_engine_enter(engine));
    for (; !over; polite_turns++)
        qt_safepoint(); /* a budget of one step */
    return NULL;
}

static void an_overdraft_is_paid_back_in_missed_turns(void)
{
    qt_engine_t *greedy, *polite = engine_in(NULL, 1);
    OK(qt_engine_create(&greedy, NULL, MILLISECOND / 10, 0));
    qt_thread_t thread = spawn(take_whole_turns, polite);
    OK(qt_engine_enter(greedy));
    while (!polite_turns)
        qt_thread_yield();
    for (int budgets = 10; budgets <= 1000; budgets *= 10) {
        long before = polite_turns;
        for (qt_time_t end = qt_time_after(budgets * MILLISECOND / 10); qt_time_now() < end;)
            continue;
        qt_safepoint();
        long missed = polite_turns - before;
        CHECK(missed >= (budgets < 64 ? budgets - 1 : 64) && missed <= 66);
    }
    over = true;
    OK(qt_engine_enter(NULL));
    join(thread);
    qt_engine_release(greedy), qt_engine_release(polite);
}

static void *wait_then_count(void *engine)
{
    OK(qt_engine_enter(engine) || qt_sema_wait(&baton, QT_FOREVER));
    for (int i = 0; i < 1000; i++)
        qt_safepoint();
    return WORD(polite_turns);
}

static void an_engine_has_the_priority_of_its_highest_runnable_thread(void)
{
    qt_engine_t *root = engine_in(NULL, 10), *inner = engine_in(root, 10);
    qt_thread_t high = asleep(spawn_with(wait_then_count, inner, 10, 0));
    qt_thread_t low = spawn_with(take_whole_turns, root, -1, 0);
    while (!polite_turns)
        nap();
    long before = polite_turns;
    OK(qt_sema_post(&baton, 1));
    qt_safepoint(); /* and this thread, which is between them, waits until the high one has ended */
    CHECK(state_of(high) == QT_THREAD_ZOMBIE);
    long last = join(high);
    CHECK(labs(last - before - 1000) <= 20); /* inside, they take turns as equals */
    for (int i = 0; i < 100; i++)
        qt_thread_yield();
    CHECK(polite_turns == last);
    over = true;
    join(low);
    qt_engine_release(inner), qt_engine_release(root);
}

MAIN(TEST(one_thread_and_ten_each_get_half, 1), TEST(yielding_costs_an_engine_none_of_its_share, 1),
     TEST(inside_a_parent_they_do_on_any_number_of_workers, 3),
     TEST(inner_engines_divide_their_parents_share_by_budget, 1),
     TEST(nor_does_waiting_for_each_other, 1), TEST(time_budgets_end_turns_too, 1),
     TEST(a_tree_runs_one_thread_at_a_time, 4), TEST(misuse_is_an_error, 0),
     TEST(an_overdraft_is_paid_back_in_missed_turns, 1),
     TEST(an_engine_has_the_priority_of_its_highest_runnable_thread, 1))
