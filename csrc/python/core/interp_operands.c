/* The references that a parked fiber holds by being in the middle of calls to C.
 *
 * They are the caller's value stack, the tuple and dict that CPython packs arguments in, and what
 * the C function has taken for itself. To show the collector one too many could close a fiber that
 * is still wanted, so each needs evidence, and in any doubt it is left out.
 *
 * A frame looks the same during a call as it does afterwards, while it releases the operands,
 * unwinds for an exception or runs a signal handler. Its slots may then be stale. So no slot is
 * followed unless the census has it, and a call counts as in progress only if one of its operands
 * leads to the very code that is running further in. */
#include "python/core/interp_private.h"

#include <structmember.h>

#include "internal/tools.h"
#include "python/core/census.h"

typedef struct {
    const interp_survey_t *survey;
    const interp_fiber_t *fiber;
    frame_t *frame;
    frame_t *callee; /* the Python frame that C has called, or null if C has parked the fiber */
    void *const *low, *const *high; /* the part of the C stack that the call has to do with */
} site_t;

static void show(const site_t *site, PyObject *self)
{
    if (census_has(site->survey->census, self)) /* no other matters to the pass */
        site->survey->show(self, site->survey->arg);
}

/* The C stack. */

typedef bool test_t(PyObject *self, const void *arg);

/* Nobody may have written it. */
QT_UNSANITIZED static void *read_word(void *const *address)
{
    void *word = *address;
    QT_VALGRIND_DEFINE(&word, sizeof word);
    return word;
}

/* Each activation of the interpreter's loop keeps a record on the C stack. A call lies between the
 * records on either side of its frame's own, so no word is read for more than two calls. */
static void set_bounds(site_t *site, const void *inner, const void *outer)
{
    uintptr_t low = (uintptr_t)site->survey->low, size = (uintptr_t)site->survey->high - low;
    site->low = (uintptr_t)inner - low < size ? inner : site->survey->low;
    site->high = (uintptr_t)outer - low < size ? outer : site->survey->high;
}

/* Called for frames in turn, from the innermost. `next_in` is the one just inside, or null. */
static void find_bounds(site_t *site, const frame_t *next_in)
{
#if PY_FROM(12)
    const frame_t *outer = site->frame;
    for (int markers = 0; outer != end_of(site->fiber); outer = outer->previous)
        if (is_marker(outer) && ++markers == 2)
            break;
    set_bounds(site, next_in && is_marker(next_in) ? next_in : NULL, outer);
#else
    (void)next_in;
    const _PyCFrame *inner = site->low == site->survey->low ? NULL : (const void *)site->low;
    const _PyCFrame *own = inner ? inner : site->fiber->cframe, *root = &site->fiber->root->cframe;
    for (; own != root && own->current_frame != site->frame; own = own->previous)
        inner = own;
    if (own == root) /* a generator that passes on a throw has taken the frame's place */
        site->high = site->survey->high;
    else
        set_bounds(site, inner, own->previous);
#endif
}

/* The outermost live object that a word of the site's C stack points to and that passes `test`. If
 * `claim`, each is found only once. */
static PyObject *find_mention(const site_t *site, test_t *test, const void *arg, bool claim)
{
    census_t *census = site->survey->census;
    for (void *const *address = site->high; address > site->low;) {
        void *word = read_word(--address);
        if (census_has(census, word) && test(word, arg) && (!claim || census_claim(census, word)))
            return word;
    }
    return NULL;
}

/* A class that is written in Python can have any name, but is never immutable. */
static bool is_named(const PyTypeObject *type, const char *name)
{
    return type->tp_flags & Py_TPFLAGS_IMMUTABLETYPE && strcmp(type->tp_name, name) == 0;
}

static int is_same(PyObject *self, void *other)
{
    return self == other;
}

/* Null unless it is a functools.partial. Borrowed. */
static PyObject *part_of_partial(PyObject *self, const char *name)
{
    if (is_named(Py_TYPE(self), "functools.partial"))
        for (const PyMemberDef *it = Py_TYPE(self)->tp_members; it && it->name; it++)
            if (strcmp(it->name, name) == 0)
                return *(PyObject **)(void *)((char *)self + it->offset);
    return NULL;
}

