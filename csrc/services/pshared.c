/* Objects in memory that processes share. They hold no address, and each change is one atomic step,
 * so a process that is killed at any point leaves at worst a count of waiters that is too high.
 *
 * The kernel's robust futexes belong to an OS thread, and our threads move between those. So a lock
 * names the process that holds it, and a taker that finds it held asks whether that one lives. */
#define _GNU_SOURCE
#include "services/services.h"

#include <signal.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* A waiter counts itself, reads `rings`, and then tries. A releaser does the reverse. */
typedef struct {
    _Atomic uint32_t rings;
    _Atomic uint32_t waiters;
} bell_t;

typedef struct __attribute__((may_alias)) {
    bell_t bell;
    _Atomic uint64_t process; /* the holder's name, or 0 */
    _Atomic uint64_t thread;  /* see thread_name */
    _Atomic uint32_t damaged;
} mutex_t;

typedef struct __attribute__((may_alias)) {
    bell_t bell;
    _Atomic uint32_t tokens; /* each lets one waiter go; one that has died takes none */
    _Atomic uint32_t broadcasts;
} cond_t;

typedef struct __attribute__((may_alias)) {
    bell_t bell;
    _Atomic uint64_t value;
} sema_t;

_Static_assert(sizeof(mutex_t) <= sizeof(qt_pshared_mutex_t), "qt_pshared_mutex_t is too small");
_Static_assert(sizeof(cond_t) <= sizeof(qt_pshared_cond_t), "qt_pshared_cond_t is too small");
_Static_assert(sizeof(sema_t) <= sizeof(qt_pshared_sema_t), "qt_pshared_sema_t is too small");

/* Processes. A name is a pid, the low bits of its namespace's inode, and those of its start time,
 * which tell it from a later process with that pid. The start is 0 if /proc does not give it. */

enum { PID_BITS = 22, SPACE_BITS = 16, START_SHIFT = PID_BITS + SPACE_BITS };

typedef struct {
    long threads;
    char state;
    uint64_t start; /* as it is in a name */
} status_t;

static bool read_status(const char *path, status_t *status)
{
    char text[512];
    unsigned long long start;
    qt_read_file_(path, text, sizeof text);
    const char *at = strrchr(text, ')');
    if (!at || sscanf(at,
                      ") %c %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %ld"
                      " %*s %llu",
                      &status->state, &status->threads, &start) != 3)
        return false;
    status->start = start % ((1 << (64 - START_SHIFT)) - 1) + 1;
    return true;
}

static uint64_t own_name(void)
{
    static _Atomic uint64_t name;
    static _Atomic uint32_t epoch;
    if (QT_UNLIKELY(atomic_load(&epoch) != qt_epoch_)) {
        int saved = errno;
        struct stat space;
        status_t status;
        uint64_t made = (uint64_t)getpid(), stale = atomic_load(&name);
        qt_watch_forks_();
        if (stat("/proc/self/ns/pid", &space) == 0)
            made |= (uint64_t)(space.st_ino % (1 << SPACE_BITS)) << PID_BITS;
        /* This is missing if /proc is another namespace's. And qemu makes up /proc/self/stat. */
        char path[48];
        snprintf(path, sizeof path, "/proc/self/task/%d/stat", (int)getpid());
        if (read_status(path, &status))
            made |= status.start << START_SHIFT;
        if ((pid_t)(stale % (1 << PID_BITS)) != getpid()) /* or else another thread was first */
            atomic_compare_exchange_strong(&name, &stale, made);
        atomic_store(&epoch, qt_epoch_);
        errno = saved;
    }
    return QT_PEEK(name);
}

/* When in doubt it is alive, as is any process of another namespace. */
static bool has_died(uint64_t name)
{
    pid_t pid = (pid_t)(name % (1 << PID_BITS));
    if (name == own_name() || (name ^ own_name()) >> PID_BITS & ((1 << SPACE_BITS) - 1))
        return false;
    int saved = errno;
    char path[32];
    status_t status;
    bool dead = !pid || (kill(pid, 0) < 0 && errno == ESRCH);
    snprintf(path, sizeof path, "/proc/%d/stat", (int)pid);
    if (!dead && own_name() >> START_SHIFT && read_status(path, &status))
        dead = (status.state == 'Z' && status.threads <= 1) ||
               (name >> START_SHIFT && name >> START_SHIFT != status.start);
    errno = saved;
    return dead;
}

/* Waiting. */

static void ring(bell_t *bell)
{
    if (atomic_load(&bell->waiters)) {
        atomic_fetch_add(&bell->rings, 1);
        qt_futex_wake_shared_(&bell->rings);
    }
}

/* Gives EBUSY to be called again. With `thorough` it may take some microseconds. */
typedef int attempt_t(void *object, bool thorough);

