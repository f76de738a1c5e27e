/* Handles, and the life of a C thread.
 *
 * A handle is the index of a record and the number of times that the record has been used. Free
 * records stay with the OS thread that released them, and a surplus goes to whoever runs out. */
#define _GNU_SOURCE
#include "threads/scheduler.h"

#include "lockfree/links.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

enum { INDEX_BITS = 24, CHUNK = 256, CHUNKS = (1 << INDEX_BITS) / CHUNK, RECENT_LIMIT = 1024 };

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

static qt_record_t *pop_surplus(void)
{
    uint32_t number = qt_counted_pop(&surplus, below, NULL);
    return number == QT_NIL ? NULL : record_at(number - 1);
}

static qt_node_t *new_chunk(void)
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

static inline qt_record_t *take_record(qt_local_t *local)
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
static inline void release_record(qt_local_t *local, qt_record_t *thread)
{
    thread->handle = 0;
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
static inline qt_record_t *lock_thread(qt_thread_t handle)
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

void qt_thread_finish_(qt_local_t *local, qt_record_t *thread, void *result, int failure)
{
    qt_claims_t joiners = {0};
    qt_waitq_lock(&thread->joiners);
    thread->value = result;
    thread->failure = failure;
    thread->ended = true;
    qt_claim_many(&thread->joiners.waiters, UINT64_MAX, &joiners);
    bool detached = thread->detached;
    if (detached)
        release_record(local, thread);
    else
        qt_waitq_unlock(&thread->joiners);
    qt_claims_wake(&joiners, 0);
    if (QT_UNLIKELY(failure && detached))
        fputs("quickthreads: a detached thread did not run: no memory for its stack\n", stderr);
}

static void finish_bound(qt_record_t *self, void *result)
{
    qt_local_t *local = qt_local_();
    qt_end_specific_(&self->task);
    if (qt_has(&self->task, QT_SERVED))
        qt_hooks_.end(&self->task);
    local->task = NULL;
    qt_thread_finish_(local, self, result, 0);
    qt_step_out_at_(NULL);
}

static void *bound_main(void *record)
{
    qt_record_t *self = record;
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

static inline __attribute__((always_inline)) qt_thread_t
fill_record(qt_record_t *thread, const qt_thread_options_t *options)
{
    qt_task_t *task = &thread->task;
    bool bound = options->flags & QT_THREAD_BOUND;
    task->kind = bound ? QT_TASK_OS : QT_TASK_POOLED;
    task->block = bound ? qt_block_plain_ : qt_worker_block_;
    QT_POKE(task->requests, options->flags & QT_THREAD_SUSPENDED ? QT_STOP : 0);
    QT_POKE(task->priority, options->priority);
    QT_POKE(task->active, false);
    thread->sp = NULL;
    thread->stack = NULL;
    thread->name[0] = '\0';
    if (options->name)
        strncat(thread->name, options->name, sizeof thread->name - 1);

    qt_waitq_lock(&thread->joiners);
    if (++thread->uses >> (63 - INDEX_BITS))
        thread->uses = 1;
    task->id = task->random = thread->handle = thread->uses << INDEX_BITS | thread->index;
    thread->epoch = qt_epoch_;
    thread->detached = options->flags & QT_THREAD_DETACHED;
    thread->ended = false;
    qt_waitq_unlock(&thread->joiners);
    return task->id;
}

int qt_thread_spawn(qt_thread_t *handle, qt_thread_function_t *function, void *argument,
                    const qt_thread_options_t *options)
{
    static const qt_thread_options_t defaults;
    const unsigned flags = QT_THREAD_BOUND | QT_THREAD_DETACHED | QT_THREAD_SUSPENDED;
    if (!options)
        options = &defaults;
    size_t stack_size = options->stack_size ? options->stack_size : qt_stack_default_size();
    if (!function || !is_priority(options->priority) || options->flags & ~flags ||
        stack_size < QT_STACK_MIN || stack_size > QT_STACK_MAX)
        return EINVAL;
    int error;
    if (QT_UNLIKELY(!atomic_load(&qt_monitor_started_)) &&
        (error = qt_settings_error() ? EINVAL : qt_monitor_start_()))
        return error;

    qt_local_t *local = qt_local_();
    qt_record_t *thread = take_record(local);
    if (!thread)
        return ENOMEM;
    thread->function = function;
    thread->value = argument;
    thread->stack_size = stack_size;
    qt_thread_t id = fill_record(thread, options);
    if (qt_uses(QT_USES_ENGINES) && (error = qt_hooks_.spawn(&thread->task))) {
        qt_waitq_lock(&thread->joiners);
        release_record(local, thread);
        return error;
    }
    if (handle)
        *handle = id;
    if (QT_LIKELY(thread->task.kind == QT_TASK_POOLED)) {
        qt_pool_ready_(local->worker, &thread->task);
    } else if ((error = qt_start_os_thread_(bound_main, thread, stack_size))) {
        qt_waitq_lock(&thread->joiners);
        release_record(local, thread);
        return error;
    }
    return 0;
}

qt_record_t *qt_thread_make_(qt_thread_function_t *function, void *argument, const char *name,
                             int priority)
{
    qt_record_t *thread = take_record(qt_local_());
    if (thread) {
        thread->function = function;
        thread->value = argument;
        thread->stack_size = qt_stack_default_size();
        fill_record(thread, &(qt_thread_options_t){0, name, priority, QT_THREAD_DETACHED});
    }
    return thread;
}

void qt_thread_exit(void *result)
{
    qt_task_t *self = qt_local_()->pinned ? qt_local_()->pinned : qt_self_();
    if (!qt_thread_self())
        qt_fatal_("qt_thread_exit was called on an OS thread that qt_thread_spawn did not make");
    if (self->kind == QT_TASK_POOLED)
        qt_worker_exit_(qt_record_of(self), result);
    finish_bound(qt_record_of(self), result);
    pthread_exit(NULL);
}

int qt_thread_join(qt_thread_t handle, void **result, qt_time_t deadline)
{
    qt_task_t *self = qt_self_();
    qt_record_t *thread;
    while ((thread = lock_thread(handle)) && !thread->ended) {
        int error = &thread->task == self ? EDEADLK : thread->detached ? EINVAL : 0;
        if (error)
            qt_waitq_unlock(&thread->joiners);
        else
            error = qt_wait_in(self, &thread->joiners, &thread->joiners.waiters, 0, "join thread",
                               deadline);
        if (error)
            return error;
    }
    if (!thread)
        return ESRCH;
    int failure = thread->failure;
    if (result)
        *result = thread->value;
    release_record(qt_local_(), thread);
    return failure;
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
    qt_local_t *local = qt_local_();
    return local->task && local->task != &local->own ? local->task->id : 0;
}

int qt_thread_cancelled(void)
{
    qt_task_t *pinned = qt_local_()->pinned;
    return qt_has(qt_self_(), QT_CANCELLED) || (pinned && qt_has(pinned, QT_CANCELLED));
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
    QT_POKE(thread->task.priority, priority);
    qt_waitq_unlock(&thread->joiners);
    if (atomic_load(&qt_services_))
        qt_hooks_.set_priority(handle, priority);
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

static qt_thread_t handle_of_joiners(const void *queue)
{
    qt_record_t *thread = QT_CONTAINER(queue, qt_record_t, joiners);
    qt_waitq_lock(&thread->joiners);
    qt_thread_t handle = thread->handle;
    qt_waitq_unlock(&thread->joiners);
    return handle;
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
            fprintf(file, ": waits to join thread %#" PRIx64, handle_of_joiners(object));
        else if (strstr(verb, "descriptor"))
            fprintf(file, ": waits to %s %d", verb, (int)(intptr_t)object);
        else if (object)
            fprintf(file, ": waits to %s %p", verb, object);
    }
    fputc('\n', file);
}

void qt_threads_dump(FILE *file)
{
    for (unsigned number = 0; number < atomic_load(&chunk_count); number++) {
        qt_record_t *chunk = atomic_load(&chunks[number]);
        for (unsigned i = 0; chunk && i < CHUNK; i++)
            dump_thread(file, &chunk[i]);
    }
}
