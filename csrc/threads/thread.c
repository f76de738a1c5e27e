/* Handles, and the life of a C thread.
 *
 * A handle is the index of a record and the number of times that the record has been used. Free
 * records stay with the OS thread that released them, and a surplus goes to whoever runs out. */
#define _GNU_SOURCE
#include "threads/queues.h"

#include "lockfree/links.h"
#include "stack/overflow.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { INDEX_BITS = 24, CHUNK = 256, CHUNKS = (1 << INDEX_BITS) / CHUNK, RECENT_LIMIT = 1024 };

/* The scheduler, the dynamic linker and the kernel's signal frames all use a thread's stack. */
enum { LEAST_STACK = 16 << 10 };

static _Atomic(qt_record_t *) chunks[CHUNKS];
static _Atomic unsigned chunk_count;
static qt_counted_t surplus; /* a stack of records, each numbered by its index + 1 */
_Static_assert((int)INDEX_BITS < QT_LINK_INDEX_BITS, "a link must hold a record's number");

/* Records. */

static qt_record_t *record_at(qt_thread_t handle)
{
    unsigned index = handle & ((1 << INDEX_BITS) - 1);
    qt_record_t *chunk = atomic_load_explicit(&chunks[index / CHUNK], memory_order_acquire);
    return chunk ? &chunk[index % CHUNK] : NULL;
}

static _Atomic uint32_t *below(void *unused, uint32_t number)
{
    (void)unused;
    return &atomic_load(&chunks[(number - 1) / CHUNK])[(number - 1) % CHUNK].below;
}

static QT_NOINLINE void push_surplus(qt_record_t *thread)
{
    qt_counted_push(&surplus, below, NULL, thread->index + 1);
}

static QT_NOINLINE qt_record_t *pop_surplus(void)
{
    uint32_t number = qt_counted_pop(&surplus, below, NULL);
    return number == QT_NIL ? NULL : record_at(number - 1);
}

static QT_NOINLINE qt_node_t *new_chunk(void)
{
    int saved = errno;
    qt_record_t *records = calloc(CHUNK, sizeof *records);
    errno = saved;
    unsigned number = QT_PEEK(chunk_count);
    do {
        if (!records || number == CHUNKS) {
            free(records);
            return NULL;
        }
    } while (!atomic_compare_exchange_weak(&chunk_count, &number, number + 1));
    for (unsigned i = 0; i < CHUNK; i++) {
        records[i].index = number * CHUNK + i;
        records[i].task.node.next = i + 1 < CHUNK ? &records[i + 1].task.node : NULL;
    }
    atomic_store(&chunks[number], records);
    return &records->task.node;
}

QT_INLINE qt_record_t *take_record(qt_local_t *local)
{
    if (QT_UNLIKELY(!local->recent)) {
        qt_watch_exit_(local);
        qt_record_t *thread = pop_surplus();
        if (thread || !(local->recent = new_chunk()))
            return thread;
        local->recent_count = CHUNK;
    }
    qt_node_t *node = local->recent;
    local->recent = node->next;
    local->recent_count--;
    return qt_record_of(qt_task_of(node));
}

/* The record is locked. Makes its handle stale, and unlocks it. */
QT_INLINE void release_record(qt_local_t *local, qt_record_t *thread)
{
    QT_POKE(thread->handle, 0);
    qt_waitq_unlock(&thread->joiners);
    if (QT_UNLIKELY(!local->watched || local->recent_count == RECENT_LIMIT)) {
        push_surplus(thread);
        return;
    }
    thread->task.node.next = local->recent;
    local->recent = &thread->task.node;
    local->recent_count++;
}

void qt_release_records_(qt_local_t *local)
{
    for (qt_node_t *node = local->recent, *next; node; node = next) {
        next = node->next;
        push_surplus(qt_record_of(qt_task_of(node)));
    }
    local->recent = NULL;
    local->recent_count = 0;
}

