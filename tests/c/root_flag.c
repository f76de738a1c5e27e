/* For CPython 3.11: what an activation would inherit if it began on the thread state's own record.
 */
#include <Python.h>

int root_flag(void)
{
    return PyThreadState_Get()->root_cframe.use_tracing;
}
