#define _GNU_SOURCE
#include "stack/limits.h"

#include "stack/guard.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

static atomic_size_t address_space; /* 0 until it is first read */

static size_t limit_on(int resource)
{
    struct rlimit limit;
    return getrlimit(resource, &limit) == 0 && limit.rlim_cur < QT_ALL_ADDRESSES
               ? (size_t)limit.rlim_cur
               : QT_ALL_ADDRESSES;
}

void qt_limits_read_(void)
{
    atomic_store_explicit(&address_space, limit_on(RLIMIT_AS) + 1, memory_order_relaxed);
}

bool qt_data_is_limited_(void)
{
    return limit_on(RLIMIT_DATA) < QT_ALL_ADDRESSES;
}

size_t qt_stack_limit_(void)
{
    return limit_on(RLIMIT_STACK);
}

size_t qt_address_space_(void)
{
    if (!atomic_load_explicit(&address_space, memory_order_relaxed))
        qt_limits_read_();
    return atomic_load_explicit(&address_space, memory_order_relaxed) - 1;
}

/* These allocate nothing, since there may be nothing left. */

typedef char text_t[2048];

static size_t number_after(const char *path, const char *label, text_t text)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t length = fd < 0 ? -1 : read(fd, text, sizeof(text_t) - 1);
    if (fd >= 0)
        close(fd);
    text[length > 0 ? length : 0] = 0;
    const char *found = strstr(text, label);
    return found ? strtoul(found + strlen(label), NULL, 10) : 0;
}

static size_t count_mappings(void)
{
    char text[2048];
    size_t lines = 0;
    int fd = open("/proc/self/maps", O_RDONLY | O_CLOEXEC);
    for (ssize_t length; fd >= 0 && (length = read(fd, text, sizeof text)) > 0;)
        while (length--)
            lines += text[length] == '\n';
    if (fd >= 0)
        close(fd);
    return lines;
}

size_t qt_page_tables_(void)
{
    static text_t text; /* the caller's stack may be tiny */
    return number_after("/proc/self/status", "VmPTE:", text) << 10;
}

static bool would_exceed(int resource, const char *label, size_t size)
{
    enum { MARGIN = 1 << 20 }; /* for a guard, and for what has been freed since */
    size_t used = number_after("/proc/self/status", label, (text_t){0}) << 10;
    return used && used + size + MARGIN > limit_on(resource);
}

const char *qt_limit_hit_(size_t size)
{
    enum { SPARE_MAPPINGS = 8, STRICT = 2 };
    if (would_exceed(RLIMIT_AS, "VmSize:", size))
        return "the limit on address space is reached (`ulimit -v`, RLIMIT_AS)";
    if (would_exceed(RLIMIT_DATA, "VmData:", size))
        return "the limit on data is reached (`ulimit -d`, RLIMIT_DATA)";
    if (count_mappings() + SPARE_MAPPINGS > (size_t)qt_max_map_count_() - 1)
        return "the limit on mappings is reached (vm.max_map_count)";
    if (would_exceed(RLIMIT_MEMLOCK, "VmLck:", size))
        return "the limit on locked memory is reached (`ulimit -l`, RLIMIT_MEMLOCK)";
    if (number_after("/proc/sys/vm/overcommit_memory", "", (text_t){0}) == STRICT)
        return "the system's commit limit is reached (vm.overcommit_memory is 2)";
    return "the process has all the memory that it can get";
}