static int acquire(qt_task_t *self, bell_t *bell, attempt_t *attempt, const qt_watch_kind_t *kind,
                   unsigned flags, qt_time_t deadline)
{
    int result;
    for (int spins = deadline > QT_NOWAIT ? 50 : 1; spins--; qt_relax())
        if ((result = attempt(bell, false)) != EBUSY)
            return result;
    atomic_fetch_add(&bell->waiters, 1);
    uint32_t seen;
    do {
        seen = atomic_load(&bell->rings);
        result = attempt(bell, true);
    } while (result == EBUSY &&
             !(result = qt_watch_wait_(self, &bell->rings, seen, 0, kind, flags, deadline)));
    atomic_fetch_sub(&bell->waiters, 1);
    return result;
}

/* Locks. */

/* Mixed with the process's name, so that what a dead holder left matches no thread of ours. */
static uint64_t thread_name(qt_task_t *self)
{
    return self->id ^ own_name() * 0x9e3779b97f4a7c15u;
}

bool qt_pshared_mutex_is_held_(qt_task_t *self, qt_pshared_mutex_t *mutex)
{
    mutex_t *state = (mutex_t *)mutex;
    uint64_t holder = atomic_load(&state->process);
    if (!self)
        return holder && !has_died(holder);
    return holder == own_name() && atomic_load(&state->thread) == thread_name(self);
}

static int try_lock(void *object, bool thorough)
{
    mutex_t *state = object;
    uint64_t holder = atomic_load(&state->process);
    if (holder && !(thorough && has_died(holder)))
        return EBUSY;
    /* If this fails, whoever was first will ring or die in its turn. */
    if (!atomic_compare_exchange_strong(&state->process, &holder, own_name()))
        return EBUSY;
    if (holder)
        QT_POKE(state->damaged, 1);
    return QT_PEEK(state->damaged) ? EOWNERDEAD : 0;
}

/* A patrol asks this for one lock after another, and they often have the same holder. */
static uint64_t lock_is_due(void *object, uint32_t mark, bool thorough)
{
    static _Thread_local uint64_t alive;
    static _Thread_local qt_time_t until;
    uint64_t holder = atomic_load(&((mutex_t *)object)->process);
    (void)mark;
    if (!holder || !thorough || (holder == alive && qt_time_now() < until))
        return !holder;
    alive = has_died(holder) ? 0 : holder;
    until = qt_time_after(QT_MILLISECOND);
    return !alive;
}

static const qt_watch_kind_t lock_kind = {"acquire shared lock", lock_is_due, 50 * QT_MILLISECOND};

int qt_pshared_mutex_lock_(qt_task_t *self, qt_pshared_mutex_t *mutex, unsigned flags,
                           qt_time_t deadline)
{
    mutex_t *state = (mutex_t *)mutex;
    if (qt_pshared_mutex_is_held_(self, mutex))
        return EDEADLK;
    int result = acquire(self, &state->bell, try_lock, &lock_kind, flags, deadline);
    if (!result || result == EOWNERDEAD)
        QT_POKE(state->thread, thread_name(self));
    return result;
}

int qt_pshared_mutex_unlock_(qt_task_t *self, qt_pshared_mutex_t *mutex)
{
    mutex_t *state = (mutex_t *)mutex;
    if (!qt_pshared_mutex_is_held_(self, mutex))
        return EPERM;
    QT_POKE(state->thread, 0);
    atomic_store(&state->process, 0);
    ring(&state->bell);
    return 0;
}

int qt_pshared_mutex_recover_(qt_task_t *self, qt_pshared_mutex_t *mutex)
{
    if (!qt_pshared_mutex_is_held_(self, mutex))
        return EPERM;
    QT_POKE(((mutex_t *)mutex)->damaged, 0);
    return 0;
}

int qt_pshared_mutex_lock(qt_pshared_mutex_t *mutex, qt_time_t deadline)
{
    return qt_pshared_mutex_lock_(qt_self_(), mutex, 0, deadline);
}

int qt_pshared_mutex_unlock(qt_pshared_mutex_t *mutex)
{
    return qt_pshared_mutex_unlock_(qt_self_(), mutex);
}

int qt_pshared_mutex_recover(qt_pshared_mutex_t *mutex)
{
    return qt_pshared_mutex_recover_(qt_self_(), mutex);
}

int qt_pshared_mutex_relock_(qt_task_t *self, qt_pshared_mutex_t *mutex)
{
    int result;
    while ((result = qt_pshared_mutex_lock_(self, mutex, QT_SHIELDED, QT_FOREVER)) == ENOMEM) {
        qt_arm(self, QT_SHIELDED, "sleep", NULL); /* there can be no watcher just now */
        qt_restarts(self, qt_park_(self, qt_time_after(QT_MILLISECOND)));
    }
    return result;
}