/* Null for a stale handle. */
QT_INLINE qt_record_t *lock_thread(qt_thread_t handle)
{
    qt_record_t *thread = handle ? record_at(handle) : NULL;
    if (!thread)
        return NULL;
    qt_waitq_lock(&thread->joiners);
    if (QT_LIKELY(thread->handle == handle && thread->epoch == qt_epoch_))
        return thread;
    qt_waitq_unlock(&thread->joiners);
    return NULL;
}

qt_record_t *qt_thread_lock_(qt_thread_t handle)
{
    return lock_thread(handle);
}

qt_record_t *qt_record_by_index_(size_t index)
{
    qt_record_t *thread = NULL;
    for (unsigned tries = 0; index / CHUNK < atomic_load(&chunk_count); qt_back_off_(tries++))
        if ((thread = record_at(index))) /* or else its chunk is just being set up */
            break;
    return thread;
}

/* Starting and ending. */

/* For a change of priority. A thread that has not begun, or has ended, counts as 0. */
static inline void count_lowly(int before, int after)
{
    if (QT_UNLIKELY((before < 0) != (after < 0)))
        atomic_fetch_add(&qt_pool_.lowly, after < 0 ? 1 : (unsigned)-1);
}

void qt_thread_rerank_(qt_record_t *thread)
{
    bool awaited = !qt_list_empty(&thread->loans);
    int lent = awaited ? qt_waiter_of(thread->loans.next)->priority : QT_PRIORITY_MIN;
    int priority = lent > thread->own_priority ? lent : thread->own_priority;
    count_lowly(atomic_exchange(&thread->task.priority, priority), priority);
    if (awaited)
        atomic_fetch_or(&thread->task.requests, QT_AWAITED);
    else
        atomic_fetch_and(&thread->task.requests, ~(uint32_t)QT_AWAITED);
}

qt_claims_t qt_thread_finish_(qt_local_t *local, qt_record_t *thread, void *result, int failure)
{
    qt_claims_t joiners = {0};
    qt_waitq_lock(&thread->joiners);
    thread->value = result;
    thread->failure = failure;
    thread->ended = true;
    count_lowly(QT_PEEK(thread->task.priority), 0);
    bool reaped = thread->caller && qt_claim(thread->caller);
    if (reaped) {
        thread->caller->waiter.value = result;
        qt_claims_add(&joiners, thread->caller);
    }
    thread->caller = NULL;
    qt_claim_many(&thread->joiners.waiters, UINT64_MAX, &joiners);
    bool lost = failure && QT_PEEK(thread->detached) && !qt_has(&thread->task, QT_HOMED);
    if (reaped || QT_PEEK(thread->detached))
        release_record(local, thread);
    else
        qt_waitq_unlock(&thread->joiners);
    if (QT_UNLIKELY(lost))
        fputs("quickthreads: a detached thread did not run: no memory for its stack\n", stderr);
    return joiners;
}

static void finish_bound(qt_record_t *self, void *result)
{
    qt_local_t *local = qt_local_();
    qt_end_specific_(&self->task);
    if (qt_has(&self->task, QT_SERVED))
        qt_hooks_.end(&self->task);
    local->task = NULL;
    qt_watch_own_stack_(NULL);
    qt_claims_t joiners = qt_thread_finish_(local, self, result, 0);
    qt_claims_wake(&joiners, 0);
    qt_step_out_at_(NULL);
}

static void *bound_main(void *record)
{
    qt_record_t *self = record;
    qt_stack_t stack = {.size = self->stack_size, .name = self->name[0] ? self->name : NULL};
    qt_watch_own_stack_(&stack);
    qt_hear_faults_();
    qt_local_()->task = &self->task;
    qt_step_in_();
    self->first_frame = __builtin_dwarf_cfa();
    QT_POKE(self->task.active, true);
    qt_obey_stop_(&self->task, false);
    finish_bound(self, self->function(self->value));
    return NULL;
}

static bool is_priority(int priority)
{
    return priority >= QT_PRIORITY_MIN && priority <= QT_PRIORITY_MAX;
}

