/* The operations of qt.h once more, telling AddressSanitizer, ThreadSanitizer and valgrind what
 * they do. qt.h sends its users here when they are compiled for one of those tools.
 *
 * The tools want a handle and the bounds of the stack, and a caller has only an sp. So each thread
 * has a context on the heap, and while it is parked a link to that lies just past its sp. The sp
 * itself, and the frame at it, are the same as in any other build.
 *
 * Nothing here is instrumented: it runs while a tool's idea of the thread and the truth differ. */
#define QT_RAW_
#include "qt.h"

#include "internal/list.h"
#include "internal/tools.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

/* Null unless the program has that sanitizer. */
#define WEAK __attribute__((weak, visibility("default")))
WEAK void __sanitizer_start_switch_fiber(void **fake_stack, const void *low, size_t size);
WEAK void __sanitizer_finish_switch_fiber(void *fake_stack, const void **low, size_t *size);
WEAK void *__asan_region_is_poisoned(const void *low, size_t size);
WEAK void __asan_unpoison_memory_region(const volatile void *low, size_t size);
WEAK void __lsan_register_root_region(const void *low, size_t size);
WEAK void *__tsan_get_current_fiber(void);
WEAK void *__tsan_create_fiber(unsigned flags);
WEAK void __tsan_switch_to_fiber(void *fiber, unsigned flags);
WEAK void __tsan_destroy_fiber(void *fiber);

/* What is assumed of a stack whose sp did not come from a recent QT_SP. */
#define GUESSED_SIZE ((size_t)8 << 20)

typedef struct {
    const char *low;
    size_t size;
} range_t;

typedef struct {
    range_t stack;
    bool guessed;     /* the deep end of `stack` is not known */
    bool borrowed;    /* the stack is an OS thread's, and this is that thread's `original` */
    const char *sp;   /* null while running */
    void *fake_stack; /* AddressSanitizer's */
    void *tsan_fiber; /* null until the thread first runs */
    unsigned valgrind_id;
    qt_link_t link; /* in `parked` */
} context_t;

typedef struct __attribute__((may_alias)) {
    context_t *context;
    uintptr_t inverse; /* tells a link from whatever else lies there */
} link_t;

_Static_assert(sizeof(link_t) <= QT_LINK_BYTES_, "qt.h must allow for the link");

typedef struct {
    qt_helper_t *helper;
    void *a0, *a1;
    context_t *from, *to;
} handoff_t;

enum { RECENT = 64 };
static _Thread_local range_t recent[RECENT]; /* the arguments of the latest QT_SPs */
static _Thread_local unsigned recent_count;

typedef struct {
    context_t original;
    context_t *running; /* null until the first switch */
} os_thread_t;

QT_UNSANITIZED __attribute__((noreturn)) static void fail(const char *message)
{
    fputs(message, stderr);
    abort();
}

/* LeakSanitizer scans only the stacks that are running, so it is shown the others at exit. */

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static qt_link_t parked = QT_LIST_INIT(parked);

QT_UNSANITIZED static range_t live_part(const context_t *context)
{
    const char *low = context->stack.low, *sp = context->sp;
#ifdef QT_GROW_DOWN
    return (range_t){sp, (size_t)(low + context->stack.size - sp)};
#else
    return (range_t){low, (size_t)(sp - low)};
#endif
}

static void lock_parked(void)
{
    pthread_mutex_lock(&lock);
}

static void unlock_parked(void)
{
    pthread_mutex_unlock(&lock);
}

static void show_parked_stacks(void)
{
    lock_parked();
    QT_LIST_FOREACH (link, &parked) {
        range_t live = live_part(QT_CONTAINER(link, context_t, link));
        __lsan_register_root_region(live.low, live.size);
    }
    unlock_parked();
}

static void watch_exit(void)
{
    pthread_atfork(lock_parked, unlock_parked, unlock_parked);
    atexit(show_parked_stacks);
}

QT_UNSANITIZED static void set_sp(context_t *context, const qt_t *sp)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    if (!__lsan_register_root_region) {
        context->sp = (const char *)sp;
        return;
    }
    pthread_once(&once, watch_exit);
    lock_parked();
    if ((context->sp = (const char *)sp))
        qt_list_push_back(&parked, &context->link);
    else
        qt_list_remove(&context->link);
    unlock_parked();
}

QT_UNSANITIZED static os_thread_t *os_thread(void)
{
    static _Thread_local os_thread_t self;
    return &self;
}

/* Two libraries may each have a copy of this file, and pass threads to each other. The copy that is
 * used first keeps the records for all. The dynamic linker merges a GNU unique symbol even between
 * libraries that are loaded privately, as Python's extensions are. */
