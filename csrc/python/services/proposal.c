/* Cells and proposals. A slot of the C log is a cell's pointer, so values are compared by identity.
 * A proposal keeps alive all that its log names; otherwise an address could be used again. The
 * shared section keeps a value alive between the reading of a slot and the taking of a reference.
 */
#include "python/services/services.h"
#include "services/proposal.h"

typedef struct {
    PyObject_HEAD
    uintptr_t slot; /* a reference; never null */
} Cell;

typedef struct {
    PyObject_HEAD
    qt_proposal_t *log; /* null while it is empty */
    PyObject **kept;
    size_t kept_count, kept_room;
} Proposal;

/* Cell. */

static PyObject *cell_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    static char *names[] = {"value", NULL};
    PyObject *value = Py_None;
    if (!PyArg_ParseTupleAndKeywords(args, kwargs, "|O:Cell", names, &value))
        return NULL;
    Cell *self = (Cell *)type->tp_alloc(type, 0);
    if (self)
        self->slot = (uintptr_t)Py_NewRef(value);
    return (PyObject *)self;
}

static PyObject *cell_get(Cell *self, void *Py_UNUSED(closure))
{
    INTERP_SHARED_SECTION();
    return Py_NewRef((PyObject *)self->slot);
}

static int cell_set(Cell *self, PyObject *value, void *Py_UNUSED(closure))
{
    INTERP_SHARED_SECTION();
    if (!value) {
        PyErr_SetString(PyExc_AttributeError, "a cell's value cannot be deleted");
        return -1;
    }
    PyObject *before = (PyObject *)qt_proposal_exchange(&self->slot, (uintptr_t)Py_NewRef(value));
    Py_DECREF(before);
    return 0;
}

static int cell_traverse(Cell *self, visitproc visit, void *arg)
{
    Py_VISIT((PyObject *)self->slot);
    return 0;
}

static int cell_clear(Cell *self)
{
    return cell_set(self, Py_None, NULL);
}

static void cell_dealloc(Cell *self)
{
    PyObject_GC_UnTrack(self);
    Py_TRASHCAN_BEGIN(self, cell_dealloc);
    Py_DECREF((PyObject *)self->slot);
    Py_TYPE(self)->tp_free(self);
    Py_TRASHCAN_END;
}

static PyGetSetDef cell_getset[] = {
    {"value", (getter)cell_get, (setter)cell_set, PyDoc_STR("As it is outside any proposal."),
     NULL},
    {0},
};

static PyMethodDef cell_methods[] = {
    {"__class_getitem__", Py_GenericAlias, METH_O | METH_CLASS, NULL},
    {0},
};

PyTypeObject Cell_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt.services.Cell",
    .tp_doc = PyDoc_STR("Cell(value=None)\n--\n\nA place that proposals can read and write."),
    .tp_basicsize = sizeof(Cell),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .tp_new = cell_new,
    .tp_dealloc = (destructor)cell_dealloc,
    .tp_traverse = (traverseproc)cell_traverse,
    .tp_clear = (inquiry)cell_clear,
    .tp_getset = cell_getset,
    .tp_methods = cell_methods,
};

/* Proposal. */

static PyObject *proposal_new(PyTypeObject *type, PyObject *args, PyObject *kwargs)
{
    static char *names[] = {NULL};
    return PyArg_ParseTupleAndKeywords(args, kwargs, ":Proposal", names) ? type->tp_alloc(type, 0)
                                                                         : NULL;
}

/* Makes the proposal as new before any finalizer can see it. */
static void finish(Proposal *self, bool committed)
{
    qt_proposal_t *log = self->log;
    PyObject **kept = self->kept;
    size_t count = self->kept_count, written = committed && log ? log->count : 0;
    self->log = NULL;
    self->kept = NULL;
    self->kept_count = self->kept_room = 0;
    for (size_t i = 0; i < written; i++)
        if (log->entries[i].written)
            Py_INCREF((PyObject *)*log->entries[i].slot);
    for (size_t i = 0; i < written; i++)
        if (log->entries[i].written)
            Py_DECREF((PyObject *)log->entries[i].value);
    qt_proposal_free(log);
    while (count--)
        Py_DECREF(kept[count]);
    PyMem_Free(kept);
}

/* The cell's slot, with room made to keep the cell and a value. */
static uintptr_t *prepare(Proposal *self, PyObject *cell)
{
    if (!Py_IS_TYPE(cell, &Cell_Type)) {
        PyErr_Format(PyExc_TypeError, "expected a Cell, not %.100s", Py_TYPE(cell)->tp_name);
        return NULL;
    }
    if (self->kept_count == self->kept_room) {
        size_t room = 2 * self->kept_room + 8;
        PyObject **kept = PyMem_Realloc(self->kept, room * sizeof *kept);
        if (kept) {
            self->kept = kept;
            self->kept_room = room;
        }
    }
    if (self->kept_count == self->kept_room || (!self->log && !(self->log = qt_proposal_new()))) {
        PyErr_NoMemory();
        return NULL;
    }
    return &((Cell *)cell)->slot;
}

