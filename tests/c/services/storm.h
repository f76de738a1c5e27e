/* A storm of signals that interrupt each other's handlers, each of which relays a job. */
#ifndef TESTS_SERVICES_STORM_H
#define TESTS_SERVICES_STORM_H

#include "threads/common.h"

#include "qt_signals.h"

#include <signal.h>
#include <sys/syscall.h>

enum { JOBS = 20000, BURST = 16 };

static qt_section_t section;
static qt_job_t jobs[JOBS];
static char runs[JOBS];
static volatile int inside, total; /* guarded by the section alone */
static _Atomic int relayed, laps, depth, nested, put_off;
static pid_t target;

extern void __tsan_init(void) __attribute__((weak));

static void work(qt_job_t *job)
{
    CHECK(!inside);
    inside = 1;
    runs[job - jobs]++;
    total++;
    inside = 0;
}

static void send_one(int number)
{
    OK(syscall(SYS_tgkill, getpid(), target, number));
}

static void on_signal(int number)
{
    int index = relayed++;
    if (index >= JOBS)
        return;
    nested += depth++ > 0;
    if (index % 8 == 0)
        send_one(number);
    put_off += inside;
    jobs[index].function = work;
    OK(qt_section_relay(&section, &jobs[index]));
    depth--;
}

/* Sends in bursts, and waits after each until the interrupted code has gone on. Where delivery is
 * slower than sending, as under an emulator, handlers would otherwise nest without bound. */
static void *send_many(void *unused)
{
    while (relayed < JOBS) {
        for (int i = 0; i < BURST; i++)
            send_one(i % 2 ? SIGUSR1 : SIGUSR2);
        int seen = laps;
        do /* on a busy machine, waking up also gets us a CPU */
            usleep(1);
        while (laps == seen && relayed < JOBS);
    }
    return unused;
}

/* `prepare` is called on the OS thread that takes the signals, once the sender has started. */
static void weather_storm(void (*prepare)(void))
{
    pthread_t sender;
    target = (pid_t)syscall(SYS_gettid);
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_NODEFER};
    OK(sigaction(SIGUSR1, &action, NULL) || sigaction(SIGUSR2, &action, NULL));
    OK(pthread_create(&sender, NULL, send_many, NULL) || pthread_detach(sender));
    prepare();
    for (; relayed < JOBS; laps++) {
        if (__tsan_init) /* it masks every signal around a handler, and forgets to stop if they nest
                          */
            OK(pthread_sigmask(SIG_SETMASK, &action.sa_mask, NULL));
        OK(qt_section_avert(&section));
        inside = 1;
        int before = total;
        if (laps % 128 == 0)
            send_one(SIGUSR1);
        for (volatile int i = 0; i < 50; i++)
            continue;
        CHECK(total == before);
        total = before + 1;
        inside = 0;
        OK(qt_section_admit(&section));
    }
    CHECK(total == laps + JOBS);
    CHECK(put_off > 0 && (nested > 0 || __tsan_init));
    for (int i = 0; i < JOBS; i++)
        CHECK(runs[i] == 1);
}

#endif