typedef struct {
    os_thread_t *(*os_thread)(void);
    void (*set_sp)(context_t *context, const qt_t *sp);
} keeper_t;

#ifdef QT_ANNOTATED_
extern __attribute__((visibility("default"))) const keeper_t *qt_annotations_keeper_;
__asm__(".pushsection .bss\n"
        ".balign 8\n"
        ".type qt_annotations_keeper_, %gnu_unique_object\n"
        ".size qt_annotations_keeper_, 8\n"
        "qt_annotations_keeper_: .zero 8\n"
        ".popsection");
#else
static const keeper_t *qt_annotations_keeper_;
#endif

QT_UNSANITIZED static const keeper_t *keeper(void)
{
    static const keeper_t own = {os_thread, set_sp};
    const keeper_t *first = __atomic_load_n(&qt_annotations_keeper_, __ATOMIC_RELAXED);
    if (!first && __atomic_compare_exchange_n(&qt_annotations_keeper_, &first, &own, false,
                                              __ATOMIC_RELAXED, __ATOMIC_RELAXED))
        return &own;
    return first;
}

/* Contexts. */

QT_UNSANITIZED static link_t *link_of(qt_t *sp)
{
#ifdef QT_GROW_DOWN
    link_t *link = (link_t *)(void *)sp - 1;
#else
    link_t *link = (link_t *)(void *)sp;
#endif
    QT_VALGRIND_DEFINE(link, sizeof *link);
    return link;
}

QT_UNSANITIZED static qt_t *park(context_t *context, qt_t *sp)
{
    link_t *link = link_of(sp);
    link->context = context;
    link->inverse = ~(uintptr_t)context;
    keeper()->set_sp(context, sp);
    return sp;
}

/* Null if no thread is parked at `sp`, or none that came through this file. */
QT_UNSANITIZED static context_t *unpark(qt_t *sp)
{
    link_t *link = link_of(sp);
    context_t *context = link->context;
    if (link->inverse != ~(uintptr_t)context)
        return NULL;
    link->inverse = (uintptr_t)context;
    keeper()->set_sp(context, NULL);
    return context;
}

QT_UNSANITIZED void qt_forget_frames_(const void *low, size_t size)
{
    /* Looking first leaves the shadow of the untouched part untouched too. */
    const char *first = __asan_region_is_poisoned ? __asan_region_is_poisoned(low, size) : NULL;
    if (first)
        __asan_unpoison_memory_region(first, size - (size_t)(first - (const char *)low));
    QT_VALGRIND_DEFINE(low, size);
}

QT_UNSANITIZED qt_t *qt_sp_annotated_(void *storage, size_t size)
{
    recent[recent_count++ % RECENT] = (range_t){storage, size};
    return QT_SP(storage, size);
}

/* For a thread about to be prepared at `sp`, which may be some way into what QT_SP was given. */
QT_UNSANITIZED static context_t *new_context(const qt_t *sp)
{
    context_t *context = calloc(1, sizeof *context);
    if (!context)
        fail("Fatal: no memory to tell the sanitizer of a new thread\n");
    context->guessed = true;
    uintptr_t start = (uintptr_t)sp, size = GUESSED_SIZE;
    for (unsigned age = 1; age <= RECENT && context->guessed; age++) {
        const range_t *range = &recent[(recent_count - age) % RECENT];
#ifdef QT_GROW_DOWN
        uintptr_t room = start - (uintptr_t)range->low;
#else
        uintptr_t room = (uintptr_t)range->low + range->size - start;
#endif
        if (room && room <= range->size) {
            context->guessed = false;
            size = room;
        }
    }
#ifdef QT_GROW_DOWN
    size = size < start ? size : start;
    start -= size;
#endif
    context->stack = (range_t){(const char *)start, size};
    if (!context->guessed)
        qt_forget_frames_(context->stack.low, size);
    context->valgrind_id = QT_VALGRIND_ADD_STACK(context->stack.low, size);
    return context;
}

QT_UNSANITIZED static void end_context(context_t *context)
{
    if (context->borrowed)
        return;
    if (!context->guessed)
        qt_forget_frames_(context->stack.low, context->stack.size);
    if (context->tsan_fiber)
        __tsan_destroy_fiber(context->tsan_fiber);
    QT_VALGRIND_REMOVE_STACK(context->valgrind_id);
    free(context);
}

QT_UNSANITIZED qt_t *qt_args_annotated_(qt_t *sp, void *u, void *t, qt_userf_t *userf,
                                        qt_only_t *only)
{
    context_t *context = new_context(sp);
    return park(context, qt_args(sp, u, t, userf, only));
}

