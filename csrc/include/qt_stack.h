/* Stacks with guard pages, carved from arenas and recycled through a pool that follows demand.
 * Every function is safe across OS threads and fork. See docs/stacks.md. */
#ifndef QT_STACK_H
#define QT_STACK_H

#include "qt.h"

#ifdef __cplusplus
extern "C" {
#endif

#define QT_STACK_MIN ((size_t)4096)
#if UINTPTR_MAX > 0xffffffff
#define QT_STACK_MAX ((size_t)64 << 30)
#else
#define QT_STACK_MAX ((size_t)1 << 30)
#endif

/* What lies past the deep end of a stack, from best to worst. */
typedef enum qt_guard {
    QT_GUARD_MADVISE,  /* pages that fault, at no cost in mappings (Linux 6.13) */
    QT_GUARD_MPROTECT, /* pages that fault, at two mappings a stack */
    QT_GUARD_CANARY    /* pages that stay zero; qt_stack_overflowed looks at them */
} qt_guard_t;

typedef struct qt_stack {
    void *base;       /* the lowest usable address, page-aligned */
    size_t size;      /* usable bytes, whole pages */
    qt_guard_t guard; /* how this stack is guarded */

    /* The caller's to set, and null in a new stack. */
    void *owner;      /* for any use */
    const char *name; /* of its thread, for the overflow report and gdb; not copied */
    qt_t **saved_sp;  /* where its thread's sp is kept while parked, which saves gdb a search */
} qt_stack_t;

/* A stack of at least `size` bytes, or of the default size for 0. Only touched pages cost memory.
 * On failure returns null with errno ENOMEM, or EINVAL for a size out of range or a bad setting.
 * The first stack that gets a canary for want of mappings prints a warning. */
qt_stack_t *qt_stack_alloc(size_t size);

/* The same for language runtimes. `annex` more bytes adjoin the end where the stack starts, for a
 * second stack that grows the other way. Passing on qt_stack_take_warning is left to the caller. */
qt_stack_t *qt_stack_alloc_annexed(size_t size, size_t annex);

/* The warning about canaries, the first time that it is due. Otherwise null. */
const char *qt_stack_take_warning(void);

/* No thread may be running on `stack`. Null is ignored. */
void qt_stack_free(qt_stack_t *stack);

/* For callers that keep idle stacks themselves: returns the pages of a stack that went deep to the
 * system. For a stack that stayed shallow it takes no lock, and makes no system call unless the
 * address space is limited. */
void qt_stack_trim(qt_stack_t *stack);

/* Like QT_SP, but up to 1 KiB into the stack, by an amount that differs between stacks. Otherwise
 * the busy ends of all page-aligned stacks compete for the same few cache sets. */
qt_t *qt_stack_sp(const qt_stack_t *stack);

/* Whether a thread ran past the end of a QT_GUARD_CANARY stack. Call it at each switch. */
int qt_stack_overflowed(const qt_stack_t *stack);

/* From now on, a hit on a guard page by the calling OS thread prints whose stack it is before the
 * process dies by SIGSEGV. Installs a handler, which passes every fault on to the one before it,
 * and gives the thread a signal stack if it has none. Under a limit on address space, the handler
 * also lets a stack grow when the heap has taken the rest. Returns 0, or -1 with errno ENOMEM. */
int qt_stack_watch_overflow(void);

/* Prints the same report and aborts. For when qt_stack_overflowed says so. */
__attribute__((noreturn)) void qt_stack_report_overflow(const qt_stack_t *stack);

/* The depth in bytes of the deepest word that is not zero. Reads resident pages only. A stack from
 * the pool can show its last user's first 4 KiB, and what that user wrote past a gap of 8 KiB. */
size_t qt_stack_high_water(const qt_stack_t *stack);

/* Zeroes the stack by returning its pages to the system. No thread may be on it. */
void qt_stack_reset_high_water(qt_stack_t *stack);

/* Gives back every free stack, and unmaps the arenas that have none in use. */
void qt_stack_release_idle(void);

/* Gives back the free stacks that have not been needed for five to ten seconds. Freeing a stack
 * does this too, so it is for an event loop that is idle. It is cheap when there is nothing to do.
 */
void qt_stack_age(void);

typedef struct qt_stack_stats {
    size_t in_use;     /* stacks allocated and not freed */
    size_t pooled;     /* free stacks that keep their first pages */
    size_t pool_limit; /* the bound on `pooled`, which follows demand */
    size_t arenas;     /* mappings that stacks are carved from */
    size_t mapped;     /* their address space, in bytes */
} qt_stack_stats_t;

qt_stack_stats_t qt_stack_stats(void);

/* The size that 0 stands for: QUICKTHREADS_STACK_SIZE, or else 8 MiB. */
size_t qt_stack_default_size(void);

/* The best guard that the kernel has and QUICKTHREADS_GUARD allows. */
qt_guard_t qt_stack_guard_mode(void);

/* Whether QUICKTHREADS_CHECK asks for parked stacks to be checked. */
int qt_settings_check(void);

/* A message if one of the QUICKTHREADS_* variables cannot be read, or else null.
 * The variables are read once, at the first call into this library. */
const char *qt_settings_error(void);

#ifdef __cplusplus
}
#endif

#endif
