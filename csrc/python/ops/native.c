#include "python/ops/native.h"

#include "python/core/calls.h"

/* The lodger of a stack that has a C thread. */
typedef struct {
    stack_lodger_t lodger;
    Stack *stack; /* a reference */
    uint64_t serial;
    uint64_t home;  /* the id of its home */
    qt_link_t link; /* in `threads` */
    PyObject *keep; /* the objects that its pointers came from */
    qt_t *first;    /* its first frame, until it starts */
    void *t;
    qt_startup_t *startup;
    qt_cleanup_t *cleanup;
} native_t;

static native_t *native_on(const Stack *stack)
{
    return (native_t *)stack->lodger;
}

uint64_t native_serial(const Stack *stack)
{
    return stack->lodger ? native_on(stack)->serial : 0;
}

/* Which stacks have a C thread. The shared section guards all this. */

static qt_link_t threads = QT_LIST_INIT(threads);
static _Atomic size_t thread_count;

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

static bool may_be_running(const native_t *thread)
{
    QT_LIST_FOREACH (link, &homes) {
        Home *home = QT_CONTAINER(link, Home, link);
        if (home->id == thread->home)
            return ops_of(home)->entered;
    }
    return false;
}

/* Takes the thread off its stack if `how` allows. The caller must then free it. */
static native_t *dislodge(Stack *stack, eviction_t how)
{
    INTERP_STOP_OTHERS_IF(native_on(stack)->home != PyThreadState_Get()->id);
    native_t *thread = native_on(stack);
    if (!thread || may_be_running(thread))
        return NULL;
    if (how == EVICT_UNLESS_RUNNING ||
        (how == EVICT_IF_NEW && thread->first && qt_is_parked(thread->first)))
        discard_frames(stack);
    if (find_parked_frame(stack))
        return NULL;
    qt_list_remove(&thread->link);
    thread_count--;
    stack->lodger = NULL;
    stack_vacate(stack);
    return thread;
}

bool native_evict(Stack *stack, eviction_t how)
{
    Py_INCREF(stack);
    native_t *thread = dislodge(stack, how);
    if (thread) {
        Py_DECREF(thread->keep);
        PyMem_Free(thread);
        Py_DECREF(stack);
    }
    Py_DECREF(stack);
    return thread;
}

/* Evicts from each stack of `home`, or of any for 0, although that may run code. */
static void evict_each(eviction_t how, uint64_t home)
{
    for (size_t left = thread_count; left && thread_count; left--) {
        native_t *thread = QT_CONTAINER(threads.next, native_t, link);
        qt_list_remove(&thread->link);
        qt_list_push_back(&threads, &thread->link);
        if (!home || thread->home == home)
            native_evict(thread->stack, how);
    }
}

static size_t survivors; /* of the last sweep */

void native_sweep(void)
{
    INTERP_SHARED_SECTION();
    evict_each(EVICT_IF_ENDED, 0);
    survivors = thread_count;
}

void native_make_way(void)
{
    if (thread_count >= 2 * survivors)
        native_sweep();
}

void native_close(uint64_t id)
{
    INTERP_SHARED_SECTION();
    evict_each(EVICT_UNLESS_RUNNING, id);
}

/* Python threads whose sp C may have. */

int native_expose(Fiber *fiber)
{
    if (fiber->care & CARE_WATCHED)
        return 0;
    if (ops_enter(fiber->home) < 0)
        return -1;
    ops_home_t *ops = ops_of(fiber->home);
    bool paused = interp_pause_collector();
    if (!ops->exposed)
        ops->exposed = PyDict_New();
    interp_resume_collector(paused);
    PyObject *key = ops->exposed ? PyLong_FromVoidPtr(fiber->sp) : NULL;
    if (!key || PyDict_SetItem(ops->exposed, key, (PyObject *)fiber) < 0) {
        Py_XDECREF(key);
        return -1;
    }
    fiber->watch = key;
    fiber->care |= CARE_WATCHED;
    return 0;
}

void native_unexpose(Fiber *fiber)
{
    ops_home_t *ops = ops_of(fiber->home);
    /* Neither call can fail for an int, and both leave an exception in flight alone. */
    if (ops && ops->exposed && PyDict_GetItem(ops->exposed, fiber->watch) == (PyObject *)fiber)
        (void)PyDict_DelItem(ops->exposed, fiber->watch);
    Py_CLEAR(fiber->watch);
}

