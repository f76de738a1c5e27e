#include "python/ops/native.h"

#include "python/core/collector.h"
#include "python/core/calls.h"

struct native {
    interp_fiber_t interp;
    interp_root_t root;
    Stack *entered; /* a reference: the stack that Python last switched to */
    enum { RESUMED, HELPER_FAILED, THREAD_RETURNED } outcome;
    PyObject *frames[2048];
};

/* Which stacks have a C thread. */

static qt_link_t threads = QT_LIST_INIT(threads);
static size_t thread_count;

bool native_threads_exist(void)
{
    return thread_count != 0;
}

/* We are not told when a C thread ends. But one that is not running has ended if and only if there
 * is no parked frame on its stack. Looks from the top, where one is usually found at once. */
static qt_t *find_parked_frame(const Stack *stack)
{
    size_t used = stack->size;
    for (size_t depth = QT_STKALIGN; depth <= used; depth += QT_STKALIGN) {
        qt_t *sp = QT_SP(stack->base, stack->size) - depth;
        if (qt_is_parked(sp))
            return sp;
        if (depth == QT_STACK_MIN && stack->memory)
            used = Py_MIN(used, QT_STKROUNDUP(qt_stack_high_water(stack->memory)));
    }
    return NULL;
}

static void discard_frames(const Stack *stack)
{
    for (qt_t *sp; (sp = find_parked_frame(stack));)
        qt_discard(sp);
}

static bool may_be_running(const Stack *stack)
{
    QT_LIST_FOREACH (link, &homes) {
        Home *home = QT_CONTAINER(link, Home, link);
        if (home->id == stack->native.home)
            return home->care & CARE_NATIVE;
    }
    return false;
}

static void release(Stack *stack)
{
    qt_list_remove(&stack->native.link);
    thread_count--;
    stack->native.serial = 0;
    stack_vacate(stack);
    Py_CLEAR(stack->native.keep);
    Py_DECREF(stack);
}

bool native_release_if_ended(Stack *stack)
{
    if (!stack->native.serial || may_be_running(stack) || find_parked_frame(stack))
        return false;
    release(stack);
    return true;
}

void native_evict(Stack *stack, bool force)
{
    if ((force || (stack->native.first && qt_is_parked(stack->native.first))) &&
        !may_be_running(stack))
        discard_frames(stack);
    native_release_if_ended(stack);
}

/* Calls `visit` once for each thread, although it may release any of them. */
static void each_thread(void (*visit)(Stack *stack, uint64_t home), uint64_t home)
{
    for (size_t left = thread_count; left && thread_count; left--) {
        Stack *stack = QT_CONTAINER(threads.next, Stack, native.link);
        qt_list_remove(&stack->native.link);
        qt_list_push_back(&threads, &stack->native.link);
        visit(stack, home);
    }
}

static void release_if_ended(Stack *stack, uint64_t Py_UNUSED(home))
{
    native_release_if_ended(stack);
}

static size_t survivors; /* of the last sweep */

void native_sweep(void)
{
    each_thread(release_if_ended, 0);
    survivors = thread_count;
}

int native_make_way(void)
{
    if (thread_count >= 2 * survivors)
        native_sweep();
    return collector_watch();
}

static void evict_from(Stack *stack, uint64_t home)
{
    if (stack->native.home == home)
        native_evict(stack, true);
}

void native_close(Home *home, uint64_t id)
{
    if (home->care & CARE_NATIVE) /* a daemon thread may still be on one of the stacks */
        return;
    each_thread(evict_from, id);
    PyMem_RawFree(home->native);
    home->native = NULL;
}

/* Python threads whose sp C may have. */

int native_expose(Fiber *fiber)
{
    Home *home = fiber->home;
    if (fiber->care & CARE_EXPOSED)
        return 0;
    int collecting = PyGC_Disable();
    if (!home->exposed)
        home->exposed = PyDict_New();
    if (collecting)
        PyGC_Enable();
    PyObject *key = home->exposed ? PyLong_FromVoidPtr(fiber->sp) : NULL;
    if (!key || PyDict_SetItem(home->exposed, key, (PyObject *)fiber) < 0) {
        Py_XDECREF(key);
        return -1;
    }
    fiber->exposed = key;
    fiber->care |= CARE_EXPOSED;
    return 0;
}

void native_unexpose(Fiber *fiber)
{
    PyObject *key = fiber->exposed;
    fiber->exposed = NULL;
    fiber->care &= ~CARE_EXPOSED;
    /* Neither call can fail for an int, and both leave an exception in flight alone. */
    if (PyDict_GetItem(fiber->home->exposed, key) == (PyObject *)fiber)
        (void)PyDict_DelItem(fiber->home->exposed, key);
    Py_DECREF(key);
}

int native_find(Home *home, qt_t *sp, target_t *target)
{
    Stack *stack = stack_at(sp, 1);
    *target = (target_t){.sp = sp};
    if (stack && stack->native.serial && (uintptr_t)sp % QT_STKALIGN == 0 && qt_is_parked(sp)) {
        target->stack = stack;
        return 0;
    }
    Fiber *fiber = stack ? stack->tenant : NULL;
    if (!fiber && home->exposed) {
        PyObject *key = PyLong_FromVoidPtr(sp);
        if (!key)
            return -1;
        fiber = (Fiber *)PyDict_GetItem(home->exposed, key);
        Py_DECREF(key);
    }
    if (fiber && fiber->sp == sp && fiber->state != FIBER_RUNNING) {
        target->fiber = fiber;
        return 0;
    }
    PyErr_Format(SwitchError,
                 "no thread is parked at %p: that sp is foreign, or has already been used", sp);
    return -1;
}

