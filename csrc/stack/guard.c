#define _GNU_SOURCE
#include "stack/guard.h"

#include "stack/mapping.h"
#include "stack/settings.h"

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

enum { UNKNOWN = -1, MPROTECT_MAPPINGS = 2 };

static long mappings;       /* taken by qt_mappings_take_ */
static atomic_bool ran_out; /* some stack got a canary that was meant to get a guard */

/* Emulators report success for advice that they ignore, so see that the page really faults. */
static int best_guard_of_kernel(void)
{
    size_t size = (size_t)getpagesize();
    void *page = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (page == MAP_FAILED)
        return UNKNOWN;
    int best = QT_GUARD_MPROTECT;
    if (madvise(page, size, MADV_GUARD_INSTALL) != 0 ||
        madvise(page, size, MADV_POPULATE_READ) != 0)
        best = errno == EFAULT ? QT_GUARD_MADVISE : errno == ENOMEM ? UNKNOWN : best;
    munmap(page, size);
    return best;
}

long qt_max_map_count_(void)
{
    char text[32] = "";
    int fd = open("/proc/sys/vm/max_map_count", O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return 65530;
    ssize_t length = read(fd, text, sizeof text - 1);
    close(fd);
    return length > 0 ? atol(text) : 65530;
}

/* A quarter of the limit is left for the rest of the process. */
bool qt_mappings_take_(long count)
{
    static long budget;
    if (!budget)
        budget = qt_max_map_count_() / 8 * 6;
    if (mappings + count > budget)
        return false;
    mappings += count;
    return true;
}

void qt_mappings_return_(long count)
{
    mappings -= count;
}

/* UNKNOWN while there is no memory to find out with: a passing shortage must not decide it. */
static int guard_mode(void)
{
    static atomic_int known = UNKNOWN;
    int mode = known;
    if (mode == UNKNOWN) {
        mode = (int)qt_settings_()->guard;
        if (mode == QT_GUARD_MADVISE)
            mode = best_guard_of_kernel();
        known = mode;
    }
    return mode;
}

qt_guard_t qt_stack_guard_mode(void)
{
    int mode = guard_mode();
    return mode == UNKNOWN ? QT_GUARD_MPROTECT : (qt_guard_t)mode;
}

bool qt_guard_install_(void *start, size_t length, qt_guard_t *kind)
{
    int mode = guard_mode();
    if (mode == UNKNOWN)
        return false;
    *kind = (qt_guard_t)mode;
    if (*kind == QT_GUARD_MADVISE) {
        if (madvise(start, length, MADV_GUARD_INSTALL) == 0)
            return true;
        if (errno == ENOMEM) /* locked memory and a later seccomp filter get other answers */
            return false;
        *kind = QT_GUARD_MPROTECT;
    }
    if (*kind == QT_GUARD_MPROTECT) {
        if (qt_mappings_take_(MPROTECT_MAPPINGS)) {
            if (mprotect(start, length, PROT_NONE) == 0)
                return true;
            qt_mappings_return_(MPROTECT_MAPPINGS);
        }
        *kind = QT_GUARD_CANARY;
        atomic_store(&ran_out, true);
    }
    return true;
}

void qt_guard_forget_(qt_guard_t kind)
{
    if (kind == QT_GUARD_MPROTECT)
        qt_mappings_return_(MPROTECT_MAPPINGS);
}

const char *qt_stack_take_warning(void)
{
    static atomic_flag taken = ATOMIC_FLAG_INIT;
    if (!atomic_load_explicit(&ran_out, memory_order_relaxed) || atomic_flag_test_and_set(&taken))
        return NULL;
    return "out of memory mappings for guard pages: further stacks get a canary, which finds an "
           "overflow only at the next switch; raise vm.max_map_count or use Linux 6.13 or later";
}

/* The canary is zero, since writing a pattern would cost each stack a page. */
int qt_stack_overflowed(const qt_stack_t *stack)
{
    enum { WATCHED = 4096, STRIDE = 64 };
    if (stack->guard != QT_GUARD_CANARY)
        return 0;
#ifdef QT_GROW_DOWN
    const char *canary = (const char *)stack->base - WATCHED;
    return qt_probe_dirty_(canary + STRIDE - 16, WATCHED / STRIDE, STRIDE);
#else
    return qt_probe_dirty_((const char *)stack->base + stack->size, WATCHED / STRIDE, STRIDE);
#endif
}