int native_find(Home *home, qt_t *sp, target_t *target)
{
    Stack *stack = stack_at(sp, 1);
    *target = (target_t){.sp = sp};
    if (stack && stack->lodger && (uintptr_t)sp % QT_STKALIGN == 0 && qt_is_parked(sp)) {
        target->stack = stack;
        return 0;
    }
    Fiber *fiber = stack && stack->tenant ? stack_take_tenant(stack) : NULL;
    if (!fiber && ops_of(home)->exposed) {
        PyObject *key = PyLong_FromVoidPtr(sp);
        if (!key)
            return -1;
        if ((fiber = (Fiber *)PyDict_GetItem(ops_of(home)->exposed, key)))
            fiber_hold(fiber);
        Py_DECREF(key);
    }
    if (fiber && (fiber->home != home || fiber->sp == sp)) { /* the first will be refused */
        target->fiber = fiber;
        return 0;
    }
    fiber_release(fiber);
    PyErr_Format(SwitchError,
                 "no thread is parked at %p: that sp is foreign, or has already been used", sp);
    return -1;
}

/* Going to C and coming back. */

int native_ready(Home *home, Stack *stack)
{
    if (native_on(stack)->home != home->id) {
        PyErr_SetString(SwitchError,
                        "cannot switch to this C thread: it belongs to another OS thread");
        return -1;
    }
    if (home->fence) {
        PyErr_SetString(SwitchError,
                        "cannot switch to a C thread: the garbage collector is waiting");
        return -1;
    }
    ops_home_t *ops = ops_of(home);
    if (!ops->visitor && !(ops->visitor = PyMem_RawMalloc(sizeof *ops->visitor))) {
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
    ops_of(home)->outcome = outcome;
    QT_ABORT(no_helper, NULL, NULL, fiber_heir(home, fiber, &no_result)->sp);
}

static void *arrive(qt_t *old, void *fiber, void *sp)
{
    Fiber *previous = fiber;
    Home *home = previous->home;
    ops_home_t *ops = ops_of(home);
    char *base = ops->entered->base;
    void *result = NULL;

    ops->outcome = RESUMED;
    home_admit(home, old, ops->visitor, base, (size_t)((char *)sp - base));
    if (ops_run_helper_for_c(home, previous, &result) < 0)
        fail(home, previous, HELPER_FAILED);
    home_bar(home, "a callback from a C thread");
    interp_ignore_stack_bounds(home->ts);
    return result;
}

PyObject *native_resume(Home *home, const target_t *target)
{
    ops_of(home)->entered = target->stack;
    return fiber_park_for_visitor(home, arrive, target->sp, target->sp);
}

void native_abort(Home *home, const target_t *target)
{
    ops_of(home)->entered = target->stack;
    fiber_end_for_visitor(home, arrive, target->sp, target->sp);
}

PyObject *native_pointer(void *pointer)
{
    return call_glue("pointer", "(k)", (unsigned long)pointer);
}

PyObject *native_return(Home *home, void *result)
{
    ops_home_t *ops = ops_of(home);
    int outcome = ops->outcome;
    Stack *entered = ops->entered;
    PyObject *context = ops->visitor->interp.context;
    ops->entered = NULL;
    home->visitor = NULL;
    home_bar(home, NULL);

    /* With only our two references left, nobody can close or reuse it, so look now. */
    if (Py_REFCNT(entered) == 2) {
        INTERP_SHARED_SECTION();
        if (entered->lodger)
            native_evict(entered, EVICT_IF_ENDED);
    }
    Py_DECREF(entered);
    Py_XDECREF(context);
    if (outcome == THREAD_RETURNED)
        PyErr_SetString(
            SwitchError,
            "the `only` or `cleanup` function of a C thread returned; it must end in QT_ABORT");
    return outcome == RESUMED ? native_pointer(result) : NULL;
}

/* A thread's life. */

static void start_thread(void *thread)
{
    native_t *self = thread;
    self->first = NULL;
    if (self->startup)
        self->startup(self->t);
}

static void end_thread(void *thread, void *result)
{
    native_t *self = thread;
    if (self->cleanup)
        self->cleanup(self->t, result);
    /* If qt.lib started it, there is no GIL here and no Python thread to tell. */
    Home *home = PyGILState_Check() && may_be_running(self) ? home_get() : NULL;
    if (!home)
        qt_error();
    fail(home, ops_supervisor(home->current), THREAD_RETURNED);
}

qt_t *native_prepare(Home *home, Stack *stack, const native_start_t *start, PyObject *keep)
{
    static uint64_t serial;
    native_t *self = PyMem_Malloc(sizeof *self);
    if (!self) {
        stack_vacate(stack);
        PyErr_NoMemory();
        return NULL;
    }
    *self = (native_t){
        .lodger = {.evict = native_evict},
        .stack = (Stack *)Py_NewRef(stack),
        .serial = ++serial,
        .home = home->id,
        .keep = Py_NewRef(keep),
        .t = start->t,
        .startup = (qt_startup_t *)start->startup,
        .cleanup = (qt_cleanup_t *)start->cleanup,
    };
    discard_frames(stack); /* of threads that were abandoned in this memory */
    stack->lodger = &self->lodger;
    qt_list_push_back(&threads, &self->link);
    thread_count++;
    return self->first =
               qt_vargs_array(QT_SP(stack->base, stack->size), start->count, start->words, self,
                              start_thread, (qt_vuserf_t *)start->function, end_thread);
}