/* From 3.15 a partial takes a reference to each of its parts for the length of a call. Nothing else
 * shares its dict, which therefore says whether it has. */
static void show_parts(const site_t *site, PyObject *self)
{
    census_t *census = site->survey->census;
    PyObject *keywords = PY_FROM(15) ? part_of_partial(self, "keywords") : NULL;
    if (keywords && census_has(census, keywords) && census_references(keywords) == 2 &&
        census_claim(census, keywords)) {
        show(site, part_of_partial(self, "func"));
        show(site, part_of_partial(self, "args"));
        show(site, keywords);
    }
}

/* Whether a call is in progress. */

static bool has_name(frame_t *frame, const char *prefix)
{
    PyObject *name = code_of(frame)->co_name;
    return PyUnicode_IS_ASCII(name) && strncmp(PyUnicode_DATA(name), prefix, strlen(prefix)) == 0;
}

static PyObject *first_argument(frame_t *frame)
{
    PyObject *first = code_of(frame)->co_argcount ? object_in(frame->localsplus[0]) : NULL;
    return first && PyCell_Check(first) ? PyCell_GET(first) : first;
}

/* Only compares the address. */
static bool is_callee(const site_t *site, PyObject *self)
{
    frame_t *callee = site->callee;
    if (!callee || !self)
        return false;
    if (callee->owner == FRAME_OWNED_BY_GENERATOR)
        return (char *)self == (char *)callee - offsetof(PyGenObject, gi_iframe);
    return self == function_of(callee) ||
           (has_name(callee, "__") && self == first_argument(callee));
}

typedef struct {
    const site_t *site;
    int steps, visits; /* how many more of each there may be */
} search_t;

enum { FOUND = 1, GIVEN_UP };

/* Goes through wrappers, iterators and parsers, but through no namespace or collection. */
static int search_from(PyObject *self, void *arg)
{
    search_t *search = arg;
    const site_t *site = search->site;
    if (PyMethod_Check(self))
        self = PyMethod_GET_FUNCTION(self);
    if (is_callee(site, self) || (!site->callee && PyCFunction_Check(self) &&
                                  PyCFunction_GET_FUNCTION(self) == site->fiber->call.function))
        return FOUND;
    if (--search->visits == 0)
        return GIVEN_UP;
    if (!search->steps || !PyObject_GC_IsTracked(self) || PyType_Check(self) ||
        PyModule_Check(self) || PyFunction_Check(self) || PyDict_Check(self) ||
        PyList_Check(self) || PyAnySet_Check(self) || PyGen_Check(self))
        return 0;
    search->steps--;
    int status = Py_TYPE(self)->tp_traverse(self, search_from, search);
    search->steps++;
    if (status == FOUND)
        show_parts(site, self);
    return status;
}

static bool leads_to_callee(const site_t *site, PyObject *operand)
{
    search_t search = {site, .steps = 4, .visits = 200};
    return is_callee(site, operand) ||
           (census_has(site->survey->census, operand) && search_from(operand, &search) == FOUND);
}

/* Whether it is what CPython passes to a signal handler or to the callback of a weak reference. */
static bool marks_interruption(const site_t *site, PyObject *argument)
{
    if (argument && PyCell_Check(argument))
        argument = PyCell_GET(argument);
    if (!argument)
        return false;
    if (PyTuple_CheckExact(argument) && PyTuple_GET_SIZE(argument))
        argument = PyTuple_GET_ITEM(argument, PyTuple_GET_SIZE(argument) - 1);
    return argument &&
           (PyWeakref_Check(argument) || argument == (PyObject *)site->frame->frame_obj);
}

/* Up to 3.13 slots go stale as they are released, so a finalizer must be known by any name that it
 * has: its class may say `__del__ = close`, and that of a file calls `close`. */
