/* Waiting for an object that has no queue of ours. Its waiters are in a table, by its address. */
#include "python/patch/patch.h"

enum { BUCKETS = 1 << 14, WEIGHT_PER_TURN = 2048 };

#define FIRST_POLL (QT_MILLISECOND / 10)
#define LONGEST_POLL (20 * QT_MILLISECOND)

typedef struct {
    qt_waitq_t queue;         /* a waiter's `value` is its object, and `want` has its flags */
    _Atomic uint32_t waiting; /* those that are in the queue, or about to be */
    _Atomic uint32_t unparks;
    seat_t *seats; /* under the queue's lock */
} bucket_t;

struct seat {
    seat_t *next;
    PyObject *object;
    Thread *thread;
    uint32_t epoch; /* one of an earlier epoch was left behind in a fork */
};

enum { WOKEN_IN_VAIN = 1 << 10 };

static bucket_t buckets[BUCKETS];

static bucket_t *bucket_of(const PyObject *object)
{
    return &buckets[((uintptr_t)object >> 4) * 0x9e3779b97f4a7c15u >> 50];
}

/* Unlocks the bucket. Returns the waiter's flags, or 0 if there was none. */
static unsigned wake_one(bucket_t *bucket, PyObject *object)
{
    qt_task_t *task = NULL;
    qt_link_t *waiters = &bucket->queue.waiters;
    for (qt_link_t *link = waiters->next, *next; !task && link != waiters; link = next) {
        qt_waiter_t *waiter = qt_waiter_of(link);
        next = link->next;
        if (waiter->value != object)
            continue;
        qt_delist(waiter);
        task = qt_claim(waiter->task) ? waiter->task : NULL;
    }
    qt_waitq_unlock(&bucket->queue);
    if (!task)
        return 0;
    unsigned flags = task->waiter.want;
    if (flags & PARK_IDLY) /* or the run could end before it has had its turn */
        thread_set_daemon(thread_of(task), false);
    qt_wake_(task, 0);
    return flags;
}

/* Unlocks the bucket. */
static int wait_in(bucket_t *bucket, PyObject *object, Thread *self, qt_time_t deadline,
                   unsigned flags)
{
    self->awaited = object;
    self->task.waiter.value = object;
    self->task.waiter.want = flags;
    if (flags & PARK_IDLY)
        thread_set_daemon(self, true);
    int outcome = qt_wait_in(&self->task, &bucket->queue, &bucket->queue.waiters,
                             flags & QT_SHIELDED, "acquire", deadline);
    if (flags & PARK_IDLY && outcome != ECANCELED)
        thread_set_daemon(self, false);
    return qt_restarts(&self->task, outcome) ? 0 : outcome;
}

bool unpark(PyObject *object)
{
    bucket_t *bucket = bucket_of(object);
    if (!INTERP_HAS_GIL) /* either we see the waiter, or its attempt sees what we have done */
        atomic_thread_fence(memory_order_seq_cst);
    if (likely(!QT_PEEK(bucket->waiting)))
        return false;
    qt_waitq_lock(&bucket->queue);
    atomic_fetch_add(&bucket->unparks, 1);
    return wake_one(bucket, object) & WOKEN_IN_VAIN;
}

PyObject *park_until(PyObject *object, PyObject *(*attempt)(void *arg), void *arg, PyObject *busy,
                     qt_time_t deadline, unsigned flags)
{
    bucket_t *bucket = bucket_of(object);
    PyObject *result;
    qt_time_t poll = FIRST_POLL;
    Wait wait = {.self = thread_current()};
    flags &= wait.self && wait.self->daemon ? ~(unsigned)PARK_IDLY : ~0u;
    atomic_fetch_add(&bucket->waiting, 1);
    for (int outcome = 0;; poll = Py_MIN(2 * poll, LONGEST_POLL)) {
        uint32_t unparks = atomic_load(&bucket->unparks);
        if ((result = attempt(arg)) != busy) {
            /* The cancellation stays due. To raise it now would waste the release that we got. */
            if (outcome == ECANCELED && wait.self->interrupts)
                qt_cancel_(wait.task);
            break;
        }
        int status = outcome ? wait_end(&wait, outcome) : 1;
        if (status > 0 && flags & PARK_SHIELDED)
            wait = (Wait){wait.self, &wait.self->task, deadline, false};
        else if (status > 0)
            status = wait_begin(&wait, deadline, object) < 0 ? -1 : 1;
        if (status == 0)
            break;
        Py_CLEAR(result);
        if (status < 0)
            break;

        qt_time_t until =
            flags & PARK_POLLING ? Py_MIN(wait.deadline, qt_time_after(poll)) : wait.deadline;
        qt_waitq_lock(&bucket->queue);
        if (unparks != QT_PEEK(bucket->unparks)) {
            qt_waitq_unlock(&bucket->queue);
            continue;
        }
        if ((outcome = wait_in(bucket, object, wait.self, until, flags)) == ETIMEDOUT &&
            until != wait.deadline)
            outcome = 0;
        flags |= WOKEN_IN_VAIN;
    }
    atomic_fetch_sub(&bucket->waiting, 1);
    return result;
}

