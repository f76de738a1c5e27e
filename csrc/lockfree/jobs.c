/* The signal-transparent queue: the scheduler's mailbox, with a flag against posting a job twice.
 */
#include "qt_lockfree.h"

#include "lockfree/mailbox.h"

#include <errno.h>

typedef struct __attribute__((may_alias)) {
    void (*function)(qt_job_t *job);
    qt_node_t node;
    _Atomic(void *) queue; /* null unless it is in one */
} job_t;

_Static_assert(sizeof(job_t) == sizeof(qt_job_t), "qt_job_t has the wrong size");
_Static_assert(sizeof(qt_mailbox_t) == sizeof(qt_jobs_t), "qt_jobs_t has the wrong size");

int qt_jobs_post(qt_jobs_t *jobs, qt_job_t *job)
{
    void *none = NULL;
    if (!atomic_compare_exchange_strong(&((job_t *)job)->queue, &none, jobs))
        return EALREADY;
    qt_inbox_post(&((qt_mailbox_t *)jobs)->inbox, &((job_t *)job)->node);
    return 0;
}

qt_job_t *qt_jobs_take(qt_jobs_t *jobs)
{
    qt_node_t *node = qt_mailbox_take((qt_mailbox_t *)jobs);
    if (!node)
        return NULL;
    job_t *job = (job_t *)((char *)node - offsetof(job_t, node));
    atomic_store(&job->queue, NULL);
    return (qt_job_t *)job;
}
