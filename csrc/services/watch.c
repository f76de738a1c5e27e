/* Waiting for a word that another process changes.
 *
 * Only a futex can tell of that, and only an OS thread can wait on a futex. So each word that has
 * waiters in this process has a watcher: an OS thread that sleeps there and wakes them. One watcher
 * serves many words, unless the kernel refuses futex_waitv (Linux 5.16). A process can die holding
 * a lock, or between changing a word and telling of it, so a watcher also looks now and then. */
#define _GNU_SOURCE
#include "services/services.h"

#include <search.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define IDLE_TIME QT_SECOND
#define PATROL_PER_WORD (2 * QT_MILLISECOND) /* sleeping again on many words takes a while */

/* From futex_waitv(2). The call has one number on all our CPUs. */
enum { WAITV = 449, WAITV_MAX = 128, SIZE_U32 = 2, PRIVATE = 128 };
typedef struct {
    uint64_t value, address;
    uint32_t flags, reserved;
} waitv_t;

typedef struct {
    qt_link_t link; /* in `watchers` */
    qt_link_t words;
    unsigned count;
    _Atomic uint32_t news; /* a futex, which changes when it must look at its words again */
} watcher_t;

typedef struct {
    _Atomic uint32_t *address; /* it stays mapped only while there are `users` */
    const qt_watch_kind_t *kind;
    uint32_t seen, mark;
    bool mixed;   /* the marks of its waiters differ */
    size_t users; /* threads in qt_watch_wait_ */
    qt_link_t waiters;
    watcher_t *watcher;
    qt_link_t link; /* in that one's `words` */
} word_t;

/* Its list is of the watchers, those with room first. Its lock guards all of this file. */
static qt_waitq_t watchers;
static void *words; /* a tree, by address */
static unsigned most_words = WAITV_MAX - 1;

/* Watchers. */

static void serve(word_t *word, bool patrol, qt_claims_t *claims)
{
    uint32_t now = atomic_load(word->address);
    if ((now != word->seen || patrol) && !qt_list_empty(&word->waiters))
        qt_claim_many(&word->waiters,
                      word->mixed ? UINT64_MAX : word->kind->due(word->address, word->mark, patrol),
                      claims);
    word->seen = now;
}

/* False if the kernel will not do it. */
static bool sleep_on_all(const waitv_t *futexes, unsigned count, qt_time_t deadline)
{
    int64_t until[] = {deadline / QT_SECOND, deadline % QT_SECOND};
    return syscall(WAITV, futexes, count, 0, until, CLOCK_MONOTONIC) >= 0 || errno == EAGAIN ||
           errno == ETIMEDOUT || errno == EINTR || errno == EFAULT;
}

static void *watcher_main(void *argument)
{
    watcher_t *self = argument;
    qt_guest_settle_("qt-watcher", false);
    for (qt_time_t patrolled = qt_time_now(), period = IDLE_TIME;;) {
        waitv_t futexes[WAITV_MAX];
        unsigned count = 0, hasty = 0;
        qt_claims_t claims = {0};
        qt_time_t now = qt_time_now();
        bool patrol = now - patrolled >= period;
        qt_waitq_lock(&watchers);
        if (patrol && period == IDLE_TIME && !self->count)
            break;
        patrolled = patrol ? now : patrolled;
        period = IDLE_TIME;
        QT_LIST_FOREACH (link, &self->words) {
            word_t *word = QT_CONTAINER(link, word_t, link);
            serve(word, patrol, &claims);
            if (count == most_words) { /* they will come back, and go to another watcher */
                qt_claim_many(&word->waiters, UINT64_MAX, &claims);
            } else if (!qt_list_empty(&word->waiters)) {
                futexes[count++] = (waitv_t){word->seen, (uintptr_t)word->address, SIZE_U32, 0};
                period = qt_earlier(period, word->kind->patrol);
                hasty += word->kind->patrol < IDLE_TIME;
            }
        }
        if (period < hasty * PATROL_PER_WORD)
            period = hasty * PATROL_PER_WORD;
        uint32_t news = QT_PEEK(self->news);
        bool singly = most_words == 1;
        qt_waitq_unlock(&watchers);
        qt_claims_wake(&claims, 0);

        futexes[count] = (waitv_t){news, (uintptr_t)&self->news, SIZE_U32 | PRIVATE, 0};
        if (!count) {
            qt_futex_wait_(&self->news, news, patrolled + period);
        } else if (singly) {
            qt_futex_wait_shared_((void *)(uintptr_t)futexes->address, (uint32_t)futexes->value,
                                  patrolled + period);
        } else if (!sleep_on_all(futexes, count + 1, patrolled + period)) {
            qt_waitq_lock(&watchers);
            most_words = 1;
            qt_waitq_unlock(&watchers);
        }
    }
    qt_list_remove(&self->link);
    qt_waitq_unlock(&watchers);
    free(self);
    return NULL;
}