static bool may_be_finalizer(frame_t *callee)
{
    static PyObject *name;
    const PyCodeObject *code = code_of(callee);
    PyObject *self = first_argument(callee);
    if (has_name(callee, "__del__"))
        return true;
    if (!code->co_argcount && code->co_flags & CO_VARARGS) { /* as a decorator's wrapper */
        PyObject *rest = object_in(callee->localsplus[code->co_kwonlyargcount]);
        if (rest && PyTuple_CheckExact(rest) && PyTuple_GET_SIZE(rest))
            self = PyTuple_GET_ITEM(rest, 0);
    }
    if (PY_FROM(14) || !self || !Py_TYPE(self)->tp_finalize)
        return false;
    if (!name && !(name = PyUnicode_InternFromString("__del__")))
        PyErr_Clear();
    return !name || has_name(callee, "close") ||
           _PyType_Lookup(Py_TYPE(self), name) == function_of(callee);
}

static bool is_handlers_tuple(PyObject *self, const void *frame)
{
    return PyTuple_CheckExact(self) && PyTuple_GET_SIZE(self) == 2 &&
           PyTuple_GET_ITEM(self, 1) == frame;
}

/* The same function may be both a callback and a handler. A signal handler may have deleted its
 * arguments, but CPython still has them in a tuple. */
static bool is_interruption(const site_t *site)
{
    frame_t *callee = site->callee;
    const interp_call_t *call = &site->fiber->call;
    if (site->frame->frame_obj &&
        find_mention(site, is_handlers_tuple, site->frame->frame_obj, false))
        return true;
    if (!callee)
        return !call->function ||
               (count_of(call) && marks_interruption(site, arguments_of(call)[count_of(call) - 1]));
    const PyCodeObject *code = code_of(callee);
    int count = code->co_argcount + code->co_kwonlyargcount + !!(code->co_flags & CO_VARARGS);
    while (count--)
        if (marks_interruption(site, object_in(callee->localsplus[count])))
            return true;
    return may_be_finalizer(callee);
}

/* Loans. Up to 3.13 a wrapper may put an argument of its own in the slot under those that it is
 * given, for the length of the call. */

typedef struct {
    const site_t *site;
    PyObject *argument;
} loan_t;

static bool would_lend(PyObject *self, const void *arg)
{
    const loan_t *loan = arg;
    if (PyMethod_Check(self)) {
        PyObject *function = PyMethod_GET_FUNCTION(self);
        return PyMethod_GET_SELF(self) == loan->argument &&
               (!PyFunction_Check(function) || is_callee(loan->site, function));
    }
    PyObject *args = part_of_partial(self, "args");
    return args && PyTuple_GET_SIZE(args) == 1 && PyTuple_GET_ITEM(args, 0) == loan->argument;
}

static PyObject *lender_of(const site_t *site, PyObject *operand)
{
    return PY_FROM(14) || !operand
               ? NULL
               : find_mention(site, would_lend, &(loan_t){site, operand}, false);
}

static void take_out_loans(const site_t *site, PyObject **operands, int count)
{
    while (count--)
        if (lender_of(site, operands[count]))
            operands[count] = NULL;
}

/* For the two slots of the callable. Up to 3.12 a plain one is in the second, which it may lend. */
static void find_callable(const site_t *site, PyObject *pair[2])
{
    PyObject *lender = !PY_FROM(13) && !pair[0] ? lender_of(site, pair[1]) : NULL;
    if (lender)
        pair[1] = PyMethod_Check(lender) ? NULL : lender;
    else if (pair[0] && pair[1])
        take_out_loans(site, pair, 2);
}

/* What a call holds beside its operands. */

typedef struct {
    const slot_t *slots;
    Py_ssize_t count;
} arguments_t;

static bool is_tuple_of(PyObject *self, const void *arg)
{
    const arguments_t *arguments = arg;
    bool same = PyTuple_CheckExact(self) && PyTuple_GET_SIZE(self) == arguments->count;
    for (Py_ssize_t i = 0; same && i < arguments->count; i++)
        same = PyTuple_GET_ITEM(self, i) == object_in(arguments->slots[i]);
    return same;
}

static bool is_dict_of(PyObject *self, const void *arg)
{
    const arguments_t *arguments = arg;
    bool same = PyDict_CheckExact(self) && PyDict_GET_SIZE(self) == arguments->count;
    PyObject *value;
    for (Py_ssize_t i = 0, position = 0; same && PyDict_Next(self, &position, NULL, &value); i++)
        same = value == object_in(arguments->slots[i]);
    return same;
}