/* The size that a stack will really have, or 0 if it is out of range. */
static size_t whole_stack(size_t size)
{
    size_t page = (size_t)getpagesize();
    if (size < QT_STACK_MIN || size > QT_STACK_MAX)
        return 0;
    return ((size < LEAST_STACK ? LEAST_STACK : size) + page - 1) & -page;
}

QT_INLINE size_t default_stack(void)
{
    static _Atomic size_t size;
    if (QT_UNLIKELY(!QT_PEEK(size)))
        QT_POKE(size, whole_stack(qt_stack_default_size()));
    return QT_PEEK(size);
}

/* Takes no lock: until it has a handle, nobody else looks further into the record. */
QT_INLINE int make(qt_local_t *local, qt_record_t **made, qt_thread_function_t *function,
                   void *argument, const qt_thread_options_t *options)
{
    const unsigned flags = QT_THREAD_BOUND | QT_THREAD_DETACHED | QT_THREAD_SUSPENDED;
    size_t stack_size = options->stack_size ? whole_stack(options->stack_size) : default_stack();
    if (!function || !is_priority(options->priority) || options->flags & ~flags || !stack_size)
        return EINVAL;
    int error;
    if (QT_UNLIKELY(!atomic_load(&qt_monitor_started_)) &&
        (error = qt_settings_error() ? EINVAL : qt_monitor_start_()))
        return error;
    qt_record_t *thread = *made = take_record(local);
    if (!thread)
        return ENOMEM;

    qt_task_t *task = &thread->task;
    bool bound = options->flags & QT_THREAD_BOUND;
    task->kind = bound ? QT_TASK_OS : QT_TASK_POOLED;
    task->block = bound ? qt_block_plain_ : qt_worker_block_;
    QT_POKE(task->requests, options->flags & QT_THREAD_SUSPENDED ? QT_STOP : 0);
    QT_POKE(task->priority, thread->own_priority = options->priority);
    count_lowly(0, options->priority);
    QT_POKE(task->active, false);
    QT_POKE(task->pending, 0);
    qt_list_init(&thread->loans);
    thread->function = function;
    thread->value = argument;
    thread->stack_size = stack_size;
    thread->sp = NULL;
    thread->stack = NULL;
    thread->name[0] = '\0';
    if (options->name)
        strncat(thread->name, options->name, sizeof thread->name - 1);
    thread->epoch = qt_epoch_;
    QT_POKE(thread->detached, options->flags & QT_THREAD_DETACHED);
    thread->ended = false;
    if (++thread->uses >> (63 - INDEX_BITS))
        thread->uses = 1;
    task->id = task->random = thread->uses << INDEX_BITS | thread->index;
    atomic_store_explicit(&thread->handle, task->id, memory_order_release);
    return 0;
}

int qt_thread_make_(qt_record_t **thread, qt_thread_function_t *function, void *argument,
                    const qt_thread_options_t *options)
{
    return make(qt_local_(), thread, function, argument, options);
}

static QT_NOINLINE int start_with_care(qt_local_t *local, qt_record_t *thread)
{
    int error = 0;
    if (thread->task.kind == QT_TASK_OS)
        error = qt_start_os_thread_(bound_main, thread, thread->stack_size);
    else if (!(error = qt_hooks_.spawn(&thread->task, local->task)))
        qt_pool_ready(local->worker, &thread->task);
    if (error) {
        qt_waitq_lock(&thread->joiners);
        count_lowly(QT_PEEK(thread->task.priority), 0);
        release_record(local, thread);
    }
    return error;
}

int qt_thread_spawn(qt_thread_t *handle, qt_thread_function_t *function, void *argument,
                    const qt_thread_options_t *options)
{
    static const qt_thread_options_t defaults;
    qt_local_t *local = qt_local_();
    qt_record_t *thread;
    int error = options ? qt_thread_make_(&thread, function, argument, options)
                        : make(local, &thread, function, argument, &defaults);
    if (error)
        return error;
    if (handle)
        *handle = thread->task.id;
    if (QT_UNLIKELY(thread->task.kind == QT_TASK_OS) ||
        (local->task && qt_has(local->task, QT_IN_ENGINE)))
        return start_with_care(local, thread);
    qt_pool_ready(local->worker, &thread->task);
    return 0;
}

