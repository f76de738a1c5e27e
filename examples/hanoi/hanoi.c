/* A C extension that yields from inside its own recursion.
 *
 *     pip install --no-build-isolation examples/hanoi
 *     python -c 'import hanoi; print(*hanoi.moves(3))'
 *
 * The solver is the textbook one. It runs on a fiber, and parks there each time that it has a move,
 * so the caller gets an iterator and nobody writes an explicit stack. */
#include <qt_python.h>

static const qt_python_api_t *qt;

/* Parks the solver. If the iterator is dropped meanwhile, this fails with FiberExit. */
static int yield_move(int disk, char from, char to)
{
    PyObject *move = Py_BuildValue("(iCC)", disk, from, to);
    PyObject *reply = move ? qt->switch_to_parent(move) : NULL;
    Py_XDECREF(move);
    Py_XDECREF(reply);
    return reply ? 0 : -1;
}

static int solve(int disks, char from, char to, char spare)
{
    if (disks == 0)
        return 0;
    if (solve(disks - 1, from, spare, to) < 0 || yield_move(disks, from, to) < 0)
        return -1;
    return solve(disks - 1, spare, to, from);
}

static PyObject *solver(PyObject *disks, PyObject *Py_UNUSED(unused))
{
    return solve((int)PyLong_AsLong(disks), 'A', 'C', 'B') < 0 ? NULL : Py_NewRef(Py_None);
}

/* Whoever asks for a move becomes the parent, and so gets it. The end is None. */
static PyObject *next_move(PyObject *fiber, PyObject *Py_UNUSED(unused))
{
    PyObject *asker = qt->current();
    int status = asker ? qt->set_parent(fiber, asker) : -1;
    Py_XDECREF(asker);
    return status < 0 ? NULL : qt->switch_to(fiber, NULL);
}

static PyObject *moves(PyObject *Py_UNUSED(module), PyObject *disks)
{
    static PyMethodDef solver_def = {"solver", solver, METH_NOARGS, NULL};
    static PyMethodDef next_def = {"next_move", next_move, METH_NOARGS, NULL};
    long count = PyLong_Check(disks) ? PyLong_AsLong(disks) : -1;
    if (count < 0 || count > 1000)
        return PyErr_Format(PyExc_ValueError, "disks must be a number from 0 to 1000");

    PyObject *body = PyCFunction_New(&solver_def, disks);
    PyObject *fiber = body ? qt->create(body, 0) : NULL;
    PyObject *next = fiber ? PyCFunction_New(&next_def, fiber) : NULL;
    PyObject *iterator = next ? PyCallIter_New(next, Py_None) : NULL;
    Py_XDECREF(next);
    Py_XDECREF(fiber);
    Py_XDECREF(body);
    return iterator;
}

static PyMethodDef functions[] = {
    {"moves", moves, METH_O, "moves(disks) yields (disk, from, to) for the Tower of Hanoi."},
    {0},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "hanoi", .m_methods = functions};

PyMODINIT_FUNC PyInit_hanoi(void)
{
    qt = qt_python_import();
    PyObject *module = qt ? PyModule_Create(&definition) : NULL;
#ifdef Py_GIL_DISABLED
    if (module)
        PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
    return module;
}
