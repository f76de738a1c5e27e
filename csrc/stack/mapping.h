/* The system calls that map stacks. A memory profiler counts all that goes through the C library's
 * mmap as allocated, so these ask the kernel themselves. */
#ifndef QT_STACK_MAPPING_H
#define QT_STACK_MAPPING_H

#include <stdbool.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/uio.h>

/* The C library may be older than the kernel. */
#ifndef MAP_FIXED_NOREPLACE
#define MAP_FIXED_NOREPLACE 0x100000
#endif
#ifndef MADV_FREE
#define MADV_FREE 8
#endif
#ifndef MADV_POPULATE_READ
#define MADV_POPULATE_READ 22
#define MADV_POPULATE_WRITE 23
#endif
#ifndef MADV_GUARD_INSTALL
#define MADV_GUARD_INSTALL 102
#define MADV_GUARD_REMOVE 103
#endif

/* Maps private memory with some more `flags`, at `start` unless that is null. Null on failure.
 * These two are async-signal-safe. */
char *qt_map_(char *start, size_t length, int protection, int flags);
bool qt_unmap_(char *start, size_t length);

/* Makes a PROT_NONE range writable. This is a step of its own, since after mlockall a writable
 * mapping would be filled at once. */
bool qt_make_usable_(char *start, size_t length);

/* madvise for many ranges in one call, from Linux 6.15. Returns the bytes that it got through. */
size_t qt_advise_all_(const struct iovec *ranges, size_t count, int advice);

/* Whether MADV_DONTNEED frees the page tables that it empties, which some kernels do from 6.14.
 * This and the one before need the pool's lock. */
bool qt_advice_frees_tables_(void);

#endif
