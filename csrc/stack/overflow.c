/* Turns a hit on a guard page into a report that names the stack's thread. */
#define _GNU_SOURCE
#include "stack/overflow.h"

#include "internal/tools.h"
#include "stack/arena.h"
#include "stack/growth.h"

#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

/* Other handlers run on it too, and only touched pages cost memory. */
#define SIGNAL_STACK ((size_t)256 << 10)

#ifndef AT_MINSIGSTKSZ
#define AT_MINSIGSTKSZ 51
#endif

static pthread_key_t key;     /* the mapping of a thread's signal stack */
static pthread_key_t own_key; /* what qt_watch_own_stack_ was given */
static atomic_bool have_keys;
static size_t signal_frame; /* the most that the kernel pushes */

/* The handler, the keys' destructors and the scheduler's OS threads all outlive a dlclose, so the
 * shared object that has them must too. To name dlopen would make each static link warn. */
#pragma weak dladdr
#pragma weak dlsym
__attribute__((constructor)) static void stay_loaded(void)
{
    Dl_info own, program;
    if (!dladdr || !dlsym || !dladdr(&key, &own) || !dladdr((void *)getauxval(AT_PHDR), &program) ||
        own.dli_fbase == program.dli_fbase)
        return;
    void *(*reopen)(const char *, int) =
        (void *(*)(const char *, int))dlsym(RTLD_DEFAULT, "dlopen");
    if (reopen)
        reopen(own.dli_fname, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
}

/* The report. */

static void flush(qt_report_t *report)
{
    for (size_t done = 0; done < report->length;) {
        ssize_t written = write(STDERR_FILENO, report->text + done, report->length - done);
        if (written > 0)
            done += (size_t)written;
        else if (written == 0 || errno != EINTR)
            break;
    }
    report->length = 0;
}

void qt_report_char_(qt_report_t *report, char c)
{
    report->text[report->length++] = c;
    if (c == '\n' || report->length == sizeof report->text)
        flush(report);
}

void qt_report_text_(qt_report_t *report, const char *text)
{
    while (*text)
        qt_report_char_(report, *text++);
}

static void put_digits(qt_report_t *report, uintptr_t number, unsigned radix)
{
    if (number >= radix)
        put_digits(report, number / radix, radix);
    qt_report_char_(report, "0123456789abcdef"[number % radix]);
}

void qt_report_number_(qt_report_t *report, uintptr_t number)
{
    put_digits(report, number, 10);
}

void qt_report_address_(qt_report_t *report, const void *address)
{
    qt_report_text_(report, "0x");
    put_digits(report, (uintptr_t)address, 16);
}

static const qt_reporter_t *reporter_of(const qt_stack_t *stack)
{
    return stack->owner ? ((const qt_slot_t *)stack)->reporter : NULL;
}

static const char too_small[] = "raise stack_size or QUICKTHREADS_STACK_SIZE\n";
static const char cannot_grow[] = "it has no address space to grow into, so raise `ulimit -v`\n";

static void print_report(const qt_stack_t *stack, const char *advice)
{
    const qt_reporter_t *reporter = reporter_of(stack);
    qt_report_t report = {0};
    qt_report_text_(&report, "Fatal: stack overflow in ");
    if (reporter) {
        reporter->name(&report, stack->owner);
    } else if (stack->name) {
        qt_report_text_(&report, "C thread '");
        qt_report_text_(&report, stack->name);
        qt_report_text_(&report, "'");
    } else {
        qt_report_text_(&report, "the C thread on the stack at ");
        qt_report_address_(&report, stack->base);
    }
    qt_report_text_(&report, " (");
    qt_report_number_(&report, stack->size >> 10);
    qt_report_text_(&report, " KiB); ");
    qt_report_text_(&report, advice);
    if (reporter)
        reporter->traceback(&report, stack->owner);
}

/* One report to a process. A second thread gives the first time to finish and die. */
static void report_once(const qt_stack_t *stack, const char *advice)
{
    static atomic_long reporting; /* a thread id */
    long self = syscall(SYS_gettid), first = 0;
    if (atomic_compare_exchange_strong(&reporting, &first, self))
        print_report(stack, advice);
    else if (first != self)
        sleep(2);
}

void qt_stack_report_overflow(const qt_stack_t *stack)
{
    report_once(stack, too_small);
    abort();
}

/* The handler. */

static struct sigaction previous;

static const void *fault_address(const ucontext_t *context)
{
#if defined(__x86_64__)
    return (const void *)context->uc_mcontext.gregs[REG_CR2];
#elif defined(__aarch64__)
    return (const void *)context->uc_mcontext.fault_address;
#else
    (void)context;
    return NULL;
#endif
}

/* A handler that was installed after ours, such as Python's faulthandler, may pass a fault on with
 * raise(), which loses the address. The kernel's record of the fault is then still on the signal
 * stack: it is the outermost context there, and each context describes that stack. */
QT_UNSANITIZED static const void *first_fault_address(const ucontext_t *inner)
{
    const char *low = inner->uc_stack.ss_sp;
    size_t size = inner->uc_stack.ss_size, own = (uintptr_t)inner - (uintptr_t)low;
    if (own >= size || size - own < sizeof *inner)
        return NULL;
    for (size_t at = own + (size - own - sizeof *inner) / 16 * 16; at > own; at -= 16) {
        const ucontext_t *outer = (const ucontext_t *)(const void *)(low + at);
        if (outer->uc_stack.ss_sp == low && outer->uc_stack.ss_size == size)
            return fault_address(outer);
    }
    return NULL;
}

static const qt_stack_t *stack_guarded_at(const void *address)
{
    qt_slot_t *slot = qt_slot_at_(address);
    const qt_stack_t *own = !slot && have_keys ? pthread_getspecific(own_key) : NULL;
    if (own && (uintptr_t)address - (uintptr_t)own->base < QT_OWN_GUARD)
        return own;
    return slot && qt_slot_guards_(slot, address) ? &slot->stack : NULL;
}

/* The growing stack that has yet to reach `address`, or null. */
static const qt_stack_t *stack_short_of(const void *address)
{
    const qt_slot_t *slot = qt_slot_at_(address);
    if (!slot || !slot->grows)
        return NULL;
    const qt_stack_t *stack = &slot->stack;
    return (uintptr_t)address - (uintptr_t)stack->base < stack->size - qt_stack_mapped_(stack)
               ? stack
               : NULL;
}

/* The kernel gives no address if it cannot push a signal's frame, so try where that would lie. */
static const qt_stack_t *stack_too_full_for_signal(const ucontext_t *context,
                                                   const qt_stack_t *(*find)(const void *address))
{
#if defined(__x86_64__)
    enum { GENERAL_PROTECTION = 13 }; /* it gives none for that fault either */
    if (context->uc_mcontext.gregs[REG_TRAPNO] == GENERAL_PROTECTION)
        return NULL;
    uintptr_t sp = (uintptr_t)context->uc_mcontext.gregs[REG_RSP] - 128, step = -(uintptr_t)256;
#elif defined(__aarch64__)
    uintptr_t sp = context->uc_mcontext.sp, step = -(uintptr_t)256;
#else
    uintptr_t sp = context->uc_mcontext.sc_gr[30], step = 256;
#endif
    const qt_stack_t *stack = NULL;
    for (size_t depth = 0; !stack && depth <= signal_frame + 256; depth += 256, sp += step)
        stack = find((const void *)sp);
    return stack;
}

static bool is_handler(const struct sigaction *action)
{
    return action->sa_handler != SIG_DFL && action->sa_handler != SIG_IGN;
}

static void on_fault(int number, siginfo_t *info, void *context)
{
    int saved_errno = errno;
    bool sent = info->si_code <= 0; /* by a process, so it will not happen again on return */
    bool forced = info->si_code == SI_KERNEL; /* and this may not */
    const void *address = forced ? NULL : sent ? first_fault_address(context) : info->si_addr;
    const qt_stack_t *stack = stack_short_of(address);
    if (stack && qt_growing_extend_(stack, address, true)) {
        if (reporter_of(stack))
            reporter_of(stack)->extended(stack->owner);
        errno = saved_errno;
        return;
    }
    const char *advice = stack ? cannot_grow : too_small;
    if (!stack)
        stack = forced ? stack_too_full_for_signal(context, stack_guarded_at)
                       : stack_guarded_at(address);
    /* The kernel has dropped the signal that did not fit, so it is too late to extend the stack. */
    if (!stack && forced && (stack = stack_too_full_for_signal(context, stack_short_of)))
        advice = cannot_grow;
    if (stack)
        report_once(stack, advice);

    struct sigaction next = previous;
    if (next.sa_flags & SA_RESETHAND)
        previous.sa_handler = SIG_DFL;
    errno = saved_errno;
    if (is_handler(&next) && next.sa_flags & SA_SIGINFO)
        next.sa_sigaction(number, info, context);
    else if (is_handler(&next))
        next.sa_handler(number);

    if (stack || next.sa_handler == SIG_DFL || (next.sa_handler == SIG_IGN && !sent)) {
        signal(number, SIG_DFL);
        if (sent || forced)
            raise(number);
    }
}

/* A handler that came before ours takes ours away when it is removed, so a default is replaced
 * again. Any other handler may be one that calls ours. */
static void install_handler(void)
{
    static atomic_flag busy = ATOMIC_FLAG_INIT;
    static bool installed;
    struct sigaction current;
    if (atomic_flag_test_and_set(&busy))
        return;
    if (sigaction(SIGSEGV, NULL, &current) == 0 && !(installed && is_handler(&current))) {
        /* With its mask and flags, the previous handler runs as it would have without us. */
        struct sigaction ours = {.sa_sigaction = on_fault, .sa_mask = current.sa_mask};
        ours.sa_flags = SA_SIGINFO | SA_ONSTACK | (current.sa_flags & (SA_NODEFER | SA_RESTART));
        previous = current;
        installed = sigaction(SIGSEGV, &ours, NULL) == 0;
    }
    atomic_flag_clear(&busy);
}

/* Signal stacks, each with a guard page at either end. */

static void drop_signal_stack(void *mapping)
{
    size_t page = (size_t)getpagesize();
    stack_t current;
    if (sigaltstack(NULL, &current) == 0 && current.ss_sp == (char *)mapping + page &&
        sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL) != 0)
        return; /* the thread is exiting from a handler */
    munmap(mapping, SIGNAL_STACK + 2 * page);
}

