/* A fiber's lifetime. Every change of its state is in this file.
 *
 *                 closed or freed
 *       NEW --------------------------------------------------------------------.
 *        | first switch                                                         |
 *        v               returns, raises or is closed                           v
 *   .-> LIVE ---------------------------------------------------------------> DEAD
 *   |    |  \                                                                 ^ ^
 *   |    |   \ the collector finds it, or its OS thread is about to exit      | |
 *   |    |    '-------------------------.                                     | |
 *   |    | its last reference goes      |                                     | |
 *   |    v                              v        it unwinds                   | |
 *   |  DROPPED --.                   DOOMED --.--------------------------------' |
 *   |            | a safe point               | it switches away instead        |
 *   '------------+----------------------------+---------> KEPT                  |
 *    it has found a new owner                                                   |
 *                                                                               |
 *   From LIVE, DROPPED, DOOMED or KEPT, each of which may also just end:        |
 *        its OS thread has gone ----------> ORPHANED ---------------------------'
 *        the same, with its stack in use -> LOST        nobody wants it, and nothing
 *        its seal fails ------------------> BROKEN      points into its frames
 *
 * A fiber that has frames is never freed. Losing its last reference only makes it DROPPED, however
 * often that happens, and nothing depends on a finalizer, which CPython calls just once.
 *
 * A safe point is on the fiber's own OS thread, where a switch is allowed, and outside any pass of
 * the collector. A drop is usually at one. Otherwise the next is the end of that pass, the next
 * switch, or a call that asks for the current fiber. */
#include "python/core/collector.h"
#include "python/core/seal.h"
#include "python/core/stack.h"
#include "python/core/switch.h"

/* Beginning and ending. */

void fiber_init(Fiber *fiber, Home *home, const fiber_kind_t *kind)
{
    memset(&fiber->home, 0, sizeof *fiber - offsetof(Fiber, home));
    fiber->home = home;
    interp_add(&home->users, 1);
    fiber->handle = (PyObject *)fiber;
    fiber->kind = kind;
    fiber->state = kind ? FIBER_NEW : FIBER_LIVE;
    qt_list_init(&fiber->link);
}

void fiber_start(Fiber *fiber)
{
    fiber->state = FIBER_LIVE;
    fiber->care |= CARE_FRESH;
}

void fiber_hold_with_care(Fiber *fiber)
{
    INTERP_STOP_OTHERS();
    if (!interp_try_incref(fiber->handle))
        fiber->handle = Py_NewRef(fiber);
}

static void free_memory(Fiber *fiber)
{
    if (fiber->sp)
        qt_discard(fiber->sp);
    if (!fiber->storage) {
        qt_stack_cache_put_(&fiber->home->stacks, fiber->stack, !fiber->kind->lends_later);
    } else {
        INTERP_SHARED_SECTION();
        stack_vacate(fiber->storage);
        if (fiber->stack)
            fiber->stack->owner = NULL;
        else
            PyMem_RawFree(fiber->frames);
    }
    fiber->sp = NULL;
    fiber->stack = NULL;
    fiber->frames = NULL;
}

void fiber_retire(Fiber *fiber, fiber_state_t state)
{
    if (unlikely(state == FIBER_BROKEN)) /* for good, since it is named as the victim */
        Py_INCREF(fiber);
    else if (unlikely(fiber->state == FIBER_KEPT))
        fiber_release(fiber);
    fiber->state = state;
    fiber->ticket = NULL;
    qt_list_remove(&fiber->link);
    if (unlikely(fiber->contents) && state != FIBER_ORPHANED)
        collector_forget(fiber);
    if (likely(state == FIBER_DEAD)) {
        if (fiber->kind)
            free_memory(fiber);
    } else if (fiber->stack) {
        fiber->stack->owner = NULL;
    }
}