/* Conditions. */

static bool take_token(cond_t *state)
{
    uint32_t tokens = atomic_load(&state->tokens);
    while (tokens && !atomic_compare_exchange_weak(&state->tokens, &tokens, tokens - 1))
        continue;
    return tokens;
}

static uint64_t notices_due(void *object, uint32_t broadcasts, bool thorough)
{
    cond_t *state = object;
    (void)thorough;
    return atomic_load(&state->broadcasts) != broadcasts ? UINT64_MAX : atomic_load(&state->tokens);
}

static const qt_watch_kind_t cond_kind = {"be notified by shared condition", notices_due,
                                          QT_SECOND};

int qt_pshared_cond_release_and_wait_(qt_task_t *self, qt_pshared_cond_t *cond,
                                      qt_pshared_mutex_t *mutex, qt_time_t deadline)
{
    cond_t *state = (cond_t *)cond;
    atomic_fetch_add(&state->bell.waiters, 1);
    uint32_t seen = atomic_load(&state->bell.rings), broadcasts = atomic_load(&state->broadcasts);
    qt_pshared_mutex_unlock_(self, mutex);
    int outcome;
    do {
        outcome =
            qt_watch_wait_(self, &state->bell.rings, seen, broadcasts, &cond_kind, 0, deadline);
        uint32_t now = atomic_load(&state->bell.rings);
        if ((!outcome || outcome == ETIMEDOUT) &&
            (atomic_load(&state->broadcasts) != broadcasts || (now != seen && take_token(state)))) {
            outcome = 0;
            break;
        }
        seen = now;
    } while (!outcome);
    atomic_fetch_sub(&state->bell.waiters, 1);
    return outcome;
}

int qt_pshared_cond_wait(qt_pshared_cond_t *cond, qt_pshared_mutex_t *mutex, qt_time_t deadline)
{
    qt_task_t *self = qt_self_();
    if (!qt_pshared_mutex_is_held_(self, mutex))
        return EPERM;
    int outcome = qt_pshared_cond_release_and_wait_(self, cond, mutex, deadline);
    if (qt_pshared_mutex_relock_(self, mutex) != EOWNERDEAD)
        return outcome;
    if (outcome == ECANCELED) /* then the next wait tells of that */
        qt_cancel_(self);
    return EOWNERDEAD;
}

void qt_pshared_cond_notify_(qt_pshared_cond_t *cond, uint32_t count)
{
    cond_t *state = (cond_t *)cond;
    uint32_t tokens = atomic_load(&state->tokens), waiters, more;
    do {
        waiters = atomic_load(&state->bell.waiters);
        more = tokens < waiters && count < waiters - tokens ? tokens + count : waiters;
    } while (!atomic_compare_exchange_weak(&state->tokens, &tokens, more));
    ring(&state->bell);
}

void qt_pshared_cond_signal(qt_pshared_cond_t *cond)
{
    qt_pshared_cond_notify_(cond, 1);
}

void qt_pshared_cond_broadcast(qt_pshared_cond_t *cond)
{
    cond_t *state = (cond_t *)cond;
    atomic_fetch_add(&state->broadcasts, 1);
    ring(&state->bell);
}

/* Semaphores. */

static int try_take(void *object, bool thorough)
{
    sema_t *state = object;
    uint64_t value = atomic_load(&state->value);
    while (value && !atomic_compare_exchange_weak(&state->value, &value, value - 1))
        continue;
    (void)thorough;
    return value ? 0 : EBUSY;
}

static uint64_t posts_due(void *object, uint32_t mark, bool thorough)
{
    (void)mark, (void)thorough;
    return atomic_load(&((sema_t *)object)->value);
}

static const qt_watch_kind_t sema_kind = {"acquire shared semaphore", posts_due, QT_SECOND};

int qt_pshared_sema_wait_(qt_task_t *self, qt_pshared_sema_t *sema, qt_time_t deadline)
{
    bell_t *bell = &((sema_t *)sema)->bell;
    return acquire(self, bell, try_take, &sema_kind, 0, deadline);
}

int qt_pshared_sema_wait(qt_pshared_sema_t *sema, qt_time_t deadline)
{
    return qt_pshared_sema_wait_(qt_self_(), sema, deadline);
}

int qt_pshared_sema_post(qt_pshared_sema_t *sema, uint64_t count)
{
    sema_t *state = (sema_t *)sema;
    uint64_t value = atomic_load(&state->value);
    do {
        if (value > INT64_MAX || count > INT64_MAX - value)
            return EOVERFLOW;
    } while (!atomic_compare_exchange_weak(&state->value, &value, value + count));
    ring(&state->bell);
    return 0;
}

uint64_t qt_pshared_sema_value(qt_pshared_sema_t *sema)
{
    return atomic_load(&((sema_t *)sema)->value);
}