static void set_up(void)
{
    signal_frame = getauxval(AT_MINSIGSTKSZ) ? getauxval(AT_MINSIGSTKSZ) : 8 << 10;
    have_keys = !pthread_key_create(&key, drop_signal_stack) && !pthread_key_create(&own_key, NULL);
}

static bool give_signal_stack(void)
{
    size_t page = (size_t)getpagesize(), length = SIGNAL_STACK + 2 * page;
    if (!have_keys)
        return false;
    char *mapping = pthread_getspecific(key);
    if (!mapping) {
        mapping = mmap(NULL, length, PROT_NONE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK, -1, 0);
        if (mapping == MAP_FAILED)
            return false;
        if (mprotect(mapping + page, SIGNAL_STACK, PROT_READ | PROT_WRITE) != 0 ||
            pthread_setspecific(key, mapping) != 0) {
            munmap(mapping, length);
            return false;
        }
    }
    return sigaltstack(&(stack_t){.ss_sp = mapping + page, .ss_size = SIGNAL_STACK}, NULL) == 0;
}

int qt_stack_watch_overflow(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    stack_t current;
    pthread_once(&once, set_up);
    if (sigaltstack(NULL, &current) != 0 ||
        (current.ss_flags & SS_DISABLE && !give_signal_stack())) {
        errno = ENOMEM;
        return -1;
    }
    install_handler();
    return 0;
}

/* `base` becomes the start of the QT_OWN_GUARD bytes in which an overflow faults. */
void qt_watch_own_stack_(qt_stack_t *stack)
{
    pthread_attr_t attributes;
    if (stack && qt_stack_watch_overflow() == 0 &&
        !pthread_getattr_np(pthread_self(), &attributes)) {
        size_t size;
        pthread_attr_getstack(&attributes, &stack->base, &size);
        pthread_attr_destroy(&attributes);
#ifdef QT_GROW_DOWN
        stack->base = (char *)stack->base - QT_OWN_GUARD;
#else
        stack->base = (char *)stack->base + size - QT_OWN_GUARD / 2; /* TLS lies past the guard */
#endif
    }
    if (have_keys)
        pthread_setspecific(own_key, stack && stack->base ? stack : NULL);
}
