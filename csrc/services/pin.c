/* A C thread must not switch while it runs a signal handler (it may be in the middle of a wait), is
 * in a region, or has stopped the world. Forbidding every call that can wait would be hard to obey
 * and to check. Instead, a task of the kind that OS threads have stands in for it meanwhile, under
 * the same handle: whatever it then waits for, it keeps its OS thread. */
#define _GNU_SOURCE
#include "services/services.h"

static _Thread_local qt_pin_t state;

/* Opaque, as qt_local_ is. */
QT_NOINLINE qt_pin_t *qt_pin_state_(void)
{
    qt_pin_t *pin = &state;
    __asm__ __volatile__("" : "+r"(pin));
    return pin;
}

void qt_pin_(qt_task_t *identity)
{
    qt_pin_t *pin = qt_pin_state_();
    if (pin->pins++)
        return;
    qt_local_t *local = qt_local_();
    qt_task_t *stand_in = &pin->stand_in.task;
    stand_in->kind = QT_TASK_OS;
    stand_in->block = qt_block_plain_;
    stand_in->id = identity->id;
    stand_in->specific = identity->specific;
    pin->had_data = identity->specific;
    QT_POKE(stand_in->priority, QT_PEEK(identity->priority));
    QT_POKE(stand_in->requests, QT_PEEK(identity->requests) & QT_CANCELLED);
    pin->identity = identity;
    local->pinned = local->task;
    local->task = stand_in;
    if (local->worker) /* asking it to switch would be in vain */
        QT_POKE(local->worker->running, NULL);
}

void qt_unpin_(void)
{
    qt_pin_t *pin = qt_pin_state_();
    if (--pin->pins)
        return;
    qt_local_t *local = qt_local_();
    if (!pin->had_data) /* or else it is the same, unless the thread is ending and has freed it */
        pin->identity->specific = pin->stand_in.task.specific;
    if (local->worker)
        QT_POKE(local->worker->running, qt_record_of(local->pinned));
    local->task = local->pinned;
    local->pinned = NULL;
}

qt_record_t *qt_identity_(void)
{
    qt_local_t *local = qt_local_();
    qt_task_t *task = local->pinned ? qt_pin_state_()->identity : local->task;
    return task && task != &local->own ? qt_record_of(task) : NULL;
}
