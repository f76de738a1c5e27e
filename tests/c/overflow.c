/* overflow FAULT HANDLER: commits a fault on a second OS thread, beside another SIGSEGV handler. */
#define _GNU_SOURCE
#include "check.h"
#include "qt_stack.h"

#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

static const char *fault;
static char *protected_page;
static qt_stack_t *stack;
static qt_t *caller;
static struct sigaction displaced;

static void say(const char *text)
{
    CHECK(write(STDOUT_FILENO, text, strlen(text)) > 0);
}

/* As a garbage collector's write barrier does. */
static void repair(int number, siginfo_t *info, void *context)
{
    sigset_t blocked;
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    CHECK(number == SIGSEGV && context && sigismember(&blocked, SIGUSR1));
    say(info->si_addr == protected_page ? "repaired\n" : "not mine\n");
    mprotect(protected_page, 1, PROT_READ | PROT_WRITE);
}

static void note(int number)
{
    (void)number;
    say("noted\n");
}

/* As Python's faulthandler does. */
static void raise_again(int number)
{
    note(number);
    sigaction(number, &displaced, NULL);
    raise(number);
}

static NOINLINE int descend(int depth)
{
    volatile char frame[200] = {1};
    return depth ? descend(depth - 1) + frame[0] : 0;
}

static void run(void *u, void *t, qt_userf_t *userf)
{
    (void)u, (void)t, (void)userf;
    if (strcmp(fault, "stray") == 0)
        *(volatile char *)protected_page = 1;
    else if (strcmp(fault, "sent") == 0)
        raise(SIGSEGV);
    else
        descend(1 << 20);
    QT_ABORT(save_sp, NULL, NULL, caller);
}

static void *work(void *unused)
{
    CHECK(qt_stack_watch_overflow() == 0);
    QT_BLOCK(save_sp, &caller, NULL, QT_ARGS(qt_stack_sp(stack), 0, 0, 0, run));
    return unused;
}

int main(int argc, char **argv)
{
    CHECK(argc == 3);
    fault = argv[1];
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    protected_page = mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(qt_stack_alloc(64 << 10) && (stack = qt_stack_alloc(64 << 10)));
    stack->name = strcmp(fault, "nameless") ? "parser" : NULL;

    struct sigaction action = {.sa_handler = SIG_DFL};
    if (strcmp(argv[2], "repair") == 0)
        action = (struct sigaction){.sa_sigaction = repair, .sa_flags = SA_SIGINFO};
    if (strcmp(argv[2], "once") == 0)
        action = (struct sigaction){.sa_handler = note, .sa_flags = (int)SA_RESETHAND};
    if (strcmp(argv[2], "ignore") == 0)
        action.sa_handler = SIG_IGN;
    if (strcmp(argv[2], "later") == 0) {
        CHECK(qt_stack_watch_overflow() == 0);
        action = (struct sigaction){.sa_handler = raise_again, .sa_flags = SA_NODEFER | SA_ONSTACK};
    }
    sigaddset(&action.sa_mask, SIGUSR1);
    CHECK(sigaction(SIGSEGV, &action, &displaced) == 0);

    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, work, NULL) == 0 && pthread_join(thread, NULL) == 0);
    say("survived\n");
    return 0;
}
