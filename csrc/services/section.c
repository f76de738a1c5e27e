/* The continuation guard. One word says how many are inside the section, and which OS thread, if
 * any, is running its jobs. Whoever finds that word 0 with jobs waiting takes on running them, and
 * looks again after making it 0, so none is left behind. Jobs run inside the section, in effect:
 * a handler that interrupts one only adds to the queue, and the stack does not grow. */
#define _GNU_SOURCE
#include "services/services.h"

enum { DEPTH_BITS = 16, DEPTH_MAX = (1 << DEPTH_BITS) - 1 };

typedef struct __attribute__((may_alias)) {
    _Atomic uint64_t state;
    qt_mailbox_t jobs;
} section_t;

_Static_assert(sizeof(section_t) == sizeof(qt_section_t), "qt_section_t has the wrong size");

/* A pthread_t is an address, of at most 48 bits. */
static uint64_t this_runner(void)
{
    return (uint64_t)(uintptr_t)pthread_self() << DEPTH_BITS;
}

static void run_jobs(qt_section_t *section)
{
    section_t *self = (section_t *)section;
    uint64_t idle = 0;
    while (!qt_inbox_empty(&self->jobs.inbox) &&
           atomic_compare_exchange_strong(&self->state, &idle, this_runner())) {
        int saved = errno;
        for (qt_job_t *job; (job = qt_jobs_take(&section->jobs));)
            job->function(job);
        errno = saved;
        atomic_fetch_and(&self->state, DEPTH_MAX);
    }
}

int qt_section_avert(qt_section_t *section)
{
    section_t *self = (section_t *)section;
    for (unsigned tries = 0;;) {
        uint64_t state = QT_PEEK(self->state), runner = state & ~(uint64_t)DEPTH_MAX;
        if (QT_UNLIKELY(runner) && runner != this_runner())
            qt_back_off_(tries++);
        else if ((state & DEPTH_MAX) == DEPTH_MAX)
            return EOVERFLOW;
        else if (atomic_compare_exchange_weak(&self->state, &state, state + 1))
            return 0;
    }
}

int qt_section_admit(qt_section_t *section)
{
    section_t *self = (section_t *)section;
    uint64_t state = QT_PEEK(self->state);
    do {
        if (!(state & DEPTH_MAX))
            return EPERM;
    } while (!atomic_compare_exchange_weak(&self->state, &state, state - 1));
    run_jobs(section);
    return 0;
}

int qt_section_relay(qt_section_t *section, qt_job_t *job)
{
    if (!job->function)
        return EINVAL;
    int error = qt_jobs_post(&section->jobs, job);
    run_jobs(section);
    return error;
}
