/* QT_BLOCK, QT_BLOCKI and QT_ABORT, and the helpers that they run. */
#include "python/ops/ops.h"

#include "python/core/calls.h"
#include "python/ops/native.h"

static PyObject *Abort;

enum { HELPER, A0, A1, TARGET, COUNT };
static const char *const names[] = {"helper", "a0", "a1", "sp", NULL};

/* Helpers. */

/* Returns the result of a Python helper, or None with that of a C helper in *c_result. */
FAST_PATH PyObject *call_helper(Home *home, Fiber *previous, void **c_result)
{
    handoff_t handoff = ops_of(home)->handoff;
    PyObject *result = NULL;
    bool parked = fiber_is_parked(previous);
    if (!handoff.c_helper) {
        PyObject *args[] = {NULL, parked ? sp_for_fiber(previous) : Py_NewRef(Py_None), handoff.a0,
                            handoff.a1};
        vectorcallfunc call = PyFunction_Check(handoff.helper)
                                  ? ((PyFunctionObject *)handoff.helper)->vectorcall
                                  : PyObject_Vectorcall;
        if (args[1])
            result = call(handoff.helper, args + 1, 3 | PY_VECTORCALL_ARGUMENTS_OFFSET, NULL);
        Py_XDECREF(args[1]);
    } else if (!parked || native_expose(previous) == 0) {
        *c_result = ((qt_helper_t *)handoff.c_helper)(previous->sp, handoff.c0, handoff.c1);
        result = Py_NewRef(Py_None);
    }
    return result;
}

static PyObject *arrive(Home *home, Fiber *previous, void *sent)
{
    if (unlikely(home->visitor))
        return native_return(home, sent);
    void *c_result = NULL;
    bool is_c = ops_of(home)->handoff.c_helper != NULL;
    Py_DECREF((PyObject *)sent);
    PyObject *value = call_helper(home, previous, &c_result);
    home_bar(home, NULL);
    if (value && is_c)
        Py_SETREF(value, native_pointer(c_result));
    return value;
}

int ops_run_helper_for_c(Home *home, Fiber *previous, void **result)
{
    bool is_c = ops_of(home)->handoff.c_helper != NULL;
    PyObject *value = call_helper(home, previous, result);
    int status = !value ? -1 : is_c ? 0 : pointer_from(value, result);
    Py_XDECREF(value);
    return status;
}

static void close_home(Home *home, uint64_t id)
{
    ops_home_t *ops = ops_of(home);
    Py_CLEAR(ops->exposed);
    if (home->visitor) /* a daemon thread may still be on one of the stacks */
        return;
    native_close(id);
    PyMem_RawFree(ops->visitor);
    PyMem_RawFree(ops);
    home->arrivals = NULL;
}

int ops_enter(Home *home)
{
    if (likely(home->arrivals) || (home->arrivals = PyMem_RawCalloc(1, sizeof(ops_home_t))))
        return 0;
    PyErr_NoMemory();
    return -1;
}

/* Leaving. */

static const char in_helper[] = "a helper: let it return first";

/* Checks the four arguments of a switch. On success the caller owns the target's reference. */
static inline __attribute__((always_inline)) int check_switch(Home *home, PyObject *const *given,
                                                              handoff_t *handoff, target_t *target)
{
    *handoff = (handoff_t){.helper = given[HELPER], .a0 = given[A0], .a1 = given[A1]};
    if (!PyFunction_Check(given[HELPER]) &&
        function_from(given[HELPER], "helper", &handoff->c_helper) < 0)
        return -1;
    if (handoff->c_helper &&
        (pointer_from(given[A0], &handoff->c0) < 0 || pointer_from(given[A1], &handoff->c1) < 0))
        return -1;
    if (sp_resolve(home, given[TARGET], target) < 0)
        return -1;
    if (target->stack && !handoff->c_helper && native_check_room(target) < 0) {
        Py_DECREF(target->stack);
        return -1;
    }
    return 0;
}

