/* atomics PROGRAM ARGUMENT...: counts the atomic instructions of an x86-64 program's first thread,
 * by stepping through it from each SIGUSR1 to the next. */
#define _GNU_SOURCE
#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>
#include <sys/ptrace.h>
#include <sys/user.h>
#include <sys/wait.h>
#include <unistd.h>

/* A lock prefix, an exchange with memory, or a full fence. */
static bool is_at_atomic(pid_t child)
{
    long address = ptrace(PTRACE_PEEKUSER, child, offsetof(struct user, regs.rip), NULL);
    long word = ptrace(PTRACE_PEEKTEXT, child, address, NULL);
    const unsigned char *code = (unsigned char *)&word;
    code += *code == 0x66;
    code += (*code & 0xf0) == 0x40;
    return *code == 0xf0 || ((*code & 0xfe) == 0x86 && code[1] < 0xc0) ||
           !memcmp(code, "\x0f\xae\xf0", 3);
}

int main(int argc, char **argv)
{
    pid_t child = argc > 1 ? fork() : -1;
    if (child == 0 && ptrace(PTRACE_TRACEME, 0, NULL, NULL) == 0)
        execv(argv[1], argv + 1);
    int status = 1;
    long count = -1; /* while it runs freely */
    while (child > 0 && waitpid(child, &status, 0) == child && WIFSTOPPED(status)) {
        long number = WSTOPSIG(status);
        if (number == SIGUSR1 && count >= 0)
            dprintf(STDOUT_FILENO, "%ld\n", count);
        if (number == SIGUSR1)
            count = count < 0 ? 0 : -1;
        else if (count >= 0)
            count += is_at_atomic(child);
        ptrace(count < 0 ? PTRACE_CONT : PTRACE_SINGLESTEP, child, NULL,
               number == SIGUSR1 || number == SIGTRAP ? 0 : number);
    }
    return status != 0;
}
