/* Finding the parked fibers that only garbage refers to.
 *
 * Such a fiber has yet to run its `finally` blocks, so the collector must find it and then touch
 * nothing that it can reach: no finalizer may run there, and no weak reference may be cleared.
 * CPython does just that for an object whose type has the legacy tp_del. It spares all that the
 * object reaches, and puts it in gc.garbage. So a fiber that has started shows the collector only
 * such an object, its Contents, which shows the rest. A callback takes these out of gc.garbage when
 * the pass is over, and has their fibers unwound.
 *
 * Some references take more work to find than a tp_traverse may do. A callback surveys the fiber
 * for those before the pass, and what it finds holds for as long as the fiber has CARE_SURVEYED.
 *
 * A fiber with no Contents shows nothing, so a missed callback can leak but cannot crash. */
#include "python/core/collector.h"

#include "python/core/calls.h"
#include "python/core/census.h"
#include "python/core/seal.h"
#include "python/core/stack.h"

/* An array that grows. Null is an empty one. */
typedef struct {
    size_t count, capacity;
    void *items[];
} pointers_t;

#define FOR_EACH_POINTER(item, array)                   \
    for (void **item = (array) ? (array)->items : NULL; \
         item && item < (array)->items + (array)->count; item++)

static int append(void *item, void *place)
{
    pointers_t *array = *(pointers_t **)place;
    size_t count = array ? array->count : 0;
    if (!array || count == array->capacity) {
        size_t capacity = 2 * count + 6;
        if (!(array = PyMem_RawRealloc(array, sizeof *array + capacity * sizeof item)))
            return -1;
        array->capacity = capacity;
        *(pointers_t **)place = array;
    }
    array->items[count] = item;
    array->count = count + 1;
    return 0;
}

static void clear(pointers_t **place)
{
    PyMem_RawFree(*place);
    *place = NULL;
}

typedef struct {
    PyObject_HEAD
    Fiber *fiber; /* which owns this, and the references that this shows; null once it has ended */
    uint64_t serial;      /* among those of its home */
    pointers_t *pins;     /* with no GIL: references to what the frames refer to with no count */
    pointers_t *slots;    /* with no GIL, in a pass: see interp_each_uncounted_operand */
    pointers_t *operands; /* in a pass: what interp_survey has shown; not references */
    qt_link_t link;       /* with the GIL, if its kind shows calls: see `generations` */
} Contents;

static bool is_surveyed(const Fiber *fiber)
{
    return fiber->care & CARE_SURVEYED && fiber_is_parked(fiber);
}

static int contents_traverse(Contents *self, visitproc visit, void *arg)
{
    Fiber *fiber = self->fiber;
    if (fiber && fiber_is_parked(fiber))
        stack_prefetch_next(fiber, fiber_next_in_crowd(fiber));
    FOR_EACH_POINTER (pin, self->pins)
        Py_VISIT(*pin);
    if (fiber && is_surveyed(fiber)) {
        FOR_EACH_POINTER (operand, self->operands)
            Py_VISIT(*operand);
    }
    int status = fiber ? fiber_traverse_fields(fiber, visit, arg) : 0;
    if (status == 0 && fiber && fiber_is_readable(fiber))
        status = interp_traverse(&fiber->interp, visit, arg);
    return status;
}

static void contents_dealloc(Contents *self)
{
    PyObject_GC_UnTrack(self);
    FOR_EACH_POINTER (pin, self->pins)
        Py_DECREF(*pin);
    clear(&self->pins);
    clear(&self->slots);
    clear(&self->operands);
    qt_list_remove(&self->link);
    PyObject_GC_Del(self);
}

static void never_called(PyObject *Py_UNUSED(self))
{
}

static PyTypeObject Contents_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt._core.Contents",
    .tp_doc = PyDoc_STR("What a fiber that has started refers to."),
    .tp_basicsize = sizeof(Contents),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_DISALLOW_INSTANTIATION,
    .tp_traverse = (traverseproc)contents_traverse,
    .tp_dealloc = (destructor)contents_dealloc,
    .tp_del = never_called,
};

/* The Contents to survey, as the collector ages them, so that a young pass costs nothing for the
 * old. With no GIL these stay empty, since every pass is a full one. */
static qt_link_t generations[3] = {QT_LIST_INIT(generations[0]), QT_LIST_INIT(generations[1]),
                                   QT_LIST_INIT(generations[2])};
