/* For C benchmarks, whose output Recorder.lines reads: a line of row, who and ns for each round. */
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

/* Reports each of `rounds` calls of `run`, which returns how many operations it did. */
static inline void report(const char *row, const char *who, long (*run)(void), int rounds)
{
    while (rounds--) {
        double start = now_ns();
        long operations = run();
        double each = (now_ns() - start) / (double)operations;
        printf("%s\t%s\t%f\n", row, who, each);
    }
}

#endif
