/* Threads that take turns on one stack, so that a parked one costs only its live bytes.
 *
 * The bytes are copied to the heap when another thread needs the stack, and back before their own
 * thread runs. So a pointer to a thread's local is valid only while that thread is running.
 *
 * One OS thread at a time may use a shared stack and its threads. See docs/stacks.md. */
#ifndef QT_SHARED_H
#define QT_SHARED_H

#include "qt_stack.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef struct qt_shared qt_shared_t;
typedef struct qt_shared_thread qt_shared_thread_t;

/* A stack as from qt_stack_alloc(size), with the same errors. */
qt_shared_t *qt_shared_new(size_t size);

/* Its threads must have been freed. Null is ignored. */
void qt_shared_free(qt_shared_t *shared);

/* The memory, to give it a name or to read its high-water mark. */
qt_stack_t *qt_shared_stack(const qt_shared_t *shared);

/* A thread that will call function(argument) when it is first resumed. Null with errno ENOMEM. */
qt_shared_thread_t *qt_shared_thread_new(qt_shared_t *shared, qt_userf_t *function, void *argument);

/* Frees a thread that is not running. A parked one is not unwound. Null is ignored. */
void qt_shared_thread_free(qt_shared_thread_t *thread);

/* The heap that a thread holds for its live bytes. */
size_t qt_shared_thread_saved(const qt_shared_thread_t *thread);

enum { QT_SHARED_PARKED = 0, QT_SHARED_ENDED = 1 };

/* Runs a thread until it yields or returns, and says which. Its qt_shared_yield returns `value`;
 * unless `result` is null, *result gets what it yields or returns.
 *
 * Returns -1, with nothing changed, and errno EBUSY if a thread is running on that stack, EINVAL if
 * the thread has ended, or ENOMEM if the stack's last thread cannot be saved. */
int qt_shared_resume(qt_shared_thread_t *thread, void *value, void **result);

/* Parks the caller, which must be the thread running on `shared`, and goes back to its resumer.
 * As with QT_BLOCKI, the floating-point control state is not the thread's own. */
void *qt_shared_yield(qt_shared_t *shared, void *value);

#ifdef __cplusplus
}
#endif

#endif