void fiber_let_go(Fiber *fiber)
{
    if (fiber->state == FIBER_DEAD) {
        Py_CLEAR(fiber->function);
        Py_CLEAR(fiber->args);
        Py_CLEAR(fiber->kwargs);
        Py_CLEAR(fiber->first_value);
        Py_CLEAR(fiber->operand);
        Py_CLEAR(fiber->storage);
        Py_CLEAR(fiber->contents);
        interp_hold_executor(&fiber->interp);
    }
    if (unlikely(fiber->care & CARE_WATCHED))
        fiber_unwatch(fiber);
    fiber_replace(&fiber->closer, NULL);
    Py_CLEAR(fiber->attached);
}

void fiber_lose(Fiber *fiber)
{
    if (fiber_is_readable(fiber))
        interp_orphan(&fiber->interp);
    fiber_retire(fiber_hold(fiber), FIBER_LOST); /* the hold is for good too */
}

/* Fences. The collector is off until the fiber that it interrupted goes on. So a fiber that is
 * unwound on the collector's behalf may switch only to its own descendants, or back. */

void home_set_fence(Home *home, Fiber *fence)
{
    home->fence = fence;
    home->care = fence ? home->care | CARE_FENCED : home->care & ~CARE_FENCED;
}

bool home_fence_admits(const Home *home, const Fiber *target)
{
    if (target == home->fence->closer)
        return true;
    while (target && target != home->fence && target->home == home)
        target = target->parent;
    return target == home->fence;
}

/* Closing. */

PyObject *fiber_interrupt(Fiber *fiber, PyObject *exception)
{
    Home *home = fiber->home;
    /* Control comes back from this one too, so the fence moves to it for the while. */
    Fiber *fence = home_is_here(home) && home->fence ? fiber_hold(home->fence) : NULL;
    if (fence)
        home->fence = fiber;

    PyObject *value = NULL;
    if (fiber_ready_target(fiber) == 0) {
        Fiber *self = home->current, *earlier = fiber->closer;
        PyErr_Restore(Py_NewRef(exception), NULL, NULL);
        if (fiber != self) {
            fiber->closer = fiber_hold(self);
            value = fiber_resume(fiber_hold(fiber), NULL);
            if (fiber->closer == self)
                fiber_replace(&fiber->closer, NULL);
            fiber_release(earlier);
        }
    }
    if (fence && home->fence == fiber)
        home->fence = fence;
    fiber_release(fence);
    return value;
}

int fiber_close(Fiber *fiber)
{
    if (fiber_public_state(fiber) == PUBLIC_DEAD)
        return 0;
    if (!fiber->kind) {
        PyErr_Format(SwitchError, "cannot close %R: it is an OS thread's main fiber", fiber);
        return -1;
    }
    if (home_is_here(fiber->home) && fiber->state == FIBER_NEW) {
        fiber_retire(fiber, FIBER_DEAD);
        fiber_let_go(fiber);
        return 0;
    }
    PyObject *value = fiber_interrupt(fiber, FiberExit);
    if (!value)
        return -1;
    Py_DECREF(value);
    if (fiber_has_ended(fiber))
        return 0;
    PyErr_Format(PyExc_RuntimeError, "%R ignored FiberExit: it switched away instead of ending",
                 fiber);
    return -1;
}

/* Unwinding what nobody wants. */

static bool is_safe_point(const Home *home)
{
    return home_is_here(home) && !(home->care & CARE_BARRED) && !collector_is_on(home->current);
}

/* For a parked, live fiber on which the caller has a hold. Unless it is the `first` try, a
 * refusal has been reported already. */
static void unwind(Fiber *fiber, bool first)
{
    Home *home = fiber->home;
    PyObject *in_flight = interp_take_error();
    bool keep = true;
    if (fiber->kind->dismiss) {
        keep = fiber->kind->dismiss(fiber);
    } else {
        bool fenced = !home->fence && collector_waits_for(home->current);
        if (fenced)
            home_set_fence(home, fiber);
        int status = fiber_close(fiber);
        if (fenced)
            home_set_fence(home, NULL);
        if (status < 0 && (first || fiber_has_ended(fiber)))
            PyErr_WriteUnraisable((PyObject *)fiber);
    }
    if (keep && fiber->state == FIBER_LIVE)
        fiber_hold(fiber)->state = FIBER_KEPT;
    interp_put_error(in_flight);
}