static qt_link_t in_pass = QT_LIST_INIT(in_pass);

void collector_show(Fiber *fiber)
{
    if (fiber->contents)
        return;
    PyObject *type, *value, *traceback;
    PyErr_Fetch(&type, &value, &traceback);
    bool paused = interp_pause_collector();
    Contents *self = PyObject_GC_New(Contents, &Contents_Type);
    interp_resume_collector(paused);
    PyErr_Restore(type, value, traceback);
    if (self) {
        *self = (Contents){self->ob_base, .fiber = fiber, .serial = fiber->home->shown++};
        qt_list_init(&self->link);
        if (INTERP_HAS_GIL && fiber->kind->shows_calls)
            qt_list_push_back(&generations[0], &self->link);
        fiber->contents = (PyObject *)self;
        PyObject_GC_Track(self);
    }
}

void collector_forget(Fiber *fiber)
{
    if (fiber->contents)
        ((Contents *)fiber->contents)->fiber = NULL;
}

/* With no GIL, frames have references that are in no count, and missing one of those is not safe.
 * Nor is it enough to show them. Once an object has been unreachable, even if it is then spared, it
 * is freed with its last counted reference. So a survey pins each with a reference from the
 * Contents, which lasts for the pass, or if the object was unreachable for the fiber's life. For
 * all other frames each home has an anchor, which is never garbage. */

static int add_pin(PyObject *object, void *contents)
{
    if (append(object, &((Contents *)contents)->pins) < 0)
        return -1;
    Py_INCREF(object);
    return 0;
}

static bool pin_frames(Contents *self)
{
    return interp_keep_deferred(&self->fiber->interp, add_pin, self) == 0 &&
           interp_each_uncounted_operand(&self->fiber->interp, append, &self->slots) == 0;
}

/* Frees no object. */
static void unpin_frames(Contents *self)
{
    if (is_surveyed(self->fiber)) {
        FOR_EACH_POINTER (slot, self->slots)
            interp_uncount_operand(*slot);
    }
    clear(&self->slots);
    size_t kept = 0;
    FOR_EACH_POINTER (pin, self->pins) {
        if (interp_dies_only_in_a_pass(*pin))
            Py_DECREF(*pin);
        else
            self->pins->items[kept++] = *pin;
    }
    if (kept)
        self->pins->count = kept;
    else
        clear(&self->pins);
}

typedef struct {
    PyObject_HEAD
    Home *home; /* null once it has closed */
} Anchor;

static int anchor_traverse(Anchor *self, visitproc visit, void *arg)
{
    Home *home = self->home;
    if (!home)
        return 0;
    int status = interp_keep_functions(home->id, visit, arg);
    QT_LIST_FOREACH (link, &home->fibers) {
        Fiber *fiber = QT_CONTAINER(link, Fiber, link);
        if (!is_surveyed(fiber) && fiber_is_readable(fiber))
            status |= interp_keep_deferred(&fiber->interp, visit, arg);
        if (fiber->kind && fiber->kind->is_root && fiber->state != FIBER_NEW &&
            fiber->handle != (PyObject *)fiber && Py_REFCNT(fiber->handle))
            status |= interp_keep(fiber->handle, visit, arg);
    }
    return status;
}

static void anchor_dealloc(PyObject *self)
{
    PyObject_GC_UnTrack(self);
    PyObject_GC_Del(self);
}

static PyTypeObject Anchor_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt._core.Anchor",
    .tp_doc = PyDoc_STR("What the parked frames of one OS thread refer to with no count."),
    .tp_basicsize = sizeof(Anchor),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_DISALLOW_INSTANTIATION,
    .tp_traverse = (traverseproc)anchor_traverse,
    .tp_dealloc = anchor_dealloc,
};

int collector_enter(Home *home)
{
    if (INTERP_HAS_GIL)
        return 0;
    if (!(home->anchor = PyType_GenericAlloc(&Anchor_Type, 0)))
        return -1;
    ((Anchor *)home->anchor)->home = home;
    return 0;
}

void collector_leave(Home *home)
{
    if (home->anchor)
        ((Anchor *)home->anchor)->home = NULL;
    Py_CLEAR(home->anchor);
    Py_CLEAR(home->box);
}

/* Surveys. */

