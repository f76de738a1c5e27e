/* Each OS thread's record of its fibers, from first use to the thread's end. */
#include "python/core/fiber.h"

#include "python/core/collector.h"
#include "python/core/locals.h"
#include "python/core/seal.h"

#include <dlfcn.h>
#include <pthread.h>
#include <sys/resource.h>
#include <sys/syscall.h>

/* A `finally` block or a finalizer may park again, start more fibers, or set more locals. */
enum { ROUNDS = 16 };

qt_link_t homes = QT_LIST_INIT(homes);

INTERP_PER_THREAD home_cache_t last_home;

static unsigned forks; /* between the process that imported us and this one */

cxx_exceptions_t *(*get_cxx_exceptions)(void);

static Home *home_at(qt_link_t *link)
{
    return QT_CONTAINER(link, Home, link);
}

static Home *home_of(const PyThreadState *ts)
{
    QT_LIST_FOREACH (link, &homes)
        if (home_at(link)->id == ts->id)
            return home_at(link);
    return NULL;
}

int each_fiber(int (*visit)(Fiber *fiber, void *arg), void *arg)
{
    int stop;
    QT_LIST_FOREACH (home_link, &homes)
        QT_LIST_FOREACH (link, &home_at(home_link)->fibers)
            if ((stop = visit(QT_CONTAINER(link, Fiber, link), arg)))
                return stop;
    return 0;
}

/* Closing. */

void home_release(Home *home)
{
    if (interp_add(&home->users, -1) == 0)
        PyMem_RawFree(home);
}

static bool is_on_own_stack(const Home *home)
{
    return home->current == home->main && !home->visitor;
}

/* Whether its thread stayed behind in the parent of a fork. */
static bool is_inherited(const Home *home)
{
    return home->forks != forks && !home_is_here(home);
}

/* The first step of closing it, after which it is no thread's. Returns the id that it had. */
static uint64_t unlist(Home *home)
{
    INTERP_STOP_OTHERS();
    uint64_t id = home->id;
    if (last_home.id == id)
        last_home.id = 0;
    home->id = 0;
    qt_list_remove(&home->link);
    return id;
}

/* Runs none of the home's fibers, and does not look at its thread state. */
static void close_home(Home *home, uint64_t id)
{
    /* The child of a fork must not flush or delete what another thread of its parent has open. */
    bool is_ours = home->forks == forks || id == PyThreadState_Get()->id;
    interp_add(&home->users, 1);
    qt_stack_cache_close_(&home->stacks);
    home_end_fibers(home, is_ours && !interp_is_finalizing());
    collector_leave(home);
    if (home->arrivals)
        fiber_hooks.close(home, id);
    locals_reset(home);
    Py_CLEAR(home->tracer);
    fiber_replace(&home->current, NULL);
    Py_CLEAR(home->main);
    home_release(home);
}

/* If the call is on another thread, the home's own may even be running on one of the stacks. */
static void on_thread_exit(void *arg)
{
    /* Closing one home may open another, as when a weak reference to each main fiber has a callback
     * that asks for the current one. The last of those is left to homes_sweep. */
    static _Thread_local int nesting;
    Home *home = arg;
    interp_watch_t *watch = home->watch;
    home->watch = NULL;
    if (nesting >= ROUNDS && home_is_here(home) && is_on_own_stack(home))
        return;
    nesting++;
    PyObject *in_flight = interp_take_error();
    bool may_run = home_is_here(home) && is_on_own_stack(home) && !interp_is_finalizing();
    for (int round = 0; may_run && round < ROUNDS; round++)
        if (!home_unwind_fibers(home, round == 0) && !interp_clear_thread(watch))
            break;
    if (!is_on_own_stack(home))
        interp_disown_frames(home->ts,
                             home->visitor ? home->visitor->frames : home->current->frames);
    close_home(home, unlist(home));
    /* A finalizer may have opened another home, which this closes in turn. */
    for (int round = 0; may_run && round < ROUNDS && interp_clear_thread(watch); round++)
        continue;
    interp_put_error(in_flight);
    nesting--;
}

/* Both lists are in order of falling id. After a fork and at shutdown, CPython takes thread states
 * off its own before it clears them, so those homes will still be told. */
static Home *unlist_deserted(uint64_t *id)
{
    if (homes.next == homes.prev && (qt_list_empty(&homes) || home_if_any()))
        return NULL;
    INTERP_STOP_OTHERS();
    PyThreadState *ts = PyInterpreterState_ThreadHead(PyInterpreterState_Get());
    QT_LIST_FOREACH (link, &homes) {
        while (ts && ts->id > home_at(link)->id)
            ts = PyThreadState_Next(ts);
        if ((!ts || ts->id != home_at(link)->id) && !is_inherited(home_at(link))) {
            *id = unlist(home_at(link));
            return home_at(link);
        }
    }
    return NULL;
}

void homes_sweep(void)
{
    uint64_t id;
    for (Home *home; !interp_is_finalizing() && (home = unlist_deserted(&id));) {
        if (home->watch)
            interp_unwatch(home->watch);
        close_home(home, id);
    }
}

/* The interpreter's exit. The main thread's state is cleared only when no code can run any more, so
 * its fibers unwind earlier: when atexit has called every hook, and lets go of ours. */

