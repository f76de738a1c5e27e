/* Telling whether a read or a write would block. Most would not, and those must run no Python code:
 * a signal handler that printed there would find the file's buffer in use.
 *
 * Each if_ function takes first what to call if it would, and then a replacement's arguments. */
#include "python/patch/patch.h"

#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>

#ifndef RWF_NOWAIT
#define RWF_NOWAIT 8
#endif

/* -1 for anything that the original will refuse. */
static int descriptor_in(PyObject *const *args, Py_ssize_t nargs)
{
    int fd = nargs > 2 ? PyObject_AsFileDescriptor(args[2]) : -1;
    PyErr_Clear();
    return fd;
}

static bool is_ready(int fd, short events)
{
    return fd < 0 || poll(&(struct pollfd){fd, events, 0}, 1, 0) > 0;
}

static bool can_block(int fd, int wrong_mode)
{
    struct stat status;
    if (fd < 0 || fstat(fd, &status) < 0 || S_ISREG(status.st_mode) || S_ISBLK(status.st_mode) ||
        S_ISDIR(status.st_mode))
        return false;
    int flags = fcntl(fd, F_GETFL);
    return !(flags & O_NONBLOCK) && (flags & O_ACCMODE) != wrong_mode;
}

static PyObject *call_one(bool would_block, PyObject *const *args, Py_ssize_t nargs,
                          PyObject *kwnames)
{
    return would_block ? call_first(args, nargs, kwnames)
                       : call_first(args + 1, nargs - 1, kwnames);
}

static REPLACEMENT(if_read_blocks)
{
    int fd = descriptor_in(args, nargs);
    return call_one(!is_ready(fd, POLLIN) && can_block(fd, O_WRONLY), args, nargs, kwnames);
}

/* For a read that may go on to the end. */
static REPLACEMENT(if_reads_can_block)
{
    return call_one(can_block(descriptor_in(args, nargs), O_WRONLY), args, nargs, kwnames);
}

/* A pipe that is ready has room for PIPE_BUF. */
static REPLACEMENT(if_write_blocks)
{
    int fd = descriptor_in(args, nargs);
    Py_buffer data;
    bool is_small = true;
    if (nargs == 4 && PyObject_GetBuffer(args[3], &data, PyBUF_SIMPLE) == 0) {
        is_small = data.len <= PIPE_BUF;
        PyBuffer_Release(&data);
    }
    PyErr_Clear();
    return call_one(!(is_small && is_ready(fd, POLLOUT)) && can_block(fd, O_RDONLY), args, nargs,
                    kwnames);
}

/* os.pwritev with RWF_NOWAIT, which a CPython built for an old glibc lacks, as conda's does. */
static PyObject *write_nowait(PyObject *Py_UNUSED(module), PyObject *args)
{
    int fd;
    Py_buffer data;
    if (!PyArg_ParseTuple(args, "iy*", &fd, &data))
        return NULL;
    struct iovec all = {data.buf, (size_t)data.len};
    long written = syscall(SYS_pwritev2, (long)fd, &all, 1L, -1L, -1L, (long)RWF_NOWAIT);
    PyObject *result = written < 0 ? PyErr_SetFromErrno(PyExc_OSError) : PyLong_FromLong(written);
    PyBuffer_Release(&data);
    return result;
}

PyMethodDef file_functions[] = {
    {"write_nowait", write_nowait, METH_VARARGS, NULL},
    {"if_read_blocks", METHOD(if_read_blocks), KEYWORDS, NULL},
    {"if_reads_can_block", METHOD(if_reads_can_block), KEYWORDS, NULL},
    {"if_write_blocks", METHOD(if_write_blocks), KEYWORDS, NULL},
    {0},
};
