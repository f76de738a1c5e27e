/* overflow [bound] [signals]: a thread that runs just past the end of its stack, or with `bound`,
 * as far as it can. With `signals` it takes one at each step, so it is a signal's frame that
 * overflows. Its spawner blocks all other signals, as a program that uses sigwait does. */
#include "threads/common.h"

#include <signal.h>

static bool bound, signals;

static void ignore(int number)
{
    (void)number;
}

static NOINLINE void descend(uintptr_t start)
{
    volatile char frame[200];
    for (size_t i = 0; i < sizeof frame; i++)
        frame[i] = 1;
    if (signals)
        raise(SIGPROF);
    if (bound || labs((long)(start - (uintptr_t)frame)) < 66 << 10)
        descend(start);
    frame[0] = 2;
}

static void *overflow(void *unused)
{
    descend((uintptr_t)&unused);
    return NULL;
}

int main(int argc, char **argv)
{
    for (int i = 1; i < argc; i++)
        *(strcmp(argv[i], "bound") == 0 ? &bound : &signals) = true;
    OK(sigaction(SIGPROF, &(struct sigaction){.sa_handler = ignore}, NULL) || raise(SIGPROF));
    sigset_t blocked;
    OK(sigfillset(&blocked) || sigdelset(&blocked, SIGPROF));
    OK(pthread_sigmask(SIG_BLOCK, &blocked, NULL));
    qt_thread_t thread;
    qt_thread_options_t options = {64 << 10, "deep", 0, bound ? QT_THREAD_BOUND : 0};
    OK(qt_thread_spawn(&thread, overflow, NULL, &options));
    return (int)join(thread);
}
