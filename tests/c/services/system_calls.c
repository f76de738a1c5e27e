/* System calls that must not be made. A seccomp filter on the calling OS thread makes them fatal.
 */
#include "services/storm.h"

#include "seccomp.h"

static void forbid_masking(void)
{
    filter_call(SYS_rt_sigprocmask, SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_ALLOW, 0);
}

static void storm_masks_no_signal(void)
{
    weather_storm(forbid_masking);
    CHECK(nested > 0 && put_off > 0);
}

static int handled;

static void count(int number)
{
    handled += number == SIGUSR1;
}

static void changing_a_mask_makes_no_system_call(void)
{
    OK(qt_signal_handle(SIGUSR1, count));
    OK(qt_signal_mask(QT_SIGNAL_ALL, NULL));
    filter_call(SYS_exit_group, SECCOMP_RET_ALLOW, SECCOMP_RET_KILL_PROCESS, 0);
    for (int i = 0; i < 1000; i++) {
        qt_signal_set_t before;
        OK(qt_signal_send(qt_thread_self(), SIGUSR1));
        OK(qt_signal_unmask(QT_SIGNAL_BIT(SIGUSR1), &before));
        OK(qt_signal_set_mask(before, NULL));
    }
    _exit(handled != 1000);
}

MAIN(TEST(storm_masks_no_signal, 0), TEST(changing_a_mask_makes_no_system_call, 1))