void qt_thread_exit(void *result)
{
    qt_record_t *self = qt_running_record(qt_local_());
    if (!self)
        qt_fatal_("qt_thread_exit was called on an OS thread that qt_thread_spawn did not make");
    if (self->task.kind == QT_TASK_POOLED)
        qt_worker_exit_(self, result);
    finish_bound(self, result);
    pthread_exit(NULL);
}

QT_INLINE int join(qt_local_t *local, qt_task_t *self, qt_thread_t handle, void **result,
                   unsigned flags, qt_time_t deadline)
{
    qt_record_t *thread;
    while ((thread = lock_thread(handle)) && !thread->ended) {
        int error = &thread->task == self ? EDEADLK : thread->detached ? EINVAL : 0;
        if (error)
            qt_waitq_unlock(&thread->joiners);
        else
            error = qt_wait_in(self, &thread->joiners, &thread->joiners.waiters, flags,
                               "join thread", deadline);
        if (error && !qt_restarts(self, error))
            return error;
        local = qt_local_();
    }
    if (!thread)
        return ESRCH;
    int failure = thread->failure;
    if (result)
        *result = thread->value;
    release_record(local, thread);
    return failure;
}

int qt_thread_join_(qt_task_t *self, qt_thread_t handle, void **result, unsigned flags,
                    qt_time_t deadline)
{
    return join(qt_local_(), self, handle, result, flags, deadline);
}

int qt_thread_join(qt_thread_t handle, void **result, qt_time_t deadline)
{
    qt_local_t *local = qt_local_();
    qt_task_t *self = local->task ? local->task : qt_self_();
    qt_record_t *thread = record_at(handle);
    if (!thread || !QT_PEEK(thread->task.queue) || deadline != QT_FOREVER ||
        self->kind != QT_TASK_POOLED)
        return join(local, self, handle, result, 0, deadline);
    if (!qt_worker_start_and_join_(qt_record_of(self), thread, handle))
        return qt_thread_join_(self, handle, result, 0, deadline);
    if (result)
        *result = self->waiter.value;
    return 0;
}

int qt_thread_detach(qt_thread_t handle)
{
    qt_record_t *thread = lock_thread(handle);
    if (!thread)
        return ESRCH;
    int error = thread->detached ? EINVAL : 0;
    thread->detached = true;
    if (thread->ended)
        release_record(qt_local_(), thread);
    else
        qt_waitq_unlock(&thread->joiners);
    return error;
}

bool qt_thread_watch_(qt_thread_t handle, qt_task_t *watcher)
{
    qt_record_t *thread = lock_thread(handle);
    if (!thread)
        return false;
    bool alive = !thread->ended;
    if (alive) {
        qt_enlist(&thread->joiners.waiters, &watcher->waiter, watcher);
        qt_arm(watcher, QT_SHIELDED, "join thread", &thread->joiners);
    }
    qt_waitq_unlock(&thread->joiners);
    return alive;
}

int qt_threads_run(qt_thread_function_t *function, void *argument, void **result)
{
    qt_thread_t thread;
    int error =
        qt_thread_spawn(&thread, function, argument, &(qt_thread_options_t){.name = "main"});
    if (error)
        return error;
    for (qt_time_t patience = 0;;) {
        patience = qt_next_patience(patience);
        if ((error = qt_thread_join(thread, result, qt_time_after(patience))) != ETIMEDOUT)
            break;
        if (qt_world_is_stuck_(0, 0, true)) {
            error = qt_thread_join(thread, result, QT_NOWAIT);
            error = error == ETIMEDOUT ? EDEADLK : error;
            break;
        }
    }
    if (error)
        qt_thread_detach(thread);
    return error;
}

/* Acting on a thread. */

qt_thread_t qt_thread_self(void)
{
    qt_record_t *self = qt_running_record(qt_local_());
    return self ? self->task.id : 0;
}

