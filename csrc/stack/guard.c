#define _GNU_SOURCE
#include "stack/guard.h"

#include "stack/settings.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

/* The C library may be older than the kernel. */
#ifndef MADV_POPULATE_READ
#define MADV_POPULATE_READ 22
#endif
#ifndef MADV_GUARD_INSTALL
#define MADV_GUARD_INSTALL 102
#endif

static qt_guard_t mode;
static long mprotect_budget; /* how many more guards may use mprotect */
static atomic_bool ran_out;  /* some stack got a canary that was meant to get a guard */

/* Emulators report success for advice that they ignore, so see that the page really faults. */
static bool kernel_has_guard_regions(void)
{
    size_t size = (size_t)getpagesize();
    void *page = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (page == MAP_FAILED)
        return false;
    bool works = madvise(page, size, MADV_GUARD_INSTALL) == 0 &&
                 madvise(page, size, MADV_POPULATE_READ) != 0 && errno == EFAULT;
    munmap(page, size);
    return works;
}

static long max_map_count(void)
{
    char text[32] = "";
    int fd = open("/proc/sys/vm/max_map_count", O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return 65530;
    ssize_t length = read(fd, text, sizeof text - 1);
    close(fd);
    return length > 0 ? atol(text) : 65530;
}

static void choose_mode(void)
{
    mode = qt_settings_()->guard;
    if (mode == QT_GUARD_MADVISE && !kernel_has_guard_regions())
        mode = QT_GUARD_MPROTECT;
    /* Two mappings a guard, and a quarter of the limit left for the rest of the process. */
    mprotect_budget = max_map_count() / 8 * 3;
}

qt_guard_t qt_stack_guard_mode(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, choose_mode);
    return mode;
}

bool qt_guard_install_(void *start, size_t length, qt_guard_t *kind)
{
    *kind = qt_stack_guard_mode();
    if (*kind == QT_GUARD_MADVISE) {
        if (madvise(start, length, MADV_GUARD_INSTALL) == 0)
            return true;
        if (errno != EINVAL) /* which is the answer for locked memory */
            return false;
        *kind = QT_GUARD_MPROTECT;
    }
    if (*kind == QT_GUARD_MPROTECT) {
        if (mprotect_budget > 0 && mprotect(start, length, PROT_NONE) == 0) {
            mprotect_budget--;
            return true;
        }
        *kind = QT_GUARD_CANARY;
        atomic_store(&ran_out, true);
    }
    return true;
}

void qt_guard_forget_(qt_guard_t kind)
{
    mprotect_budget += kind == QT_GUARD_MPROTECT;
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
