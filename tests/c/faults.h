/* Makes malloc, calloc, realloc, aligned_alloc, posix_memalign, mmap, madvise, mprotect and
 * pthread_create fail on demand, on any OS thread. Link faults.c, or preload it. */
#ifndef TESTS_FAULTS_H
#define TESTS_FAULTS_H

/* The `nth` such call from now fails, counting from 1, and with `for_good` each later one too. */
void faults_arm(long nth, int for_good);

/* Returns how many calls failed. */
long faults_disarm(void);

/* What has been allocated or mapped through these functions, and not given back. */
long faults_blocks(void);
long faults_mapped(void);

#endif
