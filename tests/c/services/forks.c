/* The child of a fork has only the thread that forked, and every service goes on working for it. */
#include "threads/common.h"

#include "qt_runtime.h"
#include "qt_signals.h"

#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>

static _Atomic bool over;
static _Atomic int handlings;
static qt_helping_mutex_t lock;

static void *hog(void *unused)
{
    while (!over)
        qt_safepoint();
    return unused;
}

static void *take_lock(void *unused)
{
    OK(qt_helping_mutex_lock(&lock, QT_FOREVER) || qt_helping_mutex_unlock(&lock));
    return unused;
}

static void count(int number)
{
    handlings += number == SIGUSR1;
}

static void go_on(void)
{
    int priority;
    OK(qt_world_resume() || qt_helping_mutex_unlock(&lock));
    CHECK(qt_thread_get_priority(qt_thread_self(), &priority) == 0 && priority == 0);
    qt_thread_t thread = spawn(hog, NULL);
    OK(kill(getpid(), SIGUSR1));
    while (!handlings)
        qt_safepoint();
    OK(qt_worker_call(1, take_lock, NULL, NULL, QT_FOREVER));
    OK(qt_world_stop(QT_FOREVER) || qt_world_resume());
    over = true;
    join(thread);
    OK(qt_engine_enter(NULL));
}

static void a_fork_in_the_midst_of_everything(void)
{
    int status;
    qt_engine_t *engine;
    OK(qt_signal_handle(SIGUSR1, count) || qt_signal_unmask(QT_SIGNAL_BIT(SIGUSR1), NULL));
    OK(qt_helping_mutex_lock(&lock, QT_FOREVER));
    qt_thread_t waiter = asleep(spawn_with(take_lock, NULL, 3, 0)), outsider = spawn(hog, NULL);
    OK(qt_engine_create(&engine, NULL, 10, QT_ENGINE_STEPS) || qt_engine_enter(engine));
    qt_thread_t insider = spawn(hog, NULL);
    OK(qt_world_stop(QT_FOREVER));
    pid_t child = fork();
    if (!child)
        prctl(PR_SET_PDEATHSIG, SIGKILL);
    go_on();
    if (!child)
        _exit(0);
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    join(waiter);
    join(outsider);
    join(insider);
}

static qt_sema_t posted;

static void post(int number)
{
    OK(qt_sema_post(&posted, number == SIGUSR1));
}

static void *fork_and_await_a_signal(void *polls)
{
    int status;
    OK(qt_signal_unmask(QT_SIGNAL_BIT(SIGUSR1), NULL));
    pid_t child = fork();
    if (!child) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        while (polls && !qt_sema_value(&posted))
            qt_safepoint();
        _exit(qt_sema_wait(&posted, QT_FOREVER));
    }
    OK(usleep(30000) || kill(child, SIGUSR1));
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    return NULL;
}

static void signals_reach_a_child_that_only_waits_for_them(void)
{
    OK(qt_signal_handle(SIGUSR1, post));
    for (int i = 0; i < 4; i++)
        join(spawn_with(fork_and_await_a_signal, WORD(i % 2), 0, i / 2 * QT_THREAD_BOUND));
}

static pid_t forked;

static void fork_in_handler(int number)
{
    if (number == SIGUSR2 && !(forked = fork()))
        prctl(PR_SET_PDEATHSIG, SIGKILL);
}

static void signals_reach_the_child_of_a_handler(void)
{
    int status;
    OK(qt_signal_handle(SIGUSR1, post) || qt_signal_handle(SIGUSR2, fork_in_handler));
    OK(qt_signal_unmask(QT_SIGNAL_ALL, NULL) || qt_signal_send(qt_thread_self(), SIGUSR2));
    if (!forked) {
        _exit(7 + qt_sema_wait(&posted, QT_FOREVER)); /* one that runs out of threads gives 0 */
    }
    OK(usleep(30000) || kill(forked, SIGUSR1));
    CHECK(waitpid(forked, &status, 0) == forked && WIFEXITED(status) && WEXITSTATUS(status) == 7);
}

MAIN(TEST(a_fork_in_the_midst_of_everything, 3),
     TEST(signals_reach_a_child_that_only_waits_for_them, 0),
     TEST(signals_reach_the_child_of_a_handler, 1))
