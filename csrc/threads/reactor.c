/* Waiting for descriptors, with epoll.
 *
 * A descriptor that has an owner is registered once, edge-triggered. Any other may be a different
 * file at each wait, so it is registered for one event at a time. Closing such a descriptor makes
 * epoll drop it in silence; an audit now and then finds the waiters that this leaves behind. */
#define _GNU_SOURCE
#include "threads/scheduler.h"

#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

#define AUDIT_PERIOD (250 * QT_MILLISECOND)
#define AUDIT_PERIOD_PER_WAITER (200 * QT_MICROSECOND) /* keeps audits under 1% of a CPU */

/* Beside QT_FD_READ and QT_FD_WRITE, in what a registration is for. */
#define UNOWNED 4u
#define BOTH (QT_FD_READ | QT_FD_WRITE)

typedef struct qt_watch {
    qt_link_t waiters[BOTH]; /* by their events, less 1; in no order, as a list is woken whole */
    size_t unowned;          /* waits that have no owner */
    uint64_t owner;          /* not 0 while the registration is edge-triggered */
    unsigned missed;         /* edges that came while nobody waited for them */
    uint32_t serial; /* of the registration: an event may be in hand when a new file takes over */
    bool registered; /* as far as we know */
    bool irregular;  /* urgent data, an error or an end has come, at which a read stops short */
} watch_t;

static pthread_mutex_t reactors_lock = PTHREAD_MUTEX_INITIALIZER;
static qt_link_t reactors = QT_LIST_INIT(reactors);

#define KICK_TAG UINT64_MAX

static void close_descriptors(qt_reactor_t *reactor)
{
    int *fds[] = {&reactor->epoll, &reactor->kick[0], &reactor->kick[1]};
    for (int i = 0; i < 3; i++) {
        if (*fds[i] >= 0)
            close(*fds[i]);
        *fds[i] = -1;
    }
}

int qt_reactor_open_(qt_reactor_t *reactor)
{
    int saved = errno, error = 0;
    struct epoll_event event = {.events = EPOLLIN, .data.u64 = KICK_TAG};
    qt_watch_forks_();
    *reactor = (qt_reactor_t){.kick = {-1, -1}, .audit_at = QT_FOREVER};
    pthread_mutex_init(&reactor->lock, NULL);
    qt_list_init(&reactor->link);
    qt_reactors_lock_();
    if ((reactor->epoll = epoll_create1(EPOLL_CLOEXEC)) < 0 ||
        pipe2(reactor->kick, O_CLOEXEC | O_NONBLOCK) < 0 ||
        epoll_ctl(reactor->epoll, EPOLL_CTL_ADD, reactor->kick[0], &event) < 0) {
        error = errno;
        close_descriptors(reactor);
    } else {
        qt_list_push_back(&reactors, &reactor->link);
    }
    qt_reactors_unlock_();
    errno = saved;
    return error;
}

void qt_reactor_close_(qt_reactor_t *reactor)
{
    qt_reactors_lock_();
    qt_list_remove(&reactor->link);
    close_descriptors(reactor);
    qt_reactors_unlock_();
    for (size_t fd = 0; fd < reactor->watch_count; fd++) {
        watch_t *watch = reactor->watches[fd];
        for (unsigned i = 0; watch && i < BOTH; i++)
            while (!qt_list_empty(&watch->waiters[i]))
                qt_delist(qt_waiter_of(watch->waiters[i].next));
        free(watch);
    }
    free(reactor->watches);
    reactor->watches = NULL;
    reactor->watch_count = 0;
}

void qt_reactors_lock_(void)
{
    pthread_mutex_lock(&reactors_lock);
}

void qt_reactors_unlock_(void)
{
    pthread_mutex_unlock(&reactors_lock);
}

void qt_reactors_after_fork_(void)
{
    while (!qt_list_empty(&reactors)) {
        qt_reactor_t *reactor = QT_CONTAINER(reactors.next, qt_reactor_t, link);
        qt_list_remove(&reactor->link);
        close_descriptors(reactor);
        reactor->watches = NULL; /* another thread may have been changing them */
        reactor->watch_count = 0;
    }
}

void qt_reactor_kick_(qt_reactor_t *reactor)
{
    int saved = errno;
    if (write(reactor->kick[1], "", 1) < 0) /* it is full, which does as well */
        errno = saved;
}

