/* qt.on_thread_stack. While a fiber runs, the OS thread's own stack is free beyond the sp of the
 * main fiber. The call runs there, as a part of the running fiber: only the C stack changes. */
#include "python/core/calls.h"
#include "python/core/locals.h"

static const char barred_here[] = "on_thread_stack: let the call return first";

typedef struct {
    PyObject *const *args; /* the function, and then its own */
    Py_ssize_t nargs;
    PyObject *kwnames;
    qt_t *caller;
} errand_t;

static PyObject *call(const errand_t *errand)
{
    return PyObject_Vectorcall(errand->args[0], errand->args + 1, (size_t)errand->nargs - 1,
                               errand->kwnames);
}

static void *note_caller(qt_t *old, void *errand, void *Py_UNUSED(unused))
{
    ((errand_t *)errand)->caller = old;
    return NULL;
}

static void *pass_result(qt_t *Py_UNUSED(old), void *result, void *Py_UNUSED(unused))
{
    return result;
}

static void run_errand(void *errand, void *Py_UNUSED(t), qt_userf_t *Py_UNUSED(userf))
{
    PyObject *result = call(errand);
    QT_ABORT(pass_result, result, NULL, ((errand_t *)errand)->caller);
}

static qt_t *free_part(const Home *home)
{
    enum { GAP = 256 }; /* for a red zone, and for what a sanitizer keeps past an sp */
    char *top = (char *)home->main->sp - GAP - (uintptr_t)home->main->sp % QT_STKALIGN;
    size_t size = (uintptr_t)top - home->stack_low; /* for the sanitizers, which want the bounds */
    return size < home->stack_high - home->stack_low ? QT_SP(home->stack_low, size) : (qt_t *)top;
}

static PyObject *call_elsewhere(Home *home, errand_t *errand)
{
    interp_fiber_t *running = home_running(home);
    interp_room_t own = interp_swap_room(home->ts, running, home->main->interp.room);
    if (home->main_locals) /* a runtime may remember its stack by one */
        locals_move(home, home->main_locals, LOCALS_LEND);
    /* As for a plain call, a change to the floating-point mode lasts. */
    PyObject *result = QT_BLOCKI(note_caller, errand, NULL,
                                 QT_ARGS(free_part(home), errand, NULL, NULL, run_errand));
    if (home->main_locals)
        locals_move(home, home->main_locals, LOCALS_CLEAR);
    interp_swap_room(home->ts, running, own);
    return result;
}

static PyObject *on_thread_stack(PyObject *Py_UNUSED(module), PyObject *const *args,
                                 Py_ssize_t nargs, PyObject *kwnames)
{
    if (nargs < 1)
        return PyErr_Format(PyExc_TypeError, "on_thread_stack() needs a function to call");
    Home *home = home_get();
    if (!home)
        return NULL;
    errand_t errand = {args, nargs, kwnames, NULL};
    const char *bar = home->bar;
    bool there_already = bar == barred_here || !home->main->sp;
    home_bar(home, barred_here);
    PyObject *result = there_already ? call(&errand) : call_elsewhere(home, &errand);
    home_bar(home, bar);
    if (home->care & CARE_DOOMED)
        home_reap(home);
    return result;
}

PyMethodDef thread_stack_functions[] = {
    {"on_thread_stack", METHOD(on_thread_stack), KEYWORDS,
     PyDoc_STR("on_thread_stack($module, fn, /, *args, **kwargs)\n--\n\n"
               "Call fn on the OS thread's own stack, for code that cannot run on any other.\n"
               "A switch inside it raises SwitchError.")},
    {0},
};
