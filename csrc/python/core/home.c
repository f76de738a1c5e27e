/* Each OS thread's record of its fibers, from first use to the thread's end. */
#include "python/core/fiber.h"

#include "python/ops/native.h"
#include "python/core/seal.h"

#include <dlfcn.h>

qt_link_t homes = QT_LIST_INIT(homes);
static Home nowhere;
Home *last_home = &nowhere;

static struct cxx_exceptions *(*get_cxx_exceptions)(void);

/* The C++ runtime may be loaded at any time, by any extension, and a switch cannot afford to look
 * for it. So load it now, if the system has one. */
void home_init(void)
{
    void *symbol = dlsym(RTLD_DEFAULT, "__cxa_get_globals");
    void *library = symbol ? NULL : dlopen("libstdc++.so.6", RTLD_LAZY | RTLD_LOCAL);
    if (library)
        symbol = dlsym(library, "__cxa_get_globals");
    memcpy(&get_cxx_exceptions, &symbol, sizeof symbol);
}

int each_fiber(int (*visit)(Fiber *fiber, void *arg), void *arg)
{
    int stop;
    QT_LIST_FOREACH (home_link, &homes) {
        Home *home = QT_CONTAINER(home_link, Home, link);
        qt_link_t *lists[] = {&home->fibers, &home->doomed};
        for (int i = 0; i < 2; i++)
            QT_LIST_FOREACH (link, lists[i])
                if ((stop = visit(QT_CONTAINER(link, Fiber, link), arg)))
                    return stop;
    }
    return 0;
}

void home_reap(Home *home)
{
    if (home->care & (CARE_HELPER | CARE_NATIVE))
        return;
    home->care &= ~CARE_DOOMED;
    while (!qt_list_empty(&home->doomed)) {
        /* The newest first, as a stack would unwind. */
        Fiber *fiber = (Fiber *)Py_NewRef(QT_CONTAINER(home->doomed.prev, Fiber, link));
        qt_list_remove(&fiber->link);
        qt_list_push_back(&home->fibers, &fiber->link);
        fiber_unwind(fiber);
        Py_DECREF(fiber);
    }
}

/* A `finally` block may park again, or start more fibers, so there are several rounds. */
static void unwind_all(Home *home)
{
    enum { ROUNDS = 16 };
    for (int round = 0; round < ROUNDS; round++) {
        for (qt_link_t *link = home->fibers.next, *next; link != &home->fibers; link = next) {
            Fiber *fiber = QT_CONTAINER(link, Fiber, link);
            next = link->next;
            if (fiber->state == FIBER_PARKED && !fiber_unwinds_itself(fiber))
                fiber_doom(fiber);
        }
        home_reap(home);
    }
}

static void abandon_all(Home *home)
{
    qt_link_t *lists[] = {&home->fibers, &home->doomed};
    for (int i = 0; i < 2; i++) {
        while (!qt_list_empty(lists[i])) {
            Fiber *fiber = (Fiber *)Py_NewRef(QT_CONTAINER(lists[i]->next, Fiber, link));
            if (fiber->kind && fiber_is_readable(fiber)) {
                interp_orphan(&fiber->interp);
                /* A pass of the collector keeps its list heads on the stack that began it. */
                fiber->intact = fiber_unwinds_itself(fiber) && !fiber->storage &&
                                !interp_is_collecting() && !interp_is_finalizing();
            }
            bool has_frames = fiber->kind && fiber->state != FIBER_NEW;
            fiber_retire(fiber, has_frames ? FIBER_LOST : FIBER_DEAD);
            fiber_let_go(fiber);
            Py_DECREF(fiber);
        }
    }
}

/* Runs when CPython clears the thread state. That is on the thread itself when it ends in the usual
 * way, and then its fibers can unwind. It is on another thread after a fork and, for daemon
 * threads, at shutdown, and then the thread may even be running on one of the stacks. */
static void close_home(PyObject *capsule)
{
    Home *home = PyCapsule_GetPointer(capsule, NULL);
    PyObject *in_flight = interp_take_error();
    bool here = home_is_here(home);
    bool on_own_stack = home->current == home->main && !(home->care & CARE_NATIVE);
    if (here && on_own_stack && !interp_is_finalizing()) {
        unwind_all(home);
        interp_clear_locals(home->ts); /* in case a `finally` block made new ones */
    }
    if (!on_own_stack)
        interp_disown_frames(home->ts, home->care & CARE_NATIVE ? native_frames(home)
                                                                : home->current->frames);

    uint64_t id = home->id;
    home->id = 0;
    last_home = &nowhere;
    qt_list_remove(&home->link);
    home->users++;
    abandon_all(home);
    native_close(home, id);
    Py_CLEAR(home->exposed);
    Py_CLEAR(home->tracer);
    Fiber *current = home->current;
    home->current = NULL;
    Py_XDECREF(current->face);
    Py_DECREF(current);
    Py_CLEAR(home->main);
    if (here && !interp_is_finalizing())
        interp_clear_locals(home->ts); /* in case a finalizer opened another home */
    home_release(home);
    interp_put_error(in_flight);
}

void home_release(Home *home)
{
    if (--home->users == 0)
        PyMem_RawFree(home);
}

static Home *open_home(PyThreadState *ts)
{
    static struct cxx_exceptions no_cxx;
    Home *home = qt_stack_watch_overflow() == 0 ? PyMem_RawCalloc(1, sizeof *home) : NULL;
    if (!home) {
        PyErr_NoMemory();
        return NULL;
    }
    home->ts = ts;
    home->ident = PyThread_get_thread_ident();
    home->cxx = get_cxx_exceptions ? get_cxx_exceptions() : &no_cxx;
    home->care = seal_checking() ? CARE_CHECKING : 0;
    qt_list_init(&home->fibers);
    qt_list_init(&home->doomed);
    if (!(home->main = fiber_new_main(home))) {
        PyMem_RawFree(home);
        return NULL;
    }

    PyObject *dict = PyThreadState_GetDict();
    PyObject *capsule = dict ? PyCapsule_New(home, NULL, NULL) : PyErr_NoMemory();
    if (!capsule || PyDict_SetItemString(dict, "qt.home", capsule) < 0) {
        Py_XDECREF(capsule);
        fiber_retire(home->main, FIBER_DEAD);
        Py_DECREF(home->main); /* and with it the home */
        return NULL;
    }
    PyCapsule_SetDestructor(capsule, close_home);
    Py_DECREF(capsule);
    home->current = (Fiber *)Py_NewRef(home->main);
    home->id = ts->id;
    qt_list_push_back(&homes, &home->link);
    return last_home = home;
}

Home *home_find(PyThreadState *ts)
{
    QT_LIST_FOREACH (link, &homes) {
        Home *home = QT_CONTAINER(link, Home, link);
        if (home->id == ts->id)
            return last_home = home;
    }
    int collecting = PyGC_Disable(); /* a finalizer could ask for the home that is half made */
    Home *home = open_home(ts);
    if (collecting)
        PyGC_Enable();
    return home;
}