static void keep(Proposal *self, PyObject *cell, PyObject *value)
{
    self->kept[self->kept_count++] = Py_NewRef(cell);
    self->kept[self->kept_count++] = Py_NewRef(value);
}

static PyObject *raise_failure(int error)
{
    if (error != EAGAIN)
        return raise_errno(error);
    return PyErr_Format(Conflict, "a cell that this proposal has read has changed; start again");
}

static PyObject *proposal_read(Proposal *self, PyObject *cell)
{
    INTERP_SHARED_SECTION();
    uintptr_t *slot = prepare(self, cell), value;
    if (!slot)
        return NULL;
    size_t known = self->log->count;
    int error = qt_proposal_read(self->log, slot, &value);
    if (error)
        return raise_failure(error);
    if (self->log->count != known)
        keep(self, cell, (PyObject *)value);
    return Py_NewRef((PyObject *)value);
}

static PyObject *proposal_write(Proposal *self, PyObject *args)
{
    INTERP_SHARED_SECTION();
    PyObject *cell, *value;
    uintptr_t *slot;
    if (!PyArg_UnpackTuple(args, "write", 2, 2, &cell, &value) || !(slot = prepare(self, cell)))
        return NULL;
    int error = qt_proposal_write(self->log, slot, (uintptr_t)value);
    if (error)
        return raise_failure(error);
    keep(self, cell, value);
    Py_RETURN_NONE;
}

static PyObject *proposal_commit(Proposal *self, PyObject *Py_UNUSED(unused))
{
    INTERP_SHARED_SECTION();
    int error = self->log ? qt_proposal_apply_(self->log) : 0;
    finish(self, !error);
    return error == ENOMEM ? PyErr_NoMemory() : PyBool_FromLong(!error);
}

static int proposal_clear(Proposal *self)
{
    finish(self, false);
    return 0;
}

static PyObject *clear_method(Proposal *self, PyObject *Py_UNUSED(unused))
{
    INTERP_SHARED_SECTION();
    finish(self, false);
    Py_RETURN_NONE;
}

static PyObject *get_conflicted(Proposal *self, void *Py_UNUSED(closure))
{
    INTERP_SHARED_SECTION();
    return PyBool_FromLong(self->log && self->log->error == EAGAIN);
}

static int proposal_traverse(Proposal *self, visitproc visit, void *arg)
{
    for (size_t i = 0; i < self->kept_count; i++)
        Py_VISIT(self->kept[i]);
    return 0;
}

static void proposal_dealloc(Proposal *self)
{
    PyObject_GC_UnTrack(self);
    Py_TRASHCAN_BEGIN(self, proposal_dealloc);
    finish(self, false);
    Py_TYPE(self)->tp_free(self);
    Py_TRASHCAN_END;
}

static PyMethodDef proposal_methods[] = {
    {"read", METHOD(proposal_read), METH_O,
     PyDoc_STR("read($self, cell, /)\n--\n\nThe cell's value, as this proposal sees it.")},
    {"write", METHOD(proposal_write), METH_VARARGS,
     PyDoc_STR("write($self, cell, value, /)\n--\n\nPropose a new value for the cell.")},
    {"commit", METHOD(proposal_commit), METH_NOARGS,
     PyDoc_STR("commit($self, /)\n--\n\nCarry out the writes, or none and return False if a cell "
               "that was read has changed.\nEither way the proposal is then as new.")},
    {"clear", METHOD(clear_method), METH_NOARGS,
     PyDoc_STR("clear($self, /)\n--\n\nForget all reads and writes.")},
    {0},
};

static PyGetSetDef proposal_getset[] = {
    {"_conflicted", (getter)get_conflicted, NULL, NULL, NULL},
    {0},
};

PyTypeObject Proposal_Type = {
    .ob_base = TYPE_HEAD,
    .tp_name = "qt.services.Proposal",
    .tp_doc =
        PyDoc_STR("Proposal()\n--\n\nWrites to cells that take effect together or not at all."),
    .tp_basicsize = sizeof(Proposal),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .tp_new = proposal_new,
    .tp_dealloc = (destructor)proposal_dealloc,
    .tp_traverse = (traverseproc)proposal_traverse,
    .tp_clear = (inquiry)proposal_clear,
    .tp_methods = proposal_methods,
    .tp_getset = proposal_getset,
};