/* The list gets a hold of its own, or takes over that of a kept fiber. */
static void postpone(Fiber *fiber, fiber_state_t state)
{
    Home *home = fiber->home;
    if (fiber->state == FIBER_LIVE)
        fiber_hold(fiber);
    if (fiber->state == FIBER_LIVE || fiber->state == FIBER_KEPT) {
        fiber->next_doomed = home->doomed;
        home->doomed = fiber;
        home->care |= CARE_DOOMED;
    }
    fiber->state = state;
}

static Fiber *pop_doomed(Home *home)
{
    Fiber *fiber = home->doomed;
    if (fiber)
        home->doomed = fiber->next_doomed;
    return fiber;
}

static void reap(Home *home, bool first)
{
    home->care &= ~CARE_DOOMED;
    for (Fiber *fiber; (fiber = pop_doomed(home)); fiber_release(fiber)) {
        if (fiber_has_ended(fiber))
            continue;
        bool wanted = fiber->state == FIBER_DROPPED && Py_REFCNT(fiber->handle) > 1;
        fiber->state = FIBER_LIVE;
        if (!wanted && fiber_is_parked(fiber))
            unwind(fiber, first);
    }
}

void home_reap(Home *home)
{
    if (is_safe_point(home) && !collector_is_in(home))
        reap(home, true);
}

/* Orphans. */

/* Each link is a reference. They change only with the other threads stopped. */
static qt_link_t unwanted = QT_LIST_INIT(unwanted), shared = QT_LIST_INIT(shared);

static void list_orphan(qt_link_t *list, Fiber *fiber)
{
    INTERP_STOP_OTHERS();
    if (qt_list_empty(&fiber->link))
        qt_list_push_back(list, &((Fiber *)Py_NewRef(fiber))->link);
}

static bool discard(Fiber *fiber)
{
    if (!fiber_is_readable(fiber))
        return false;
    PyObject *handled = interp_take_handled(&fiber->interp); /* whose traceback has the frames */
    if (fiber->care & CARE_SEALED)
        seal_set(fiber);
    Py_XDECREF(handled);
    if (!fiber_is_readable(fiber) || interp_frames_are_shared(&fiber->interp))
        return fiber->state != FIBER_ORPHANED;
    fiber->state = FIBER_LOST; /* to the finalizers that this runs */
    collector_forget(fiber);
    interp_discard(&fiber->interp);
    fiber_retire(fiber, FIBER_DEAD);
    fiber_let_go(fiber);
    return true;
}

/* `retry` takes in those that something pointed into. */
static Fiber *pop_unwanted(bool retry)
{
    if (qt_list_empty(&unwanted) && (!retry || qt_list_empty(&shared)))
        return NULL;
    INTERP_STOP_OTHERS();
    while (retry && !qt_list_empty(&shared)) {
        qt_link_t *link = shared.next;
        qt_list_remove(link);
        qt_list_push_back(&unwanted, link);
    }
    qt_link_t *link = unwanted.next;
    if (link == &unwanted)
        return NULL;
    qt_list_remove(link);
    return QT_CONTAINER(link, Fiber, link);
}

/* One orphan may hold the next, to any length, so those only join the list meanwhile. */
static _Thread_local bool discarding;

void orphans_reap(bool retry)
{
    for (Fiber *fiber; (fiber = pop_unwanted(retry)); retry = false) {
        discarding = true;
        if (fiber->state == FIBER_ORPHANED && !discard(fiber))
            list_orphan(&shared, fiber);
        Py_DECREF(fiber);
    }
    discarding = false;
}

/* What may start it. */

typedef enum { DROP_FREES, DROP_POSTPONED, DROP_UNWINDS, DROP_DISCARDS } drop_t;