/* Like each_fiber, for those that the pass may have to survey. */
static void each_in_pass(int (*visit)(Fiber *fiber, void *arg), void *arg)
{
    INTERP_STOP_OTHERS();
    if (!INTERP_HAS_GIL)
        each_fiber(visit, arg);
    QT_LIST_FOREACH (link, &in_pass) {
        Fiber *fiber = QT_CONTAINER(link, Contents, link)->fiber;
        if (fiber)
            visit(fiber, arg);
    }
}

static void move_all(qt_link_t *from, qt_link_t *to)
{
    while (!qt_list_empty(from)) {
        qt_link_t *link = from->next;
        qt_list_remove(link);
        qt_list_push_back(to, link);
    }
}

static int end_survey(Fiber *fiber, void *Py_UNUSED(arg))
{
    Contents *self = (Contents *)fiber->contents;
    if (self) {
        unpin_frames(self);
        clear(&self->operands);
        fiber->care &= ~CARE_SURVEYED;
    }
    return 0;
}

/* A trace function runs in the middle of any instruction. */
static bool hides_operands(const Fiber *fiber)
{
    return is_surveyed(fiber) && fiber->kind->shows_calls && !fiber->tracing &&
           interp_has_hidden_operands(&fiber->interp, fiber->function);
}

static int begin_survey(Fiber *fiber, void *needs_census)
{
    end_survey(fiber, NULL); /* in case the end of the last pass was missed */
    if (fiber->contents && fiber_is_parked(fiber) && fiber_is_readable(fiber) &&
        pin_frames((Contents *)fiber->contents))
        fiber->care |= CARE_SURVEYED;
    *(bool *)needs_census = *(bool *)needs_census || hides_operands(fiber);
    return 0;
}

static int survey_operands(Fiber *fiber, void *census)
{
    if (hides_operands(fiber))
        interp_survey(&fiber->interp, fiber->function,
                      &(interp_survey_t){census, (void *)fiber->sp, (void *)fiber->top, append,
                                         &((Contents *)fiber->contents)->operands});
    return 0;
}

static void begin_surveys(long generation)
{
    bool needs_census = false;
    for (long i = 0; i <= generation && i < 3; i++)
        move_all(&generations[i], &in_pass);
    if (!interp_is_finalizing())
        each_in_pass(begin_survey, &needs_census);
    if (needs_census) {
        census_t census;
        if (census_take(&census, generation))
            each_in_pass(survey_operands, &census);
        census_drop(&census);
    }
}

static void end_surveys(long generation)
{
    each_in_pass(end_survey, NULL);
    move_all(&in_pass, &generations[generation == 0 ? 1 : 2]);
}

/* Where the pass is. There is at most one in the process. */

enum { UNANNOUNCED, RUNNING, OVER /* while our last callback is */ };

static struct {
    _Atomic int phase;
    _Atomic(const PyThreadState *) ts; /* these two are only ever compared */
    _Atomic(const Fiber *) fiber;      /* null if the thread had no home */
    bool is_full;
} pass;

static bool began_on(const Fiber *fiber)
{
    return pass.ts == fiber->home->ts && (pass.fiber ? fiber == pass.fiber : !fiber->kind);
}

bool collector_is_in(const Home *home)
{
    return pass.phase == RUNNING && pass.ts == home->ts && interp_is_collecting();
}

bool collector_is_on(const Fiber *fiber)
{
    return collector_is_in(fiber->home) && began_on(fiber);
}

bool collector_may_be_on(const Fiber *fiber)
{
    return pass.phase == UNANNOUNCED ? interp_is_collecting() : collector_is_on(fiber);
}

bool collector_waits_for(const Fiber *fiber)
{
    return interp_is_collecting() &&
           (pass.phase == UNANNOUNCED ? interp_is_finalizing() : began_on(fiber));
}

/* The callbacks. */

static PyObject *garbage, *callbacks; /* the gc module's lists */
static PyObject *callback, *last_callback;

static int youngest_first(const void *left, const void *right)
{
    uint64_t a = (*(Contents *const *)left)->serial, b = (*(Contents *const *)right)->serial;
    return (a < b) - (a > b);
}

/* So the oldest unwinds first. It is the likelier owner. Returns what is to be dropped after the
 * stop, if anything. */
