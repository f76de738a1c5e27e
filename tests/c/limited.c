/* limited MIB [HEAP]: runs C threads deep under that limit on address space, or the one that it was
 * given for 0. With HEAP, the heap first takes the rest. Prints how many stacks it got. */
#define _GNU_SOURCE
#include "check.h"
#include "qt_stack.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/resource.h>

enum { MOST = 3000, DEPTH = 7 << 20 };

static qt_t *caller;

static NOINLINE int descend(const char *start)
{
    volatile char frame[1000] = {1};
    return labs(start - (const char *)frame) < DEPTH ? descend(start) & frame[0] : 1;
}

static void run(void *u, void *t, qt_userf_t *userf)
{
    (void)t, (void)userf;
    CHECK(descend(u));
    QT_ABORT(save_sp, NULL, NULL, caller);
}

int main(int argc, char **argv)
{
    static qt_stack_t *stacks[MOST];
    int count = 0;
    CHECK(argc >= 2 && qt_stack_watch_overflow() == 0);
    rlim_t limit = (rlim_t)atol(argv[1]) << 20;
    CHECK(!limit || setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}) == 0);
    while (count < MOST && (stacks[count] = qt_stack_alloc(0)))
        CHECK(stacks[count++]->size == 8 << 20);
    CHECK(count == MOST || errno == ENOMEM);
    printf("%d\n", count);

    for (int i = count - 1; i > count - 20; i--) {
        for (size_t size = limit; size >= 64 << 10 && argc > 2;)
            if (mmap(NULL, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == MAP_FAILED)
                size /= 2;
        qt_t *sp = qt_stack_sp(stacks[i]);
        QT_BLOCK(save_sp, &caller, NULL, QT_ARGS(sp, sp, 0, 0, run));
        CHECK(qt_stack_high_water(stacks[i]) >> 20 == DEPTH >> 20);
        qt_stack_free(stacks[i]);
    }
    return 0;
}