/* Going to C and coming back. */

int native_ready(Home *home, Stack *stack)
{
    if (stack->native.home != home->id) {
        PyErr_SetString(SwitchError,
                        "cannot switch to this C thread: it belongs to another OS thread");
        return -1;
    }
    if (!home->native && !(home->native = PyMem_RawCalloc(1, sizeof *home->native))) {
        PyErr_NoMemory();
        return -1;
    }
    return home_may_switch(home);
}

int native_check_room(const target_t *target)
{
    size_t room = (size_t)((char *)target->sp - target->stack->base);
    if (room >= INTERP_HELPER_STACK)
        return 0;
    PyErr_Format(PyExc_ValueError,
                 "the C thread's stack is too small for a Python helper: %zu bytes are left, and "
                 "it needs %zu",
                 room, INTERP_HELPER_STACK);
    return -1;
}

static void *no_helper(qt_t *Py_UNUSED(old), void *Py_UNUSED(a0), void *Py_UNUSED(a1))
{
    return NULL;
}

/* A C thread cannot take an exception, so it ends, and `fiber` or its heir gets the error. */
static _Noreturn void fail(Home *home, Fiber *fiber, int outcome)
{
    PyObject *no_result = NULL;
    home->native->outcome = outcome;
    QT_ABORT(no_helper, NULL, NULL, fiber_heir(home, fiber, &no_result)->sp);
}

static void *arrive(qt_t *old, void *fiber, void *sp)
{
    Fiber *previous = fiber;
    Home *home = previous->home;
    struct native *native = home->native;
    char *base = native->entered->base;
    void *result = NULL;

    home->care |= CARE_NATIVE;
    native->outcome = RESUMED;
    fiber_left(previous, old);
    interp_begin(home->ts, &native->interp, &native->root, base, (size_t)((char *)sp - base),
                 native->frames, sizeof native->frames);
    *home->cxx = (struct cxx_exceptions){0};
    if (ops_run_helper_for_c(home, previous, &result) < 0)
        fail(home, previous, HELPER_FAILED);
    interp_ignore_stack_bounds(home->ts);
    return result;
}

PyObject *native_resume(Home *home, const target_t *target)
{
    home->native->entered = target->stack;
    return fiber_park_for_c(home, arrive, target->sp, target->sp);
}

void native_abort(Home *home, const target_t *target)
{
    home->native->entered = target->stack;
    fiber_end_for_c(home, arrive, target->sp, target->sp);
}

void native_leave(Home *home)
{
    interp_end(home->ts, &home->native->interp);
}

PyObject *native_pointer(void *pointer)
{
    return call_glue("pointer", "(k)", (unsigned long)pointer);
}

PyObject *native_return(Home *home, void *result)
{
    struct native *native = home->native;
    int outcome = native->outcome;
    Stack *entered = native->entered;
    PyObject *context = native->interp.context;
    native->entered = NULL;
    native->interp.context = NULL;
    home->care &= ~CARE_NATIVE;

    /* With only our two references left, nobody can close or reuse it, so look now. */
    if (Py_REFCNT(entered) == 2)
        native_release_if_ended(entered);
    Py_DECREF(entered);
    Py_XDECREF(context);
    if (outcome == THREAD_RETURNED)
        PyErr_SetString(
            SwitchError,
            "the `only` or `cleanup` function of a C thread returned; it must end in QT_ABORT");
    return outcome == RESUMED ? native_pointer(result) : NULL;
}

void *native_frames(Home *home)
{
    return home->native->frames;
}

/* A thread's life. */

static void start_thread(void *stack)
{
    Stack *self = stack;
    self->native.first = NULL;
    if (self->native.startup)
        self->native.startup(self->native.t);
}

static void end_thread(void *stack, void *result)
{
    Stack *self = stack;
    if (self->native.cleanup)
        self->native.cleanup(self->native.t, result);
    /* If qt.lib started it, there is no GIL here and no Python thread to tell. */
    Home *home = PyGILState_Check() && may_be_running(self) ? home_get() : NULL;
    if (!home)
        qt_error();
    fail(home, ops_supervisor(home->current), THREAD_RETURNED);
}

qt_t *native_prepare(Home *home, Stack *stack, const native_start_t *start, PyObject *keep)
{
    static uint64_t serial;
    discard_frames(stack); /* of threads that were abandoned in this memory */
    stack->native.serial = ++serial;
    stack->native.home = home->id;
    stack->native.keep = Py_NewRef(keep);
    stack->native.t = start->t;
    stack->native.startup = (qt_startup_t *)start->startup;
    stack->native.cleanup = (qt_cleanup_t *)start->cleanup;
    qt_list_push_back(&threads, &stack->native.link);
    thread_count++;
    Py_INCREF(stack);
    return stack->native.first =
               qt_vargs_array(QT_SP(stack->base, stack->size), start->count, start->words, stack,
                              start_thread, (qt_vuserf_t *)start->function, end_thread);
}