static bool is_c_argument_for(PyObject *self, const void *argument)
{
    return is_named(Py_TYPE(self), "_ctypes.CArgObject") &&
           Py_TYPE(self)->tp_traverse(self, is_same, (void *)argument);
}

static bool takes_a_tuple(PyObject *callable)
{
    if (Py_IS_TYPE(callable, &PyMethodDescr_Type))
        return ((PyMethodDescrObject *)callable)->d_method->ml_flags & METH_VARARGS;
    return !PyVectorcall_Function(callable);
}

static bool is_foreign_function(PyObject *callable)
{
    const PyTypeObject *type = Py_TYPE(callable);
    while (type && !is_named(type, "_ctypes.CFuncPtr"))
        type = type->tp_base;
    return type && type->tp_call == Py_TYPE(callable)->tp_call;
}

/* ctypes takes a second reference to the tuple, and one to each function among the arguments. From
 * 3.12 the collector sees the object that it keeps that one in. */
static void show_foreign_call(const site_t *site, PyObject *tuple)
{
    if (census_references(tuple) != 2)
        return;
    show(site, tuple);
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(tuple); i++) {
        PyObject *item = PyTuple_GET_ITEM(tuple, i);
        if (is_foreign_function(item))
            show(site, PY_FROM(12) ? find_mention(site, is_c_argument_for, item, true) : item);
    }
}

/* Null if there are two, since a stale word may point to one that the program has made. */
static PyObject *find_packed(const site_t *site, test_t *test, const arguments_t *arguments)
{
    PyObject *found = find_mention(site, test, arguments, true);
    return found && !find_mention(site, test, arguments, true) ? found : NULL;
}

static void show_packed(const site_t *site, PyObject *callable, arguments_t all, int keywords)
{
    arguments_t positional = {all.slots, all.count - keywords};
    arguments_t named = {all.slots + positional.count, keywords};
    PyObject *tuple = find_packed(site, is_tuple_of, &positional);
    show(site, tuple);
    if (tuple && is_foreign_function(callable))
        show_foreign_call(site, tuple);
    if (keywords)
        show(site, find_packed(site, is_dict_of, &named));
}

/* To pass a dict of keywords to Python code, CPython copies the arguments to an array of
 * references. From 3.14 it borrows the positional ones. */
static void show_unpacked(const site_t *site, PyObject *callable, PyObject *tuple, PyObject *dict)
{
    if (PyMethod_Check(callable))
        callable = PyMethod_GET_FUNCTION(callable);
    if (!site->callee || callable != function_of(site->callee) ||
        !census_has(site->survey->census, dict) || !PyDict_CheckExact(dict))
        return;
    PyObject *value;
    for (Py_ssize_t position = 0; PyDict_Next(dict, &position, NULL, &value);)
        show(site, value);
    if (!PY_FROM(14) && tuple && PyDict_GET_SIZE(dict))
        for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(tuple); i++)
            show(site, PyTuple_GET_ITEM(tuple, i));
}

/* The C functions that are known to take references to the argument that they call or iterate over.
 * Nothing tells such a reference from one that the program holds, so it cannot be discovered. */
static const struct holder {
    const char *owner, *name; /* a module or a type; null for the type itself, "" for any name */
    enum {
        CALLS,      /* its first argument, or a named one */
        READS,      /* iterates over its first argument */
        READS_SOLE, /* the same, unless it has more that are not named */
        SORTS,      /* the same, and has let go of it by the time that it sorts */
        READS_SECOND,
    } use;
    int references;
} holders[] = {
    {"re.Pattern", "sub", CALLS, 1},
    {"re.Pattern", "subn", CALLS, 1},
    {"_quadpack", "", CALLS, 1}, /* scipy.integrate */
    {"builtins", "all", READS, 1},
    {"builtins", "any", READS, 1},
    {"builtins", "max", READS_SOLE, 1},
    {"builtins", "min", READS_SOLE, 1},
    {"builtins", "sorted", SORTS, 1},
    {"builtins", "sum", READS, 1},
    {"_functools", "reduce", READS_SECOND, 1},
    {"collections.deque", NULL, READS, 1},
    {"dict", NULL, READS, 1},
    {"frozenset", NULL, READS, 1},
    {"list", NULL, READS, 1},
    {"list", "extend", READS, 1},
    {"set", NULL, READS, 1},
    {"str", "join", READS, 2},
    {"tuple", NULL, READS, 1},
};