void qt_reactor_wake_by_(qt_reactor_t *reactor, qt_time_t deadline)
{
    if (deadline < reactor->awake_at) {
        reactor->awake_at = 0;
        qt_reactor_kick_(reactor);
    }
}

/* Watches. All of this needs the reactor's lock. */

static watch_t *find_watch(qt_reactor_t *reactor, int fd)
{
    return (size_t)fd < reactor->watch_count ? reactor->watches[fd] : NULL;
}

/* A caller that names one of these has closed an earlier file of that number. */
static bool is_own(const qt_reactor_t *reactor, int fd)
{
    return fd == reactor->epoll || fd == reactor->kick[0] || fd == reactor->kick[1];
}

static int make_watch(qt_reactor_t *reactor, int fd)
{
    if (is_own(reactor, fd) || fcntl(fd, F_GETFD) < 0) /* or the table could grow wildly */
        return EBADF;
    if ((size_t)fd >= reactor->watch_count) {
        size_t before = reactor->watch_count, count = (size_t)fd * 2 + 64;
        watch_t **watches = realloc(reactor->watches, count * sizeof *watches);
        if (!watches)
            return ENOMEM;
        memset(watches + before, 0, (count - before) * sizeof *watches);
        reactor->watches = watches;
        reactor->watch_count = count;
    }
    if (!(reactor->watches[fd] = calloc(1, sizeof(watch_t))))
        return ENOMEM;
    for (unsigned i = 0; i < BOTH; i++)
        qt_list_init(&reactor->watches[fd]->waiters[i]);
    return 0;
}

static unsigned wanted(watch_t *watch)
{
    unsigned want = 0;
    for (unsigned events = 1; events <= BOTH; events++)
        want |= qt_list_empty(&watch->waiters[events - 1]) ? 0 : events;
    return want && watch->unowned ? want | UNOWNED : want;
}

static int control(qt_reactor_t *reactor, int operation, int fd, unsigned want)
{
    struct epoll_event event = {
        .events = want & UNOWNED ? EPOLLONESHOT : EPOLLET,
        .data.u64 = (uint64_t)reactor->watches[fd]->serial << 32 | (uint32_t)fd,
    };
    if (want & QT_FD_READ || !(want & UNOWNED))
        event.events |= EPOLLIN | EPOLLRDHUP;
    if (want & QT_FD_WRITE || !(want & UNOWNED))
        event.events |= EPOLLOUT;
    if (!(want & UNOWNED))
        event.events |= EPOLLPRI;
    return epoll_ctl(reactor->epoll, operation, fd, &event) < 0 ? errno : 0;
}

/* Returns the events that somebody was woken for. */
static unsigned wake_waiters(watch_t *watch, unsigned events, int outcome)
{
    unsigned taken = 0;
    for (unsigned want = 1; want <= BOTH; want++) {
        for (qt_waiter_t *waiter;
             want & events && (waiter = qt_claim_first(&watch->waiters[want - 1]));) {
            taken |= want & events;
            qt_wake_(waiter->task, outcome);
        }
    }
    return taken;
}

/* The file that was registered has gone. */
static void drop_watch(watch_t *watch)
{
    wake_waiters(watch, BOTH, EBADF);
    watch->registered = watch->irregular = false;
    watch->owner = watch->missed = 0;
    watch->serial++;
}

static void renew_or_drop(qt_reactor_t *reactor, int fd, watch_t *watch)
{
    unsigned want = wanted(watch);
    if (want && control(reactor, EPOLL_CTL_MOD, fd, want | UNOWNED))
        drop_watch(watch);
}

static int register_for(qt_reactor_t *reactor, int fd, unsigned want, uint64_t owner)
{
    watch_t *watch = reactor->watches[fd];
    if (watch->registered) {
        unsigned all = want | wanted(watch);
        if (control(reactor, EPOLL_CTL_MOD, fd, all) == 0) {
            watch->owner = all & UNOWNED ? 0 : owner;
            return 0;
        }
        drop_watch(watch);
    }
    int error = control(reactor, EPOLL_CTL_ADD, fd, want);
    if (error == EEXIST)
        error = control(reactor, EPOLL_CTL_MOD, fd, want);
    watch->registered = !error;
    watch->owner = error ? 0 : owner;
    return error;
}

