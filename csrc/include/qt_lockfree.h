/* Structures that take no lock: a thread that stalls in one holds up no other. But for creating and
 * freeing, every call is safe in a signal handler. A function that returns int gives 0 or an errno
 * code. See docs/services.md. */
#ifndef QT_LOCKFREE_H
#define QT_LOCKFREE_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

/* Valid when zero. */
typedef struct qt_counter {
    int64_t opaque;
} qt_counter_t;

int64_t qt_counter_get(const qt_counter_t *counter);

/* Returns the value before. It wraps around. */
int64_t qt_counter_add(qt_counter_t *counter, int64_t amount);

/* ERANGE, and no change, unless the sum is from `least` to `most`. `before` may be null. */
int qt_counter_add_within(qt_counter_t *counter, int64_t amount, int64_t least, int64_t most,
                          int64_t *before);

/* A stack and a queue of words, for any number of threads on each side. EAGAIN means full or empty.
 * A push or pop that is under way takes up one place. */

#define QT_LOCKFREE_CAPACITY_MAX 16777216

typedef struct qt_lifo qt_lifo_t;
typedef struct qt_fifo qt_fifo_t;

/* Null if there is no memory, or the capacity is 0 or too large. */
qt_lifo_t *qt_lifo_new(size_t capacity);
void qt_lifo_free(qt_lifo_t *stack);
int qt_lifo_push(qt_lifo_t *stack, void *value);
int qt_lifo_pop(qt_lifo_t *stack, void **value);

qt_fifo_t *qt_fifo_new(size_t capacity);
void qt_fifo_free(qt_fifo_t *queue);
int qt_fifo_push(qt_fifo_t *queue, void *value);
int qt_fifo_pop(qt_fifo_t *queue, void **value);

/* A queue of jobs, which cannot fill up. A post may interrupt a post or a take at any point. */

/* Set `function`, and zero the rest. Embed it in whatever the function needs. */
typedef struct qt_job {
    void (*function)(struct qt_job *job);
    void *opaque[2];
} qt_job_t;

/* Valid when zero. */
typedef struct qt_jobs {
    void *opaque[2];
} qt_jobs_t;

/* EALREADY if the job has been posted and not yet taken. */
int qt_jobs_post(qt_jobs_t *jobs, qt_job_t *job);

/* The oldest job, or null. Takes must not overlap. */
qt_job_t *qt_jobs_take(qt_jobs_t *jobs);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif

#endif