static const struct holder *holder_for(PyObject *callable)
{
    const char *owner = NULL, *name = NULL;
    if (Py_IS_TYPE(callable, &PyMethodDescr_Type)) {
        owner = PyDescr_TYPE(callable)->tp_name;
        name = ((PyMethodDescrObject *)callable)->d_method->ml_name;
    } else if (PyCFunction_Check(callable) && PyCFunction_GET_SELF(callable)) {
        PyObject *self = PyCFunction_GET_SELF(callable);
        const PyModuleDef *module = PyModule_Check(self) ? PyModule_GetDef(self) : NULL;
        owner = module ? module->m_name : Py_TYPE(self)->tp_name;
        name = ((PyCFunctionObject *)callable)->m_ml->ml_name;
    } else if (PyType_Check(callable) &&
               PyType_HasFeature((PyTypeObject *)callable, Py_TPFLAGS_IMMUTABLETYPE)) {
        owner = ((PyTypeObject *)callable)->tp_name;
    }
    for (const struct holder *it = holders; owner && it < holders + Py_ARRAY_LENGTH(holders); it++)
        if (strcmp(it->owner, owner) == 0 &&
            (name && it->name ? !*it->name || strcmp(it->name, name) == 0 : name == it->name))
            return it;
    return NULL;
}

/* A subclass in Python may run code before anything has begun to iterate. */
static bool is_own_iterator(PyObject *self)
{
    return Py_TYPE(self)->tp_iter == PyObject_SelfIter &&
           PyType_HasFeature(Py_TYPE(self), Py_TPFLAGS_IMMUTABLETYPE);
}

static bool is_being_sorted(PyObject *self, const void *Py_UNUSED(arg))
{
    return PyList_CheckExact(self) && ((PyListObject *)self)->allocated < 0;
}

/* Whether the function has its references to `argument` now. That is at `index` among its
 * arguments, of which `positional` are not named. */
static bool has_taken(const site_t *site, const struct holder *holder, PyObject *argument,
                      int index, int positional)
{
    /* Any other argument can run only a special method, such as __index__. And SciPy takes just the
     * address of a ctypes function. */
    if (holder->use == CALLS)
        return PyCallable_Check(argument) && !is_foreign_function(argument) &&
               ((index == 0 && positional) || !site->callee || !has_name(site->callee, "__") ||
                (index >= positional && has_name(site->callee, "__call__")));
    return is_own_iterator(argument) && index == (holder->use == READS_SECOND) &&
           index < positional && (holder->use != READS_SOLE || positional == 1) &&
           (holder->use != SORTS || !find_mention(site, is_being_sorted, NULL, false));
}

/* One frame. */

/* Up to 3.13, f(*items) releases `items` if it is no tuple, and leaves the slot as it was. */
static bool is_callees_tuple(const site_t *site, PyObject *self)
{
    return site->callee && census_has(site->survey->census, self) && PyTuple_CheckExact(self) &&
           PyTuple_GET_SIZE(self) && PyTuple_GET_ITEM(self, 0) == first_argument(site->callee);
}

/* A generator that only a call's operand refers to may be running because it is being closed. */
static bool may_be_closing(const site_t *site, PyObject *operand)
{
    return site->callee && site->callee->owner == FRAME_OWNED_BY_GENERATOR &&
           is_callee(site, operand) && census_references(operand) <= 1;
}

