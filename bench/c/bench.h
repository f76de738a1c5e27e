/* For C benchmarks, whose output the record_c fixture reads: a line of row, who and ns each. */
#ifndef BENCH_H
#define BENCH_H

#include <stdio.h>
#include <time.h>

static inline double now_ns(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec * 1e9 + (double)time.tv_nsec;
}

/* Reports the fastest of `rounds` calls of `run`, which returns how many operations it did. */
static inline void report(const char *row, const char *who, long (*run)(void), int rounds)
{
    double best = 1e18;
    while (rounds--) {
        double start = now_ns();
        long operations = run();
        double each = (now_ns() - start) / (double)operations;
        best = each < best ? each : best;
    }
    printf("%s\t%s\t%f\n", row, who, best);
}

#endif