/* Seats. */

static Thread *occupant(const bucket_t *bucket, const PyObject *object)
{
    for (const seat_t *seat = bucket->seats; seat; seat = seat->next)
        if (seat->object == object && seat->epoch == qt_epoch_)
            return seat->thread;
    return NULL;
}

static PyObject *try_to_sit(void *arg)
{
    seat_t *seat = arg;
    bucket_t *bucket = bucket_of(seat->object);
    qt_waitq_lock(&bucket->queue);
    Thread *thread = occupant(bucket, seat->object);
    if (!thread) {
        seat->epoch = qt_epoch_;
        seat->next = bucket->seats;
        bucket->seats = seat;
    }
    qt_waitq_unlock(&bucket->queue);
    return Py_NewRef(!thread ? Py_True : thread == seat->thread ? Py_None : Py_False);
}

int occupy(PyObject *object, seat_t **seat)
{
    if (!(*seat = PyMem_Malloc(sizeof **seat)))
        return PyErr_NoMemory(), -1;
    **seat = (seat_t){.object = object, .thread = thread_current()};
    PyObject *result = try_to_sit(*seat);
    if (unlikely(result == Py_False))
        Py_SETREF(result, park_until(object, try_to_sit, *seat, Py_False, QT_FOREVER, 0));
    if (result != Py_True) {
        PyMem_Free(*seat);
        *seat = NULL;
    }
    Py_XDECREF(result);
    return result ? 0 : -1;
}

void vacate(seat_t *seat)
{
    if (!seat)
        return;
    bucket_t *bucket = bucket_of(seat->object);
    qt_waitq_lock(&bucket->queue);
    seat_t **link = &bucket->seats;
    while (*link != seat)
        link = &(*link)->next;
    *link = seat->next;
    qt_waitq_unlock(&bucket->queue);
    bool is_starving = unpark(seat->object);
    PyMem_Free(seat);
    if (is_starving && !PyErr_Occurred() && patch_caller())
        thread_yield(patch_caller());
}

void patch_fidget(unsigned weight)
{
    static _Thread_local unsigned total;
    if (likely((total += weight) < WEIGHT_PER_TURN))
        return;
    total = 0;
    if (patch_caller())
        thread_yield(patch_caller());
}

/* For Python. */

static PyObject *call_attempt(void *attempt)
{
    return PyObject_CallNoArgs(attempt);
}

/* By position: the object, the attempt, `busy`, the timeout, and whether the caller is idle. */
static PyObject *park(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *object, *attempt, *busy, *timeout;
    int idly;
    qt_time_t deadline;
    if (!PyArg_ParseTuple(args, "OOOOp", &object, &attempt, &busy, &timeout, &idly) ||
        deadline_from(timeout, &deadline) < 0)
        return NULL;
    if (!patch_caller())
        return PyErr_Format(PyExc_RuntimeError, "only a thread of a run can wait here");
    return park_until(object, call_attempt, attempt, busy, deadline, idly ? PARK_IDLY : 0);
}

static REPLACEMENT(then_unpark)
{
    PyObject *result = call_first(args, nargs, kwnames);
    if (result && nargs > 1)
        unpark(args[1]);
    return result;
}

static PyObject *fidget(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(unused))
{
    patch_fidget(FIDGET_OFTEN);
    Py_RETURN_NONE;
}

PyMethodDef parking_functions[] = {
    {"park", park, METH_VARARGS, NULL},
    {"then_unpark", METHOD(then_unpark), KEYWORDS, NULL},
    {"fidget", fidget, METH_NOARGS, NULL},
    {0},
};