static PyObject *note_exit(PyObject *capsule, PyObject *Py_UNUSED(unused))
{
    /* With a Python caller, it is the program that is running the hooks, and it may go on. */
    if (!PyEval_GetFrame())
        PyCapsule_SetContext(capsule, capsule);
    Py_RETURN_NONE;
}

static void after_exit_hooks(PyObject *capsule)
{
    Home *home = PyCapsule_GetContext(capsule) ? home_if_any() : NULL;
    for (int round = 0; home && is_on_own_stack(home) && round < ROUNDS; round++)
        if (!home_unwind_fibers(home, round == 0))
            break;
}

static int watch_interpreter_exit(void)
{
    static PyMethodDef definition = {"qt_note_exit", note_exit, METH_NOARGS, NULL};
    PyObject *atexit = PyImport_ImportModule("atexit");
    PyObject *capsule = atexit ? PyCapsule_New(&homes, NULL, after_exit_hooks) : NULL;
    PyObject *hook = capsule ? PyCFunction_New(&definition, capsule) : NULL;
    PyObject *result = hook ? PyObject_CallMethod(atexit, "register", "O", hook) : NULL;
    Py_XDECREF(result);
    Py_XDECREF(hook);
    Py_XDECREF(capsule);
    Py_XDECREF(atexit);
    return result ? 0 : -1;
}

/* Opening. */

static void find_stack(Home *home)
{
    pthread_attr_t attributes;
    void *low;
    size_t size;
    if (pthread_getattr_np(pthread_self(), &attributes) != 0)
        return;
    if (pthread_attr_getstack(&attributes, &low, &size) == 0) {
        home->stack_low = (uintptr_t)low;
        home->stack_high = (uintptr_t)low + size;
    }
    pthread_attr_destroy(&attributes);
}

/* With no limit, the first thread's stack reaches as far as the next mapping. */
static size_t thread_stack_size(const Home *home)
{
    struct rlimit limit;
    if (syscall(SYS_gettid) == getpid() && getrlimit(RLIMIT_STACK, &limit) == 0 &&
        limit.rlim_cur == RLIM_INFINITY)
        return (size_t)256 << 20;
    return home->stack_high - home->stack_low;
}

static Home *open_home(PyThreadState *ts)
{
    static cxx_exceptions_t no_cxx;
    Home *home = qt_stack_watch_overflow() == 0 ? PyMem_RawCalloc(1, sizeof *home) : NULL;
    if (!home) {
        PyErr_NoMemory();
        return NULL;
    }
    home->ts = ts;
    home->ident = PyThread_get_thread_ident();
    home->forks = forks;
    home->cxx = get_cxx_exceptions ? get_cxx_exceptions() : &no_cxx;
    find_stack(home);
    home->stack_size = thread_stack_size(home);
    locals_reset(home);
    qt_list_init(&home->fibers);
    qt_list_init(&home->link); /* a fork may come first, and close it in the child */
    if (!(home->main = fiber_new_main(home))) {
        PyMem_RawFree(home);
        return NULL;
    }
    if (collector_enter(home) < 0 || !(home->watch = interp_watch_exit(on_thread_exit, home))) {
        collector_leave(home);
        fiber_retire(home->main, FIBER_DEAD);
        Py_DECREF(home->main); /* and with it the home */
        return NULL;
    }
    home->main->top = home->stack_high;
    home->current = fiber_hold(home->main);
    qt_stack_cache_open_(&home->stacks);

    INTERP_STOP_OTHERS();
    home->care = fiber_hooks.care | (seal_checking() ? CARE_CHECKING : 0);
    home->id = ts->id;
    qt_link_t *next = homes.next;
    while (next != &homes && home_at(next)->id > home->id)
        next = next->next;
    qt_list_push_back(next, &home->link);
    return home;
}

Home *home_if_any(void)
{
    PyThreadState *ts = PyThreadState_Get();
    Home *home = last_home.id == ts->id ? last_home.home : home_of(ts);
    if (home)
        last_home = (home_cache_t){ts->id, home};
    return home;
}

Home *home_find(void)
{
    Home *home = home_if_any();
    if (home)
        return home;
    bool paused =
        interp_pause_collector(); /* a finalizer could ask for the home that is half made */
    home = open_home(PyThreadState_Get());
    interp_resume_collector(paused);
    return home;
}

static interp_fiber_t *running_in(PyThreadState *ts)
{
    Home *home = home_of(ts);
    return home ? home_running(home) : NULL;
}

static void enter_child(void)
{
    forks++;
    interp_enter_child();
}

int homes_init(void)
{
    /* The C++ runtime may be loaded at any time, by any extension, and a switch cannot afford to
     * look for it. So load it now, if the system has one. */
    void *symbol = dlsym(RTLD_DEFAULT, "__cxa_get_globals");
    void *library = symbol ? NULL : dlopen("libstdc++.so.6", RTLD_LAZY | RTLD_LOCAL);
    if (library)
        symbol = dlsym(library, "__cxa_get_globals");
    memcpy(&get_cxx_exceptions, &symbol, sizeof symbol);
    pthread_atfork(NULL, NULL, enter_child);
    return interp_init(running_in) < 0 ? -1 : watch_interpreter_exit();
}
