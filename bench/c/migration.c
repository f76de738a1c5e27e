/* Reder's migration experiment (section 7.2 of the thesis). One CPU prepares a chain of threads on
 * 1 KiB stacks, each of which switches to the next. The chain is then run twice in a row, by that
 * CPU or by another. The figure is the time of one switch. */
#define _GNU_SOURCE
#include "bench.h"
#include "qt.h"

#include <sched.h>
#include <stdlib.h>

enum { STACK = 1024, TRIALS = 9 };

static qt_t **chain; /* the last is the OS thread that runs the others */
static long length;
static int cpus[2];

static void *store(qt_t *old, void *slot, void *unused)
{
    *(qt_t **)slot = old;
    return unused;
}

static void pass_on(void *slot, void *t, qt_userf_t *userf)
{
    qt_t **own = slot;
    (void)t, (void)userf;
    for (;;)
        QT_BLOCKI(store, own, NULL, own[1]);
}

static void move_to(int cpu)
{
    cpu_set_t set;
    CPU_ZERO(&set);
    CPU_SET(cpu, &set);
    if (sched_setaffinity(0, sizeof set, &set) < 0)
        exit(1);
}

static void trial(char *stacks, int runner)
{
    move_to(cpus[0]);
    for (long i = 0; i < length; i++)
        chain[i] = QT_ARGS(QT_SP(stacks + i * STACK, STACK), &chain[i], NULL, NULL, pass_on);
    move_to(cpus[runner]);
    double times[3] = {now_ns()};
    for (int pass = 1; pass <= 2; pass++) {
        QT_BLOCKI(store, &chain[length], NULL, chain[0]);
        times[pass] = now_ns();
    }
    for (int pass = 1; pass <= 2; pass++)
        printf("Chain of %ld,000 threads on its own core, %s pass\t%s\t%f\n", length / 1000,
               pass == 1 ? "first" : "second", runner ? "from another core" : "qt",
               (times[pass] - times[pass - 1]) / (double)length);
}

int main(void)
{
    cpu_set_t allowed;
    int found = 0;
    sched_getaffinity(0, sizeof allowed, &allowed);
    for (int cpu = 0; cpu < CPU_SETSIZE && found < 2; cpu++)
        if (CPU_ISSET(cpu, &allowed))
            cpus[found++] = cpu;
    for (length = 10000; length <= 100000; length *= 10) {
        char *stacks = aligned_alloc(QT_STKALIGN, (size_t)length * STACK);
        if (!stacks || !(chain = calloc((size_t)length + 1, sizeof *chain)))
            return 1;
        for (int i = 0; i < TRIALS * found; i++)
            trial(stacks, i % found);
        free(chain);
        free(stacks);
    }
    return 0;
}