static inline __attribute__((always_inline)) int use_sp(Home *home, PyObject *const *given,
                                                        target_t *target)
{
    handoff_t handoff;
    if (ops_enter(home) < 0 || check_switch(home, given, &handoff, target) < 0)
        return -1;
    sp_use(given[TARGET]);
    ops_of(home)->handoff = handoff;
    home_bar(home, in_helper);
    return 0;
}

static int commit_switch(Home *home, PyObject *const *given, target_t *target)
{
    if (INTERP_HAS_GIL || likely(sp_is_local(given[TARGET])))
        return use_sp(home, given, target);
    INTERP_SHARED_SECTION();
    return use_sp(home, given, target);
}

static __attribute__((noinline)) PyObject *block_with_care(const char *name, PyCFunction function,
                                                           PyObject *const *args, Py_ssize_t nargs,
                                                           PyObject *kwnames)
{
    PyObject *sorted[COUNT];
    PyObject *const *given = args;
    target_t target;
    if (unlikely(nargs != COUNT || kwnames)) {
        if (parse_arguments(name, names, COUNT, args, nargs, kwnames, sorted) < 0)
            return NULL;
        given = sorted;
    }
    Home *home = home_get();
    if (!home || commit_switch(home, given, &target) < 0)
        return NULL;
    if (unlikely(target.stack))
        return native_resume(home, &target);
    return fiber_resume_from(interp_call(function, args, nargs, kwnames), target.fiber,
                             Py_NewRef(Py_None));
}

FAST_PATH PyObject *block(const char *name, PyCFunction function, PyObject *const *args,
                          Py_ssize_t nargs, PyObject *kwnames)
{
    if (unlikely(nargs != COUNT || kwnames || !PyFunction_Check(args[HELPER]) ||
                 !sp_is_local(args[TARGET])))
        return block_with_care(name, function, args, nargs, kwnames);
    SP *sp = (SP *)args[TARGET];
    Fiber *target = sp->fiber;
    if (unlikely(!sp_holds_fiber(sp) || !ops_of(target->home) || !fiber_needs_no_care(target) ||
                 target->handle != (PyObject *)target))
        return block_with_care(name, function, args, nargs, kwnames);
    sp->fiber = NULL; /* its reference is the hold */
    handoff_t *handoff = &ops_of(target->home)->handoff;
    handoff->helper = args[HELPER];
    handoff->a0 = args[A0];
    handoff->a1 = args[A1];
    handoff->c_helper = NULL;
    home_bar(target->home, in_helper);
    return fiber_resume_plainly(interp_call(function, args, nargs, NULL), target,
                                Py_NewRef(Py_None));
}

static PyObject *op_block(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t nargs,
                          PyObject *kwnames)
{
    return block("QT_BLOCK", METHOD(op_block), args, nargs, kwnames);
}

static PyObject *op_blocki(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t nargs,
                           PyObject *kwnames)
{
    return block("QT_BLOCKI", METHOD(op_blocki), args, nargs, kwnames);
}

/* Only records the request. leave_thread carries it out, once the exception has unwound the frames.
 */
static PyObject *op_abort(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t nargs,
                          PyObject *kwnames)
{
    PyObject *given[COUNT];
    handoff_t handoff;
    target_t target;
    Home *home = home_get();
    if (!home || parse_arguments("QT_ABORT", names, COUNT, args, nargs, kwnames, given) < 0 ||
        home_may_switch(home) < 0)
        return NULL;
    Fiber *self = home->current;
    if (self->kind != &ops_thread_kind)
        return PyErr_Format(SwitchError,
                            "cannot abort %R: only a thread from QT_ARGS or QT_VARGS can", self);
    if (!self->closer) {
        INTERP_SHARED_SECTION();
        if (ops_enter(home) < 0 || check_switch(home, given, &handoff, &target) < 0)
            return NULL;
        fiber_release(target.fiber);
        Py_XDECREF(target.stack);
        PyObject *request = PyTuple_Pack(COUNT, given[HELPER], given[A0], given[A1], given[TARGET]);
        if (!request)
            return NULL;
        Py_XSETREF(self->data, request);
    }
    PyErr_SetNone(Abort);
    return NULL;
}