int qt_thread_cancelled(void)
{
    return qt_has(qt_self_(), QT_CANCELLED);
}

/* The lock keeps the thread from ending meanwhile. */
static int request(qt_thread_t handle, void (*action)(qt_task_t *))
{
    qt_record_t *thread = lock_thread(handle);
    if (!thread)
        return ESRCH;
    if (!thread->ended)
        action(&thread->task);
    qt_waitq_unlock(&thread->joiners);
    return 0;
}

int qt_thread_cancel(qt_thread_t handle)
{
    return request(handle, qt_cancel_);
}

int qt_thread_stop(qt_thread_t handle)
{
    int error = request(handle, qt_stop_);
    if (!error && handle == qt_thread_self())
        qt_thread_yield();
    return error;
}

int qt_thread_resume(qt_thread_t handle)
{
    return request(handle, qt_resume_);
}

int qt_thread_get_state(qt_thread_t handle, qt_thread_state_t *state)
{
    qt_record_t *thread = lock_thread(handle);
    if (!thread)
        return ESRCH;
    *state = thread->ended ? QT_THREAD_ZOMBIE : qt_task_state_(&thread->task);
    qt_waitq_unlock(&thread->joiners);
    return 0;
}

int qt_thread_get_priority(qt_thread_t handle, int *priority)
{
    qt_record_t *thread = lock_thread(handle);
    if (!thread)
        return ESRCH;
    *priority = QT_PEEK(thread->task.priority);
    qt_waitq_unlock(&thread->joiners);
    return 0;
}

int qt_thread_set_priority(qt_thread_t handle, int priority)
{
    if (!is_priority(priority))
        return EINVAL;
    qt_record_t *thread = lock_thread(handle);
    if (!thread)
        return ESRCH;
    thread->own_priority = priority;
    if (thread->ended)
        QT_POKE(thread->task.priority, priority);
    else
        qt_thread_rerank_(thread);
    if (atomic_load(&thread->lends_to)) /* so that it lends what it now has */
        qt_interrupt_(&thread->task);
    qt_waitq_unlock(&thread->joiners);
    qt_preempt_review_();
    return 0;
}

/* Reports. */

bool qt_thread_waits_for_(qt_thread_t handle, const char **verb, const void **object)
{
    qt_record_t *thread = lock_thread(handle);
    if (!thread)
        return false;
    bool sleeping = atomic_load(&thread->task.park) & QT_ARMED;
    *verb = QT_PEEK(thread->task.verb);
    *object = QT_PEEK(thread->task.object);
    qt_waitq_unlock(&thread->joiners);
    return sleeping;
}

static void dump_thread(FILE *file, qt_record_t *thread)
{
    static const char *const states[] = {"runnable", "active", "sleeping", "stopped", "a zombie"};
    char name[sizeof thread->name];
    qt_waitq_lock(&thread->joiners);
    qt_thread_t handle = thread->handle;
    if (handle)
        memcpy(name, thread->name, sizeof name);
    qt_waitq_unlock(&thread->joiners);

    qt_thread_state_t state;
    const char *verb;
    const void *object;
    if (qt_thread_get_state(handle, &state))
        return;
    fprintf(file, "thread %#" PRIx64 " '%s' is %s", handle, name, states[state]);
    if (qt_thread_waits_for_(handle, &verb, &object)) {
        if (strcmp(verb, "join thread") == 0)
            fprintf(file, ": waits to join thread %#" PRIx64,
                    atomic_load(&QT_CONTAINER(object, qt_record_t, joiners)->handle));
        else if (strstr(verb, "descriptor"))
            fprintf(file, ": waits to %s %d", verb, (int)(intptr_t)object);
        else if (object)
            fprintf(file, ": waits to %s %p", verb, object);
    }
    fputc('\n', file);
}

void qt_threads_dump(FILE *file)
{
    qt_record_t *thread;
    for (size_t index = 0; (thread = qt_record_by_index_(index)); index++)
        dump_thread(file, thread);
}
