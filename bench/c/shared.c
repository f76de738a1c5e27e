/* Shared stacks: the cost of a switch, or with an argument the memory of that many parked threads.
 * A switch is one way, so resuming a thread until it yields is two. */
#define _GNU_SOURCE
#include "bench.h"
#include "qt_shared.h"

#include <stdlib.h>

static qt_shared_t *shared;
static qt_shared_thread_t **threads;
static long count;

/* Holds `bytes` of locals, and a count that shows that they survive. */
static void *work(void *bytes)
{
    volatile qt_word_t locals[(qt_word_t)bytes / sizeof(qt_word_t)];
    for (locals[0] = 1;; locals[0]++)
        qt_shared_yield(shared, (void *)locals[0]);
    return NULL;
}

static void visit_all(qt_word_t turn)
{
    for (long i = 0; i < count; i++) {
        void *result;
        if (qt_shared_resume(threads[i], NULL, &result) != 0 || (turn && result != (void *)turn))
            abort();
    }
}

static void park(long how_many, qt_word_t bytes)
{
    while (count)
        qt_shared_thread_free(threads[--count]);
    threads = realloc(threads, (size_t)how_many * sizeof *threads);
    for (; count < how_many; count++)
        if (!threads || !(threads[count] = qt_shared_thread_new(shared, work, (void *)bytes)))
            abort();
    visit_all(1);
}

static long take_turns(void)
{
    long visits = 0;
    for (; visits < 100000; visits += count)
        visit_all(0);
    return 2 * visits;
}

/* Not getrusage, whose figure includes the parent's peak. */
static long peak_memory(void)
{
    FILE *status = fopen("/proc/self/status", "r");
    char line[256];
    long kib;
    while (status && fgets(line, sizeof line, status))
        if (sscanf(line, "VmHWM: %ld", &kib) == 1)
            return fclose(status), kib * 1024;
    exit(1);
}

int main(int argc, char **argv)
{
    shared = qt_shared_new(0);
    if (argc > 1) {
        park(atol(argv[1]), 16);
        double start = now_ns();
        visit_all(2);
        double each = (now_ns() - start) / (2.0 * (double)count);
        printf("%ld %zu %f\n", peak_memory(), qt_shared_thread_saved(threads[0]), each);
        return 0;
    }
    static const struct {
        const char *row;
        long count;
        qt_word_t bytes;
    } cases[] = {
        {"Shared stack switch, one thread, so no copy", 1, 16},
        {"Shared stack switch, 16 bytes of locals", 2, 16},
        {"Shared stack switch, 1 KiB of locals", 2, 1 << 10},
        {"Shared stack switch, 16 KiB of locals", 2, 16 << 10},
    };
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        park(cases[i].count, cases[i].bytes);
        report(cases[i].row, "qt", take_turns, 10);
    }
    return 0;
}