/* Returns 0 if the caller has to wait, -1 if it need not, or an error. */
static int prepare(qt_reactor_t *reactor, int fd, unsigned want, uint64_t owner)
{
    int error = find_watch(reactor, fd) ? 0 : make_watch(reactor, fd);
    if (error)
        return error;
    watch_t *watch = reactor->watches[fd];
    if (want & QT_FD_PRESUMED_ && (watch->irregular || watch->owner != owner))
        return -1;
    if (!owner || watch->owner != owner) {
        error = register_for(reactor, fd, want, owner);
        return error == EPERM ? -1 : error; /* a regular file is always ready */
    }
    unsigned missed = watch->missed & want;
    watch->missed &= ~want;
    return missed ? -1 : 0;
}

static void schedule_audit(qt_reactor_t *reactor)
{
    qt_time_t period = AUDIT_PERIOD + (qt_time_t)reactor->unowned * AUDIT_PERIOD_PER_WAITER;
    reactor->audit_at = reactor->unowned ? qt_time_after(period) : QT_FOREVER;
    qt_reactor_wake_by_(reactor, reactor->audit_at);
}

static void audit(qt_reactor_t *reactor)
{
    for (size_t fd = 0; reactor->unowned && fd < reactor->watch_count; fd++)
        if (reactor->watches[fd] && !reactor->watches[fd]->owner)
            renew_or_drop(reactor, (int)fd, reactor->watches[fd]);
    schedule_audit(reactor);
}

static void deliver(qt_reactor_t *reactor, const struct epoll_event *event)
{
    if (event->data.u64 == KICK_TAG) {
        char bytes[256];
        while (read(reactor->kick[0], bytes, sizeof bytes) == sizeof bytes)
            continue;
        return;
    }
    int fd = (int)(uint32_t)event->data.u64;
    watch_t *watch = find_watch(reactor, fd);
    if (!watch || watch->serial != event->data.u64 >> 32)
        return;
    unsigned ready = (event->events & ~(uint32_t)EPOLLOUT ? QT_FD_READ : 0) |
                     (event->events & (EPOLLOUT | EPOLLERR | EPOLLHUP) ? QT_FD_WRITE : 0);
    unsigned taken = wake_waiters(watch, ready, 0);
    watch->irregular |= (event->events & ~(uint32_t)(EPOLLIN | EPOLLOUT)) != 0;
    if (watch->owner)
        watch->missed = (watch->missed | ready) & ~taken;
    else
        renew_or_drop(reactor, fd, watch);
}

/* Polling. */

/* epoll_wait counts in milliseconds, so the last fraction of one is left to ppoll. */
static int collect(qt_reactor_t *reactor, struct epoll_event *events, int limit, qt_time_t deadline)
{
    if (deadline == QT_FOREVER)
        return epoll_wait(reactor->epoll, events, limit, -1);
    qt_time_t left = deadline > QT_NOWAIT ? deadline - qt_time_now() : 0;
    if (left > 0 && left < QT_MILLISECOND) {
        struct pollfd any = {.fd = reactor->epoll, .events = POLLIN};
        if (ppoll(&any, 1, &(struct timespec){.tv_nsec = left}, NULL) <= 0)
            return 0;
    }
    qt_time_t whole = left > 0 ? left / QT_MILLISECOND : 0;
    return epoll_wait(reactor->epoll, events, limit, whole < INT32_MAX ? (int)whole : INT32_MAX);
}

void qt_reactor_poll_(qt_reactor_t *reactor, qt_time_t deadline)
{
    enum { BATCH = 128 };
    struct epoll_event events[BATCH];
    int saved = errno, count = 0;
    pthread_mutex_lock(&reactor->lock);
    if (deadline > QT_NOWAIT || reactor->watching) {
        if (reactor->timers && reactor->timers->deadline < deadline)
            deadline = reactor->timers->deadline;
        reactor->awake_at = deadline = deadline < reactor->audit_at ? deadline : reactor->audit_at;
        pthread_mutex_unlock(&reactor->lock);
        count = collect(reactor, events, BATCH, deadline);
        if (count < 0 && errno != EINTR)
            qt_fatal_("the scheduler's epoll descriptor, %d, has been closed", reactor->epoll);
        pthread_mutex_lock(&reactor->lock);
        reactor->awake_at = 0;
    }
    for (int i = 0; i < count; i++)
        deliver(reactor, &events[i]);

    qt_claims_t expired = {0};
    if (reactor->timers || reactor->audit_at != QT_FOREVER) {
        qt_time_t now = qt_time_now();
        qt_timers_expire_(reactor, now, &expired);
        if (now >= reactor->audit_at)
            audit(reactor);
    }
    pthread_mutex_unlock(&reactor->lock);
    qt_claims_wake(&expired, ETIMEDOUT);
    errno = saved;
}

