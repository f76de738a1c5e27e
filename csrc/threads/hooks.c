/* The scheduler's side of hooks.h. The count of who is inside has to be right before any service
 * asks for it, so it is always kept; it changes only when an OS thread runs out of work. */
#define _GNU_SOURCE
#include "internal/tools.h"
#include "threads/scheduler.h"

__attribute__((weak)) qt_hooks_t qt_hooks_; /* csrc/services has the real one */
_Atomic uint32_t qt_inside_, qt_shut_out_;

void qt_step_in_(void)
{
    bool waited = false;
    for (uint32_t seen = atomic_load(&qt_inside_);;) {
        if (QT_LIKELY(!(seen & QT_WORLD_CLOSED))) {
            if (atomic_compare_exchange_weak(&qt_inside_, &seen, seen + 1))
                break;
            continue;
        }
        if (!waited)
            atomic_fetch_add(&qt_shut_out_, 1);
        waited = true;
        qt_futex_wait_(&qt_inside_, seen, QT_FOREVER);
        seen = atomic_load(&qt_inside_);
    }
    if (waited)
        atomic_fetch_sub(&qt_shut_out_, 1);
    qt_local_t *local = qt_local_();
    qt_record_t *thread = qt_running_record(local);
    local->inside = true;
    if (thread)
        thread->trace = NULL;
}

/* The frames in between saved the registers, and will be overwritten once they have returned. */
QT_UNSANITIZED QT_NOINLINE static void copy_frames(qt_trace_t *trace, const void *sp)
{
    void *const volatile *from = sp, *const volatile *here = __builtin_frame_address(0);
    size_t count = 0, room = sizeof trace->registers / sizeof *trace->registers;
    while (from != here && count < room)
        trace->registers[count++] = from < here ? *from++ : *--from;
    trace->count = count;
    trace->sp = sp;
}

QT_NOINLINE bool qt_step_out_at_(const void *sp)
{
    qt_local_t *local = qt_local_();
    if (!local->inside)
        return false;
    qt_record_t *thread = qt_running_record(local);
    if (thread)
        copy_frames(thread->trace = &local->trace, sp);
    local->inside = false;
    if (QT_UNLIKELY(atomic_fetch_sub(&qt_inside_, 1) == QT_WORLD_CLOSED + 1))
        qt_futex_wake_all_(&qt_inside_);
    return true;
}

QT_UNSANITIZED QT_NOINLINE bool qt_step_out_(void)
{
    volatile bool was_inside = qt_step_out_at_(QT_CALLERS_SP());
    return was_inside;
}