QT_UNSANITIZED qt_t *qt_vargs_annotated_(qt_t *sp, int nbytes, va_list args, void *t,
                                         qt_startup_t *startup, qt_vuserf_t *userf,
                                         qt_cleanup_t *cleanup)
{
    context_t *context = new_context(sp);
    return park(context, qt_vargs(sp, nbytes, args, t, startup, userf, cleanup));
}

QT_UNSANITIZED qt_t *qt_vargs_array_annotated_(qt_t *sp, size_t count, const qt_word_t *words,
                                               void *t, qt_startup_t *startup, qt_vuserf_t *userf,
                                               qt_cleanup_t *cleanup)
{
    context_t *context = new_context(sp);
    return park(context, qt_vargs_array(sp, count, words, t, startup, userf, cleanup));
}

/* A fake stack is freed only when its thread exits, so pretend to run that thread for a moment. */
QT_UNSANITIZED static void free_fake_stack(const context_t *context)
{
    const void *low;
    size_t size;
    void *own;
    __sanitizer_start_switch_fiber(&own, context->stack.low, context->stack.size);
    __sanitizer_finish_switch_fiber(context->fake_stack, &low, &size);
    __sanitizer_start_switch_fiber(NULL, low, size);
    __sanitizer_finish_switch_fiber(own, NULL, NULL);
}

QT_UNSANITIZED void qt_forget_thread_(qt_t *sp)
{
    context_t *context = unpark(sp);
    if (!context)
        return;
    if (context->fake_stack)
        free_fake_stack(context);
    end_context(context);
}

QT_UNSANITIZED void qt_discard_annotated_(qt_t *sp)
{
    if (qt_is_parked(sp))
        qt_forget_thread_(sp);
    qt_discard(sp);
}

/* Switching. Thread-local variables are used only before a switch, and in `arrive`: a thread may
 * come back on another OS thread, and compilers keep their addresses across calls. */

QT_UNSANITIZED static void *arrive(qt_t *old, void *argument, void *unused)
{
    /* The handoff is on the old stack, which is another's as soon as the helper has it. */
    const handoff_t *handoff = argument;
    qt_helper_t *helper = handoff->helper;
    void *a0 = handoff->a0, *a1 = handoff->a1;
    context_t *from = handoff->from;
    (void)unused;

    context_t *running = keeper()->os_thread()->running = handoff->to;
    if (__sanitizer_finish_switch_fiber)
        __sanitizer_finish_switch_fiber(running->fake_stack, (const void **)&from->stack.low,
                                        &from->stack.size);
    if (old)
        park(from, old);
    else
        end_context(from);
    return helper(old, a0, a1);
}

/* A null `block` aborts. */
QT_UNSANITIZED static void *depart(qt_block_t *block, qt_helper_t *helper, void *a0, void *a1,
                                   qt_t *newthread)
{
    os_thread_t *host = keeper()->os_thread();
    context_t *running = host->running;
    if (!running) {
        running = &host->original;
        running->borrowed = true;
        running->tsan_fiber = __tsan_get_current_fiber ? __tsan_get_current_fiber() : NULL;
    }
    context_t *to = unpark(newthread);
    if (!to)
        fail("Fatal: switch to an sp where no thread is parked; it was resumed already, or parked "
             "by code that is compiled without this sanitizer\n");
    handoff_t handoff = {helper, a0, a1, running, to};

    if (__sanitizer_start_switch_fiber)
        __sanitizer_start_switch_fiber(block ? &running->fake_stack : NULL, to->stack.low,
                                       to->stack.size);
    if (__tsan_switch_to_fiber) {
        if (!to->tsan_fiber)
            to->tsan_fiber = __tsan_create_fiber(0);
        __tsan_switch_to_fiber(to->tsan_fiber, 0); /* 0: all so far happens before what follows */
    }
    if (!block)
        qt_abort(arrive, &handoff, NULL, newthread);
    return block(arrive, &handoff, NULL, newthread);
}

QT_UNSANITIZED void *qt_block_annotated_(qt_helper_t *helper, void *a0, void *a1, qt_t *newthread)
{
    return depart(qt_block, helper, a0, a1, newthread);
}

QT_UNSANITIZED void *qt_blocki_annotated_(qt_helper_t *helper, void *a0, void *a1, qt_t *newthread)
{
    return depart(qt_blocki, helper, a0, a1, newthread);
}

QT_UNSANITIZED void qt_abort_annotated_(qt_helper_t *helper, void *a0, void *a1, qt_t *newthread)
{
    depart(NULL, helper, a0, a1, newthread);
    __builtin_unreachable();
}