/* Waiting. */

static int check_now(int fd, unsigned events)
{
    struct pollfd one = {
        fd, (short)((events & QT_FD_READ ? POLLIN : 0) | (events & QT_FD_WRITE ? POLLOUT : 0)), 0};
    int saved = errno, count = poll(&one, 1, 0);
    errno = saved;
    return count <= 0 ? ETIMEDOUT : one.revents & POLLNVAL ? EBADF : 0;
}

static void count_wait(qt_reactor_t *reactor, int fd, uint64_t owner, size_t change)
{
    watch_t *watch = find_watch(reactor, fd); /* none if the reactor has been closed */
    QT_POKE(reactor->pending, QT_PEEK(reactor->pending) + change);
    reactor->watching += change;
    reactor->unowned += owner ? 0 : change;
    if (watch && !owner)
        watch->unowned += change;
}

/* `serial` is that of the registration which an interrupted wait had, or -1. */
static int wait_once(qt_task_t *self, int fd, unsigned events, uint64_t owner, qt_time_t deadline,
                     int64_t *serial)
{
    int outcome = self->host ? 0 : qt_monitor_start_();
    if (outcome)
        return outcome;
    qt_reactor_t *reactor = self->host ? &self->host->reactor : &qt_monitor_reactor_;
    int saved = errno;
    pthread_mutex_lock(&reactor->lock);
    outcome = prepare(reactor, fd, events | (owner ? 0 : UNOWNED), owner);
    if (outcome <= 0 && *serial >= 0 && *serial != reactor->watches[fd]->serial)
        outcome = EBADF;
    if (!outcome) {
        *serial = reactor->watches[fd]->serial;
        self->waiter.task = self;
        qt_enlist_at(&reactor->watches[fd]->waiters[(events & BOTH) - 1], &self->waiter, 0);
        qt_arm(self, 0, events & QT_FD_READ ? "read from descriptor" : "write to descriptor",
               (void *)(intptr_t)fd);
        count_wait(reactor, fd, owner, 1);
        if (!owner && reactor->audit_at == QT_FOREVER)
            schedule_audit(reactor);
    }
    pthread_mutex_unlock(&reactor->lock);
    errno = saved;
    if (outcome)
        return outcome < 0 ? 0 : outcome;

    outcome = qt_park_(self, deadline);
    pthread_mutex_lock(&reactor->lock);
    qt_delist(&self->waiter);
    count_wait(reactor, fd, owner, (size_t)-1);
    pthread_mutex_unlock(&reactor->lock);
    return outcome;
}

int qt_fd_wait_(qt_task_t *self, int fd, unsigned events, uint64_t owner, qt_time_t deadline)
{
    if (fd < 0)
        return EBADF;
    if (!events || events & ~(BOTH | (owner ? QT_FD_PRESUMED_ : 0)))
        return EINVAL;
    int outcome = ETIMEDOUT;
    int64_t serial = -1;
    if (deadline > QT_NOWAIT)
        while (qt_restarts(self, outcome = wait_once(self, fd, events, owner, deadline, &serial)))
            if (owner) /* the handler may have closed it, and the caller will try it again anyway */
                return 0;
    /* A short timer can beat the report of a descriptor that was ready all along. */
    return outcome == ETIMEDOUT ? check_now(fd, events) : outcome;
}

int qt_fd_wait(int fd, unsigned events, qt_time_t deadline)
{
    return qt_fd_wait_(qt_self_(), fd, events, 0, deadline);
}

bool qt_fd_forget_(int fd)
{
    int saved = errno;
    bool ours = false;
    qt_reactors_lock_();
    QT_LIST_FOREACH (link, &reactors) {
        qt_reactor_t *reactor = QT_CONTAINER(link, qt_reactor_t, link);
        ours = ours || is_own(reactor, fd);
        pthread_mutex_lock(&reactor->lock);
        watch_t *watch = find_watch(reactor, fd);
        if (watch && watch->registered) {
            control(reactor, EPOLL_CTL_DEL, fd, 0);
            drop_watch(watch);
        }
        pthread_mutex_unlock(&reactor->lock);
    }
    qt_reactors_unlock_();
    errno = saved;
    return !ours;
}

int qt_fd_close(int fd)
{
    if (!qt_fd_forget_(fd))
        return EBADF;
    int saved = errno, error = close(fd) < 0 ? errno : 0;
    errno = saved;
    return error;
}
