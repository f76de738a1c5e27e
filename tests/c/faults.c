#define _GNU_SOURCE
#include "faults.h"

#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void *__libc_memalign(size_t, size_t), __libc_free(void *);

static atomic_long countdown, failures, blocks, mapped;
static atomic_bool armed, lasting;

void faults_arm(long nth, int for_good)
{
    countdown = nth;
    failures = 0;
    lasting = for_good;
    armed = true;
}

long faults_disarm(void)
{
    armed = false;
    return failures;
}

long faults_blocks(void)
{
    return blocks;
}

long faults_mapped(void)
{
    return mapped;
}

static bool fails(void)
{
    long left = armed ? --countdown : 1;
    if (left > 0 || (left < 0 && !lasting))
        return false;
    failures++;
    errno = ENOMEM;
    return true;
}

static void *counted(void *block)
{
    blocks += block != NULL;
    return block;
}

void *malloc(size_t size)
{
    return fails() ? NULL : counted(__libc_malloc(size));
}

void *calloc(size_t count, size_t size)
{
    return fails() ? NULL : counted(__libc_calloc(count, size));
}

void *realloc(void *block, size_t size)
{
    if (!block)
        return malloc(size);
    return fails() ? NULL : __libc_realloc(block, size ? size : 1);
}

void *aligned_alloc(size_t alignment, size_t size)
{
    return fails() ? NULL : counted(__libc_memalign(alignment, size));
}

int posix_memalign(void **block, size_t alignment, size_t size)
{
    return (*block = aligned_alloc(alignment, size)) ? 0 : ENOMEM;
}

void free(void *block)
{
    blocks -= block != NULL;
    __libc_free(block);
}

void *mmap(void *start, size_t length, int protection, int flags, int fd, off_t offset)
{
    if (fails())
        return MAP_FAILED;
    start =
        (void *)syscall(SYS_mmap, start, length, (long)protection, (long)flags, (long)fd, offset);
    mapped += start == MAP_FAILED ? 0 : (long)length;
    return start;
}

__typeof__(mmap) mmap64 __attribute__((alias("mmap")));

int munmap(void *start, size_t length)
{
    int status = (int)syscall(SYS_munmap, start, length);
    mapped -= status ? 0 : (long)length;
    return status;
}

int madvise(void *start, size_t length, int advice)
{
    return fails() ? -1 : (int)syscall(SYS_madvise, start, length, (long)advice);
}

int mprotect(void *start, size_t length, int protection)
{
    return fails() ? -1 : (int)syscall(SYS_mprotect, start, length, (long)protection);
}

int pthread_create(pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *),
                   void *argument)
{
    if (fails())
        return EAGAIN;
    __typeof__(pthread_create) *real = dlsym(RTLD_NEXT, "pthread_create");
    return real(thread, attributes, run, argument);
}
