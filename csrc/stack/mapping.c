#define _GNU_SOURCE
#include "stack/mapping.h"

#include <errno.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifndef SYS_mmap2
#define SYS_mmap2 SYS_mmap
#endif
#ifndef MLOCK_ONFAULT
#define MLOCK_ONFAULT 1
#endif

/* A sanitizer has to see each mapping, so with one the calls do go through the C library. */
extern void __tsan_init(void) __attribute__((weak)), __asan_init(void) __attribute__((weak));

char *qt_map_(char *start, size_t length, int protection, int flags)
{
    flags |= MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK;
    char *mapped =
        __tsan_init || __asan_init
            ? mmap(start, length, protection, flags, -1, 0)
            : (char *)syscall(SYS_mmap2, start, length, (long)protection, (long)flags, -1L, 0L);
    if (mapped == MAP_FAILED)
        return NULL;
    if (start && mapped != start) { /* before Linux 4.17, MAP_FIXED_NOREPLACE is only a hint */
        qt_unmap_(mapped, length);
        errno = EEXIST;
        return NULL;
    }
    return mapped;
}

bool qt_unmap_(char *start, size_t length)
{
    return !(__tsan_init || __asan_init ? munmap(start, length)
                                        : syscall(SYS_munmap, start, length));
}

bool qt_make_usable_(char *start, size_t length)
{
    if (madvise(start, (size_t)getpagesize(), MADV_DONTNEED) != 0 && errno == EINVAL &&
        syscall(SYS_mlock2, start, length, (long)MLOCK_ONFAULT) != 0)
        munlock(start, length);
    /* A huge page would make a stack's first byte cost 2 MiB. Kernels without them refuse. */
    (void)madvise(start, length, MADV_NOHUGEPAGE);
    return mprotect(start, length, PROT_READ | PROT_WRITE) == 0;
}