/* The last two leave the object one reference, for the caller to take back. */
static drop_t begin_drop(Fiber *fiber, PyObject *object)
{
    FIBER_ACCESS(fiber);
    bool is_fiber = object == (PyObject *)fiber;
    if (fiber->state == FIBER_NEW && is_fiber) /* off the list before any code can look there */
        fiber_retire(fiber, FIBER_DEAD);
    bool orphan = fiber->state == FIBER_ORPHANED && is_fiber;
    if (object != fiber->handle || (!orphan && fiber->state != FIBER_LIVE))
        return DROP_FREES;
    interp_resurrect(object);
    PyObject_GC_Track(object);
    if (orphan) {
        list_orphan(&unwanted, fiber);
        return DROP_DISCARDS;
    }
    if (is_safe_point(fiber->home))
        return DROP_UNWINDS;
    postpone(fiber, FIBER_DROPPED);
    interp_end_resurrection(object);
    return DROP_POSTPONED;
}

/* It may find an owner on another OS thread, and lose that one too before this returns. */
bool fiber_survives_drop(Fiber *fiber, PyObject *object)
{
    drop_t drop;
    while ((drop = begin_drop(fiber, object)) > DROP_POSTPONED) {
        if (drop == DROP_UNWINDS)
            unwind(fiber, true);
        else if (!discarding)
            orphans_reap(false);
        if (interp_end_resurrection(object))
            return true;
        PyObject_GC_UnTrack(object);
    }
    return drop == DROP_POSTPONED;
}

void fiber_doom(Fiber *fiber)
{
    if (Py_REFCNT(fiber) == 0) /* its destructor will see to it */
        return;
    if (fiber->state == FIBER_ORPHANED)
        list_orphan(&unwanted, fiber);
    else if (fiber->kind && fiber_is_parked(fiber))
        postpone(fiber, FIBER_DOOMED);
}

/* The end of a home. */

static void doom_all(Home *home)
{
    INTERP_STOP_OTHERS_IF(home->fibers.next != home->fibers.prev); /* one is the main fiber */
    QT_LIST_FOREACH (link, &home->fibers) { /* the newest goes first, as a stack would unwind */
        Fiber *fiber = QT_CONTAINER(link, Fiber, link);
        if (fiber->kind && !fiber->kind->dismiss)
            fiber_doom(fiber);
    }
}

bool home_unwind_fibers(Home *home, bool first)
{
    doom_all(home);
    bool any = home->doomed && is_safe_point(home);
    if (any) /* even if one of them is parked in a pass, which nothing else would end */
        reap(home, first);
    return any;
}

static fiber_state_t fate_of(Fiber *fiber, bool frames_are_ours)
{
    if (!fiber->kind || fiber->state == FIBER_NEW)
        return FIBER_DEAD;
    if (!fiber_is_readable(fiber))
        return FIBER_LOST;
    interp_orphan(&fiber->interp);
    return frames_are_ours && !collector_is_on(fiber) ? FIBER_ORPHANED : FIBER_LOST;
}

/* Returns a hold, or null if its destructor will do the rest. */
static Fiber *end_first(Home *home, bool frames_are_ours)
{
    INTERP_STOP_OTHERS();
    if (qt_list_empty(&home->fibers))
        return NULL;
    Fiber *fiber = QT_CONTAINER(home->fibers.next, Fiber, link), *hold = fiber_try_hold(fiber);
    fiber_retire(fiber, fate_of(fiber, frames_are_ours));
    if (hold && fiber->state == FIBER_ORPHANED)
        collector_show(fiber);
    return hold;
}

void home_end_fibers(Home *home, bool frames_are_ours)
{
    while (!qt_list_empty(&home->fibers)) {
        Fiber *fiber = end_first(home, frames_are_ours);
        if (fiber)
            fiber_let_go(fiber);
        fiber_release(fiber);
    }
    for (Fiber *fiber; (fiber = pop_doomed(home));)
        fiber_release(fiber);
}
