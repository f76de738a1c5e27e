/* Simple Threads: the smallest thread package that QuickThreads can carry. One OS thread, one
 * queue, no priorities. */
#ifndef STP_H
#define STP_H

#include <qt.h>

typedef void(stp_userf_t)(void *u);

/* Each queues a new thread and returns 0, or -1 with errno set. A thread ends when its function
 * returns. stp_creates passes on `nbytes` of word-sized arguments. */
int stp_create(stp_userf_t *function, void *u);
int stp_creates(void (*function)(void), int nbytes, ...);

/* Runs threads until none is left. */
void stp_start(void);

/* For a running thread: lets each of the others have a turn, or ends it. */
void stp_yield(void);
_Noreturn void stp_abort(void);

#endif
