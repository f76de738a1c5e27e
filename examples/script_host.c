/* A C program that embeds CPython and runs one script per fiber, in turns.
 *
 *     cc examples/script_host.c -o script_host $(python3-config --includes --ldflags --embed) \
 *         -I"$(python3 -c 'import qt; print(qt.get_include())')"
 *     ./script_host first.py second.py
 *
 * Each script has its own globals, and gives up its turn by calling pause(), at any depth. One that
 * fails does not stop the others. The embedded interpreter must be able to import qt. */
#include <qt_python.h>

static const qt_python_api_t *qt;

static PyObject *pause_script(PyObject *host, PyObject *Py_UNUSED(unused))
{
    return qt->switch_to(host, NULL);
}

/* The body of a fiber. */
static PyObject *run_script(PyObject *globals, PyObject *Py_UNUSED(unused))
{
    PyObject *name = PyDict_GetItemString(globals, "__file__");
    PyObject *path = PyUnicode_EncodeFSDefault(name);
    if (!path)
        return NULL;
    FILE *file = fopen(PyBytes_AS_STRING(path), "rb");
    PyObject *result =
        file ? PyRun_FileEx(file, PyBytes_AS_STRING(path), Py_file_input, globals, globals, 1)
             : PyErr_SetFromErrnoWithFilenameObject(PyExc_OSError, name);
    Py_DECREF(path);
    return result;
}

static PyObject *new_script(const char *path)
{
    static PyMethodDef pause_def = {"pause", pause_script, METH_NOARGS, NULL};
    static PyMethodDef run_def = {"run_script", run_script, METH_NOARGS, NULL};
    PyObject *host = qt->current();
    PyObject *pause = host ? PyCFunction_New(&pause_def, host) : NULL;
    PyObject *globals = pause ? Py_BuildValue("{sssNsO}", "__name__", "__main__", "__file__",
                                              PyUnicode_DecodeFSDefault(path), "pause", pause)
                              : NULL;
    PyObject *body = globals ? PyCFunction_New(&run_def, globals) : NULL;
    PyObject *fiber = body ? qt->create(body, 0) : NULL;
    Py_XDECREF(body);
    Py_XDECREF(globals);
    Py_XDECREF(pause);
    Py_XDECREF(host);
    return fiber;
}

/* Reports the exception that ended a script. Returns whether it was a failure. */
static int report(void)
{
    PyObject *type, *value, *traceback;
    PyErr_Fetch(&type, &value, &traceback);
    PyErr_NormalizeException(&type, &value, &traceback);
    int failed = 1;
    if (PyErr_GivenExceptionMatches(type, PyExc_SystemExit)) { /* ends the script, not the host */
        PyObject *code = PyObject_GetAttrString(value, "code");
        failed = !code || PyObject_IsTrue(code) != 0;
        Py_XDECREF(code);
        PyErr_Clear();
    }
    if (failed)
        PyErr_Display(type, value, traceback);
    Py_XDECREF(traceback);
    Py_XDECREF(value);
    Py_XDECREF(type);
    return failed;
}

/* Returns whether any script failed. */
static int take_turns(PyObject **scripts, int count)
{
    int failed = 0;
    for (int left = count, i = 0; left > 0; i = (i + 1) % count) {
        if (!scripts[i])
            continue;
        PyObject *result = qt->switch_to(scripts[i], NULL);
        failed |= !result && report();
        Py_XDECREF(result);
        if (qt->state(scripts[i]) == QT_FIBER_DEAD) {
            Py_CLEAR(scripts[i]);
            left--;
        }
    }
    return failed;
}

int main(int argc, char **argv)
{
    if (argc < 2) {
        fprintf(stderr, "usage: %s SCRIPT...\n", argv[0]);
        return 2;
    }
    Py_Initialize();
    PyObject *scripts[argc - 1];
    int count = 0;
    if ((qt = qt_python_import()))
        while (count < argc - 1 && (scripts[count] = new_script(argv[count + 1])))
            count++;
    int failed = PyErr_Occurred() ? report() : take_turns(scripts, count);
    return Py_FinalizeEx() < 0 || failed;
}