/* Threads. */

Fiber *ops_supervisor(Fiber *fiber)
{
    while (fiber->kind == &ops_thread_kind)
        fiber = fiber->parent;
    return fiber;
}

static PyObject *run_varargs(PyObject *const *parts)
{
    enum { ARGS, T, STARTUP, USERF, CLEANUP };
    PyObject *result = parts[STARTUP] == Py_None ? Py_NewRef(Py_None)
                                                 : PyObject_CallOneArg(parts[STARTUP], parts[T]);
    if (result)
        Py_SETREF(result, PyObject_Call(parts[USERF], parts[ARGS], NULL));
    if (result)
        Py_SETREF(result, PyObject_CallFunctionObjArgs(parts[CLEANUP], parts[T], result, NULL));
    return result;
}

static PyObject *run_thread(Fiber *self, PyObject *Py_UNUSED(value))
{
    const char *last = self->function ? "only" : "cleanup";
    PyObject *result = self->function ? PyObject_Call(self->function, self->args, NULL)
                                      : run_varargs(PySequence_Fast_ITEMS(self->args));
    if (result && !self->data && !self->closer) {
        Py_CLEAR(result);
        PyErr_Format(SwitchError, "the `%s` function of %R returned; it must end in QT_ABORT", last,
                     self);
    }
    return result;
}

static Fiber *leave_thread(Fiber *self, PyObject **result)
{
    target_t target;
    if (!self->data || self->closer || !(*result || PyErr_ExceptionMatches(Abort)))
        return NULL;
    PyErr_Clear();
    Py_CLEAR(*result);
    /* The request moves to where fiber_let_go will drop it, after the helper has run. */
    PyObject *request = self->kwargs = self->data;
    self->data = NULL;
    if (commit_switch(self->home, PySequence_Fast_ITEMS(request), &target) < 0)
        return NULL;
    if (target.stack)
        native_abort(self->home, &target);
    *result = Py_NewRef(Py_None);
    return target.fiber;
}

const fiber_kind_t ops_thread_kind = {
    .run = run_thread, .leave = leave_thread, .collectable = true};

static PyMethodDef functions[] = {
    {"QT_BLOCK", METHOD(op_block), KEYWORDS,
     PyDoc_STR(
         "QT_BLOCK($module, /, helper, a0, a1, sp)\n--\n\n"
         "Park the running thread, call helper(old_sp, a0, a1) on the stack of sp, and resume\n"
         "that thread. Its own QT_BLOCK returns the helper's result.")},
    {"QT_BLOCKI", METHOD(op_blocki), KEYWORDS,
     PyDoc_STR("QT_BLOCKI($module, /, helper, a0, a1, sp)\n--\n\n"
               "The same as QT_BLOCK: Python threads always keep their floating-point state.")},
    {"QT_ABORT", METHOD(op_abort), KEYWORDS,
     PyDoc_STR("QT_ABORT($module, /, helper, a0, a1, sp)\n--\n\n"
               "Unwind and end the running thread, call helper(None, a0, a1) on the stack of sp,\n"
               "and resume that thread.")},
    {0},
};

int ops_add_to(PyObject *module)
{
    if (!Abort && !(Abort = PyErr_NewExceptionWithDoc("qt.Abort", "Unwinds a thread for QT_ABORT.",
                                                      FiberExit, NULL)))
        return -1;
    fiber_hooks.arrive = arrive;
    fiber_hooks.unwatch = native_unexpose;
    fiber_hooks.tidy = native_sweep;
    fiber_hooks.close = close_home;
    if (PyModule_AddType(module, &SP_Type) < 0 || PyModule_AddFunctions(module, sp_functions) < 0)
        return -1;
    return PyModule_AddFunctions(module, functions);
}