static void survey_site(const site_t *site)
{
    instruction_t instruction = interp_instruction(site->frame);
    if (instruction.does == DOES_OTHER || is_interruption(site))
        return;
    const slot_t *slots = site->frame->localsplus + instruction.top - instruction.operands;
    int count = instruction.operands, leaders = 0, leader = 0;
    PyObject *operands[count];
    for (int i = 0; i < count; i++)
        operands[i] = object_in(slots[i]);
    if (instruction.does == DOES_CALL)
        find_callable(site, operands);
    if (instruction.does == DOES_STAR_CALL && !PY_FROM(14) && !is_callees_tuple(site, operands[2]))
        operands[2] = NULL;
    for (int i = 0; i < count; i++) {
        if (instruction.does != DOES_NEXT && may_be_closing(site, owned(slots[i])))
            return;
        if (leads_to_callee(site, operands[i]))
            leader = i, leaders++;
    }
    if (!leaders)
        return;

    PyObject *callable = PY_FROM(13) || operands[0] || count == 1 ? operands[0] : operands[1];
    /* One like operator.call passes on fewer slots than it was given. */
    if (instruction.does == DOES_CALL &&
        !(callable && (takes_a_tuple(callable) || holder_for(callable))))
        take_out_loans(site, operands + 2, instruction.arguments);

    /* From 3.14 a running generator shows its own value stack. */
    if (!PY_FROM(14) || site->frame->owner == FRAME_OWNED_BY_THREAD) {
        const slot_t *base = site->frame->localsplus + code_of(site->frame)->co_nlocalsplus;
        for (const slot_t *slot = base; slot < slots; slot++)
            show(site, owned(*slot));
        for (int i = 0; i < count; i++)
            show(site, owned(slots[i]) ? operands[i] : NULL);
    }
    if (instruction.does == DOES_UNPACK && is_own_iterator(operands[0]))
        show(site, operands[0]);
    if (instruction.does == DOES_STAR_CALL && count == 4)
        show_unpacked(site, callable, operands[2], operands[3]);
    if (instruction.does != DOES_CALL || !callable)
        return;
    if (takes_a_tuple(callable))
        show_packed(site, callable, (arguments_t){slots + 2, instruction.arguments},
                    instruction.keywords);
    const struct holder *holder = holder_for(callable);
    if (!holder || leaders > 1) /* it may have finished with one of them */
        return;
    int first = (object_in(slots[0]) && object_in(slots[1]) ? 1 : 2) +
                Py_IS_TYPE(callable, &PyMethodDescr_Type);
    int positional = 2 + instruction.arguments - instruction.keywords - first;
    if (leader >= first && operands[leader] &&
        has_taken(site, holder, operands[leader], leader - first, positional))
        for (int i = 0; i < holder->references; i++)
            show(site, operands[leader]);
}

/* Whether interp_traverse leaves out the frame's value stack. */
static bool is_hidden(const interp_fiber_t *fiber, frame_t *frame, frame_t *callee)
{
    return is_in_c_call(frame, callee) && !_PyFrame_IsIncomplete(frame) &&
           (callee || frame->owner != FRAME_OWNED_BY_THREAD ||
            !interp_find_arguments(frame, &fiber->call));
}

bool interp_has_hidden_operands(const interp_fiber_t *fiber, PyObject *function)
{
    if (PY_FROM(15) && function && part_of_partial(function, "keywords"))
        return true;
    frame_t *callee = NULL;
    FOR_EACH_FRAME (frame, fiber) {
        if (is_hidden(fiber, frame, callee))
            return true;
        callee = frame;
    }
    return false;
}

void interp_survey(const interp_fiber_t *fiber, PyObject *function, const interp_survey_t *survey)
{
    site_t site = {survey, fiber, NULL, NULL, survey->low, survey->high};
    if (function)
        show_parts(&site, function);
    frame_t *next_in = NULL;
    FOR_EACH_FRAME (frame, fiber) {
        if (is_hidden(fiber, frame, next_in)) {
            site.frame = frame;
            find_bounds(&site, next_in);
            survey_site(&site);
            /* Up to 3.13 a generator that is in a call does not even show its locals. */
            if (!PY_FROM(14) && frame->owner == FRAME_OWNED_BY_GENERATOR)
                for (int i = 0; i < code_of(frame)->co_nlocalsplus; i++)
                    show(&site, owned(frame->localsplus[i]));
        }
        next_in = frame;
        if (!is_marker(frame))
            site.callee = frame;
    }
}
