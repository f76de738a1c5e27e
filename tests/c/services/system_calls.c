/* System calls that must not be made. A seccomp filter on the calling OS thread makes them fatal.
 */
#include "services/storm.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>

static void filter(int call, unsigned verdict, unsigned otherwise)
{
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, (unsigned)call, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, verdict),
        BPF_STMT(BPF_RET | BPF_K, otherwise),
    };
    OK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT_OF(code), code}));
}

static void forbid_masking(void)
{
    filter(SYS_rt_sigprocmask, SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_ALLOW);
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
    filter(SYS_exit_group, SECCOMP_RET_ALLOW, SECCOMP_RET_KILL_PROCESS);
    for (int i = 0; i < 1000; i++) {
        qt_signal_set_t before;
        OK(qt_signal_send(qt_thread_self(), SIGUSR1));
        OK(qt_signal_unmask(QT_SIGNAL_BIT(SIGUSR1), &before));
        OK(qt_signal_set_mask(before, NULL));
    }
    _exit(handled != 1000);
}

MAIN(TEST(storm_masks_no_signal, 0), TEST(changing_a_mask_makes_no_system_call, 1))
