#define _GNU_SOURCE
#include "stack/mapping.h"

#include "internal/tools.h"
#include "stack/limits.h"

#include <errno.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifndef SYS_mmap2
#define SYS_mmap2 SYS_mmap
#endif
#ifndef SYS_process_madvise
#define SYS_process_madvise 440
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

/* A seccomp filter might kill us for a call that it does not expect, and valgrind complains. */
static bool may_experiment(void)
{
    return !QT_ON_VALGRIND && prctl(PR_GET_SECCOMP, 0, 0, 0, 0) == 0;
}

size_t qt_advise_all_(const struct iovec *ranges, size_t count, int advice)
{
    enum { THIS_THREAD = -10000 }; /* PIDFD_SELF */
    static bool absent;
    if (absent || (absent = !may_experiment()))
        return 0;
    long done = syscall(SYS_process_madvise, (long)THIS_THREAD, ranges, count, (long)advice, 0L);
    absent = done < 0 && (errno == ENOSYS || errno == EBADF);
    return done < 0 ? 0 : (size_t)done;
}

/* Another OS thread may change the total meanwhile, so only an exact match counts. */
bool qt_advice_frees_tables_(void)
{
    enum { TABLES = 7 };
    static bool known, frees;
    if (known)
        return frees;
    known = true;
    size_t page = (size_t)getpagesize(), span = page / sizeof(void *) * page;
    size_t length = (TABLES + 1) * span;
    char *start = may_experiment() ? qt_map_(NULL, length, PROT_READ, 0) : NULL;
    if (!start)
        return false;
    char *first = start + -(uintptr_t)start % span;
    for (size_t i = 0; i < TABLES; i++)
        (void)*(volatile char *)(first + i * span);
    size_t before = qt_page_tables_();
    frees = madvise(first, TABLES * span, MADV_DONTNEED) == 0 &&
            before - qt_page_tables_() == TABLES * page;
    qt_unmap_(start, length);
    return frees;
}
