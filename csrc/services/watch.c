/* Waiting for a word that another process changes.
 *
 * Only a futex can tell of that, and only an OS thread can wait on a futex. So each word that has
 * waiters in this process gets a watcher: an OS thread that sleeps there and wakes them. A process
 * can die between changing a word and telling of it, so the watcher also wakes one now and then. */
#define _GNU_SOURCE
#include "services/services.h"

#include <linux/futex.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

#define PATROL (50 * QT_MILLISECOND)
#define IDLE_TIME QT_SECOND

typedef struct {
    qt_link_t link;
    _Atomic uint32_t *word; /* null while idle; it stays mapped only while it has waiters */
    uint32_t seen;
    bool all;
    qt_link_t waiters;
    _Atomic uint32_t idle; /* a futex */
} watcher_t;

/* Its list is of the watchers, and its lock guards them all. */
static qt_waitq_t watchers;

static bool futex_times_out(_Atomic uint32_t *word, int operation, uint32_t value)
{
    int saved = errno;
    struct timespec patience = {.tv_nsec = PATROL};
    bool timed_out =
        syscall(SYS_futex, word, operation, value, &patience, NULL, 0) < 0 && errno == ETIMEDOUT;
    errno = saved;
    return timed_out;
}

void qt_watch_ring_(_Atomic uint32_t *word)
{
    atomic_fetch_add(word, 1);
    futex_times_out(word, FUTEX_WAKE, INT32_MAX);
}

/* Returns, with the lock held as it was, once nobody is waiting. */
static void serve(watcher_t *self)
{
    for (bool patrol = false; !qt_list_empty(&self->waiters);) {
        qt_claims_t claims = {0};
        _Atomic uint32_t *word = self->word;
        uint32_t now = atomic_load(word);
        if (now != self->seen || patrol)
            qt_claim_many(&self->waiters, self->all && now != self->seen ? UINT64_MAX : 1, &claims);
        self->seen = now;
        bool wanted = !qt_list_empty(&self->waiters);
        qt_waitq_unlock(&watchers);
        qt_claims_wake(&claims, 0);
        patrol = wanted && futex_times_out(word, FUTEX_WAIT, now);
        qt_waitq_lock(&watchers);
    }
}

static void *watcher_main(void *argument)
{
    watcher_t *self = argument;
    pthread_setname_np(pthread_self(), "qt-watcher");
    qt_waitq_lock(&watchers);
    do {
        serve(self);
        self->word = NULL;
        QT_POKE(self->idle, 1);
        qt_waitq_unlock(&watchers);
        qt_futex_wait_(&self->idle, 1, qt_time_after(IDLE_TIME));
        qt_waitq_lock(&watchers);
    } while (self->word);
    qt_list_remove(&self->link);
    qt_waitq_unlock(&watchers);
    free(self);
    return NULL;
}

/* With the lock held: the word's watcher, or else an idle or a new one. */
static int find_watcher(_Atomic uint32_t *word, watcher_t **found)
{
    *found = NULL;
    QT_LIST_FOREACH (link, &watchers.waiters) {
        watcher_t *watcher = QT_CONTAINER(link, watcher_t, link);
        if (watcher->word == word || (!watcher->word && !*found))
            *found = watcher;
    }
    if (*found)
        return 0;
    watcher_t *watcher = qt_zeroed_(sizeof *watcher);
    if (!watcher || qt_start_os_thread_(watcher_main, watcher, 0)) {
        free(watcher);
        return ENOMEM;
    }
    qt_list_init(&watcher->waiters);
    qt_list_push_back(&watchers.waiters, &watcher->link);
    *found = watcher;
    return 0;
}

int qt_watch_wait_(qt_task_t *self, _Atomic uint32_t *word, uint32_t seen, bool all, unsigned flags,
                   const char *verb, qt_time_t deadline)
{
    if (deadline <= qt_time_now())
        return ETIMEDOUT;
    int error = self->kind == QT_TASK_POOLED && qt_monitor_start_() ? ENOMEM : 0;
    watcher_t *watcher;
    qt_waitq_lock(&watchers);
    if (error || atomic_load(word) != seen || (error = find_watcher(word, &watcher))) {
        qt_waitq_unlock(&watchers);
        return error;
    }
    if (qt_list_empty(&watcher->waiters))
        watcher->seen = seen;
    watcher->word = word;
    watcher->all = all;
    if (atomic_exchange(&watcher->idle, 0))
        qt_futex_wake_(&watcher->idle);
    /* A timed wait is never taken for a deadlock. */
    qt_time_t until = deadline < QT_FOREVER ? deadline : qt_time_after(3600 * QT_SECOND);
    int outcome = qt_wait_in(self, &watchers, &watcher->waiters, flags, verb, until);
    return outcome == ETIMEDOUT && until != deadline ? 0 : outcome;
}
