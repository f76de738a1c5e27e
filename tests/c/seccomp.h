/* A seccomp filter for one system call, in every OS thread of the process or only the caller's. */
#ifndef TESTS_SECCOMP_H
#define TESTS_SECCOMP_H

#include "check.h"

#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

static inline void filter_call(int call, unsigned verdict, unsigned otherwise, int everywhere)
{
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, (unsigned)call, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, verdict),
        BPF_STMT(BPF_RET | BPF_K, otherwise),
    };
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, everywhere ? SECCOMP_FILTER_FLAG_TSYNC : 0,
                  &(struct sock_fprog){sizeof code / sizeof *code, code}) == 0);
}

static inline void refuse_call(int call)
{
    filter_call(call, SECCOMP_RET_ERRNO | EPERM, SECCOMP_RET_ALLOW, 1);
}

#endif
