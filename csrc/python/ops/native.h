/* C threads in a ring with Python threads.
 *
 * C threads switch with qt.h, unseen by us, and may resume a Python thread by its raw sp. They run
 * attached to the interpreter, so with any GIL held, and with a spare interpreter state in place
 * for any callbacks. */
#ifndef QT_PYTHON_NATIVE_H
#define QT_PYTHON_NATIVE_H

#include "python/ops/ops.h"

/* A thread that runs startup(t), then cleanup(t, function(words...)). Either end may be null. */
typedef struct {
    void (*startup)(void);
    void (*function)(void);
    void (*cleanup)(void);
    void *t;
    const qt_word_t *words;
    size_t count;
} native_start_t;

/* Puts a thread on a claimed stack. That keeps the stack and `keep` alive until the thread is found
 * to have ended, is evicted, or its OS thread exits. On failure the claim is given up. */
qt_t *native_prepare(Home *home, Stack *stack, const native_start_t *start, PyObject *keep);

/* A number that tells the stack's C thread from every other, or 0 if it has none. */
uint64_t native_serial(const Stack *stack);

/* As stack_lodger_t has it, for a stack that has a C thread. */
bool native_evict(Stack *stack, eviction_t how);

/* native_sweep lets go of all threads that have ended. Each full collection does it, and so does
 * native_make_way, to be called before a thread is made, once their number has doubled. */
void native_sweep(void);
void native_make_way(void);
bool native_threads_exist(void);

/* Keeps a fiber alive, and known to native_find, until it is next resumed. */
int native_expose(Fiber *fiber);
void native_unexpose(Fiber *fiber);

/* The thread parked at a raw sp, as a hold or a borrowed stack. */
int native_find(Home *home, qt_t *sp, target_t *target);

/* Raise unless a switch to the C thread is allowed, and unless a Python helper fits on its stack.
 */
int native_ready(Home *home, Stack *stack);
int native_check_room(const target_t *target);

/* Switch to a C thread, stealing the target's reference. */
PyObject *native_resume(Home *home, const target_t *target);
_Noreturn void native_abort(Home *home, const target_t *target);

/* The value for a fiber that lands from a C thread. */
PyObject *native_return(Home *home, void *result);

/* A cffi `void *`. */
PyObject *native_pointer(void *pointer);

/* Lets go of the threads of a home that has closed. */
void native_close(uint64_t id);

#endif