/* Words. All of this needs the lock. */

static int by_address(const void *a, const void *b)
{
    uintptr_t left = (uintptr_t)((const word_t *)a)->address;
    uintptr_t right = (uintptr_t)((const word_t *)b)->address;
    return (left > right) - (left < right);
}

static void recount(watcher_t *watcher, int change)
{
    watcher->count += (unsigned)change;
    qt_list_remove(&watcher->link);
    (watcher->count < most_words ? qt_list_push_front : qt_list_push_back)(&watchers.waiters,
                                                                           &watcher->link);
}

static watcher_t *watcher_with_room(void)
{
    watcher_t *watcher = QT_CONTAINER(watchers.waiters.next, watcher_t, link);
    if (!qt_list_empty(&watchers.waiters) && watcher->count < most_words)
        return watcher;
    if (!(watcher = calloc(1, sizeof *watcher)) || qt_start_os_thread_(watcher_main, watcher, 0)) {
        free(watcher);
        return NULL;
    }
    qt_list_init(&watcher->words);
    qt_list_push_front(&watchers.waiters, &watcher->link);
    return watcher;
}

static void detach(word_t *word)
{
    qt_list_remove(&word->link);
    if (word->watcher)
        recount(word->watcher, -1);
}

static void drop_word(word_t *word)
{
    if (--word->users)
        return;
    tdelete(word, &words, by_address);
    detach(word);
    free(word);
}

/* Null for want of memory or an OS thread. */
static word_t *use_word(_Atomic uint32_t *address)
{
    if (qt_list_empty(&watchers.waiters)) /* any that are left are from before a fork */
        words = NULL;
    word_t key = {.address = address}, **found = tfind(&key, &words, by_address);
    word_t *word = found ? *found : malloc(sizeof *word);
    if (!word)
        return NULL;
    if (!found) {
        *word = key;
        qt_list_init(&word->waiters);
        qt_list_init(&word->link);
    }
    word->users++;
    if (found && word->watcher->count <= most_words)
        return word;
    watcher_t *watcher = found || tsearch(word, &words, by_address) ? watcher_with_room() : NULL;
    if (!watcher) {
        drop_word(word);
        return NULL;
    }
    detach(word);
    qt_list_push_back(&watcher->words, &word->link);
    recount(word->watcher = watcher, 1);
    return word;
}

int qt_watch_wait_(qt_task_t *self, _Atomic uint32_t *address, uint32_t seen, uint32_t mark,
                   const qt_watch_kind_t *kind, unsigned flags, qt_time_t deadline)
{
    if (deadline <= qt_time_now())
        return ETIMEDOUT;
    if (self->kind == QT_TASK_POOLED && qt_monitor_start_())
        return ENOMEM;
    int saved = errno;
    qt_watch_forks_();
    qt_waitq_lock(&watchers);
    bool changed = atomic_load(address) != seen;
    word_t *word = changed ? NULL : use_word(address);
    errno = saved;
    if (!word) {
        qt_waitq_unlock(&watchers);
        return changed ? 0 : ENOMEM;
    }
    bool first = qt_list_empty(&word->waiters);
    word->mixed = !first && (word->mixed || word->mark != mark);
    word->mark = mark;
    word->kind = kind;
    if (first)
        word->seen = seen;
    _Atomic uint32_t *news = first || most_words == 1 ? &word->watcher->news : NULL;
    if (news)
        atomic_fetch_add(news, 1);
    /* In order of arrival, so that those that a condition's notice can be for come first. */
    self->waiter.task = self;
    qt_enlist_at(&word->waiters, &self->waiter, 0);
    qt_arm(self, flags, kind->verb, address);
    uint32_t epoch = qt_epoch_;
    qt_waitq_unlock(&watchers);
    if (news)
        qt_futex_wake_(news);

    /* A timed wait is never taken for a deadlock. */
    qt_time_t until = deadline < QT_FOREVER ? deadline : qt_time_after(3600 * QT_SECOND);
    int outcome = qt_park_(self, until);
    qt_waitq_lock(&watchers);
    qt_delist(&self->waiter);
    bool strands_watcher = outcome && most_words == 1 && qt_list_empty(&word->waiters);
    if (epoch == qt_epoch_) /* or else a signal handler has forked */
        drop_word(word);
    qt_waitq_unlock(&watchers);
    if (strands_watcher) /* it is asleep on this word alone, and would hear no news */
        qt_futex_wake_shared_(address);
    return qt_restarts(self, outcome) || (outcome == ETIMEDOUT && until != deadline) ? 0 : outcome;
}