static PyObject *doom_garbage(void)
{
    INTERP_STOP_OTHERS();
    PyObject **items = PySequence_Fast_ITEMS(garbage);
    Py_ssize_t count = PyList_GET_SIZE(garbage), others = 0;
    for (Py_ssize_t i = 0; i < count; i++) {
        PyObject *item = items[i];
        if (!Py_IS_TYPE(item, &Contents_Type)) {
            items[i] = items[others];
            items[others++] = item;
        }
    }
    if (others == count)
        return NULL;
    qsort(items + others, (size_t)(count - others), sizeof *items, youngest_first);
    for (Py_ssize_t i = others; i < count; i++)
        if (((Contents *)items[i])->fiber)
            fiber_doom(((Contents *)items[i])->fiber);
    bool paused = interp_pause_collector();
    PyObject *taken = PyList_GetSlice(garbage, others, count);
    interp_resume_collector(paused);
    if (!taken || PyList_SetSlice(garbage, others, count, NULL) < 0)
        PyErr_Clear();
    return taken;
}

static void end_pass(void)
{
    Home *home = home_if_any();
    pass.phase = OVER;
    if (home && home->doomed)
        home_reap(home);
    orphans_reap(pass.is_full);
    pass.phase = UNANNOUNCED;
}

static PyObject *on_last_callback(PyObject *Py_UNUSED(self), PyObject *Py_UNUSED(args))
{
    Py_ssize_t index = PySequence_Index(callbacks, last_callback);
    if (index < 0 || PySequence_DelItem(callbacks, index) < 0)
        PyErr_Clear();
    end_pass();
    Py_RETURN_NONE;
}

static long number_in(PyObject *info, const char *key)
{
    PyObject *number = PyDict_GetItemString(info, key);
    int overflow;
    return number && PyLong_CheckExact(number) ? PyLong_AsLongAndOverflow(number, &overflow) : 0;
}

/* Returns the boxes, which are to be dropped after the stop. */
static PyObject *renew_homes(void)
{
    PyObject *boxes = PyList_New(0);
    INTERP_STOP_OTHERS();
    QT_LIST_FOREACH (link, &homes) {
        Home *home = QT_CONTAINER(link, Home, link);
        interp_thaw(home->anchor);
        if (boxes && home->box && PyList_Append(boxes, home->box) == 0)
            Py_CLEAR(home->box);
    }
    PyErr_Clear();
    return boxes;
}

static bool are_last(void)
{
    INTERP_SECTION(callbacks);
    Py_ssize_t count = PyList_GET_SIZE(callbacks);
    return !count || PyList_GET_ITEM(callbacks, count - 1) == callback;
}

static PyObject *on_pass(PyObject *Py_UNUSED(self), PyObject *args)
{
    const char *phase;
    PyObject *info;
    if (!PyArg_ParseTuple(args, "sO!", &phase, &PyDict_Type, &info))
        return NULL;
    Home *home = home_if_any();
    long generation = INTERP_HAS_GIL ? number_in(info, "generation") : 2;
    if (strcmp(phase, "start") == 0) {
        pass.ts = PyThreadState_Get();
        pass.fiber = home ? home->current : NULL;
        pass.phase = RUNNING;
        qt_stack_age();
        if (!INTERP_HAS_GIL)
            Py_XDECREF(renew_homes());
        if ((pass.is_full = generation == 2)) {
            homes_sweep();
            if (fiber_hooks.tidy)
                fiber_hooks.tidy();
        }
        begin_surveys(generation);
        Py_RETURN_NONE;
    }
    end_surveys(generation);
    /* A full pass makes up for any call that CPython has skipped, when the list changed under it.
     */
    if (PyList_GET_SIZE(garbage) && (number_in(info, "uncollectable") || generation == 2))
        Py_XDECREF(doom_garbage());

    /* Other callbacks should see the pass end before a fiber runs. */
    if (are_last() || !(home && home->doomed) || PyList_Append(callbacks, last_callback) < 0) {
        PyErr_Clear();
        end_pass();
    }
    Py_RETURN_NONE;
}

int collector_init(void)
{
    static PyMethodDef definitions[] = {
        {"qt_on_pass", on_pass, METH_VARARGS, NULL},
        {"qt_after_pass", on_last_callback, METH_VARARGS, NULL},
    };
    garbage = Py_NewRef(interp_garbage());
    callbacks = Py_NewRef(interp_collector_callbacks());
    if (census_init() < 0 || PyType_Ready(&Contents_Type) < 0 || PyType_Ready(&Anchor_Type) < 0 ||
        !(callback = PyCFunction_New(&definitions[0], NULL)) ||
        !(last_callback = PyCFunction_New(&definitions[1], NULL)))
        return -1;
    return PyList_Append(callbacks, callback);
}
