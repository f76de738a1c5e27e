/* Crowds come and go under a seccomp filter that kills for process_madvise. */
#define _GNU_SOURCE
#include "qt_stack.h"
#include "seccomp.h"

enum { CROWD = 3000, PROCESS_MADVISE = 440 };

int main(void)
{
    static qt_stack_t *stacks[CROWD];
    int ends[2];
    CHECK(pipe(ends) == 0);
    for (int wave = 0; wave < 4; wave++) {
        if (wave == 1)
            filter_call(PROCESS_MADVISE, SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_ALLOW, 1);
        for (int i = 0; i < CROWD; i++) {
            CHECK((stacks[i] = qt_stack_alloc(0)));
            CHECK(write(ends[1], (char *)stacks[i]->base - 1, 1) < 0 && errno == EFAULT);
        }
        for (int i = 0; i < CROWD; i++)
            qt_stack_free(stacks[i * 7 % CROWD]);
    }
    return 0;
}
