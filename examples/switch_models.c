/* Four ways to yield, each built on QT_BLOCK. Usage: switch_models [PROCESSORS]
 *
 * Several OS threads, the processors, share one ready queue. So a thread that yields must not be
 * taken from the queue while it is still on its stack, and each model prevents that differently. */
#include <pthread.h>
#include <qt_stack.h>
#include <stdio.h>
#include <stdlib.h>

enum { THREADS = 8, YIELDS = 10000, MAX_PROCESSORS = 8 };

typedef struct thread thread_t;

typedef struct {
    qt_t *sp;            /* of its scheduler thread, which is the OS thread's own stack */
    thread_t *yielded;   /* for the scheduler thread to put back */
    qt_stack_t *scratch; /* for the stateless scheduler */
    long saves;          /* contexts saved */
} processor_t;

struct thread {
    qt_t *sp;
    processor_t *processor; /* set by whoever resumes it */
    thread_t *next;
    long turns;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static thread_t *first, **last = &first;
static void (*yield)(thread_t *self);

/* The ready queue. */

static void put_locked(thread_t *thread)
{
    thread->next = NULL;
    *last = thread;
    last = &thread->next;
}

static thread_t *take_locked(processor_t *processor)
{
    thread_t *thread = first;
    if (!thread)
        return NULL;
    if (!(first = thread->next))
        last = &first;
    thread->processor = processor;
    return thread;
}

static void put(thread_t *thread)
{
    pthread_mutex_lock(&lock);
    put_locked(thread);
    pthread_mutex_unlock(&lock);
}

static thread_t *take(processor_t *processor)
{
    pthread_mutex_lock(&lock);
    thread_t *thread = take_locked(processor);
    pthread_mutex_unlock(&lock);
    return thread;
}

static void *save(qt_t *old, void *where, void *processor)
{
    *(qt_t **)where = old;
    ((processor_t *)processor)->saves++;
    return NULL;
}

static void *nothing(qt_t *old, void *a0, void *a1)
{
    (void)old, (void)a0, (void)a1;
    return NULL;
}

/* Scheduler thread: a third thread does the queueing, at the price of a second switch. Under the
 * other models this loop only takes over when a thread ends. */

static void *scheduler_thread(void *argument)
{
    processor_t *self = argument;
    for (thread_t *next; (next = take(self)); self->yielded = NULL) {
        QT_BLOCK(save, &self->sp, self, next->sp);
        if (self->yielded)
            put(self->yielded);
    }
    return NULL;
}

static void yield_to_scheduler_thread(thread_t *self)
{
    self->processor->yielded = self;
    QT_BLOCK(save, &self->sp, self->processor, self->processor->sp);
}

/* Preswitch: choose the successor first, and do the queueing on its stack. */

static void *save_and_put(qt_t *old, void *thread, void *processor)
{
    save(old, &((thread_t *)thread)->sp, processor);
    put(thread);
    return NULL;
}

static void yield_by_preswitch(thread_t *self)
{
    thread_t *next = take(self->processor);
    if (next)
        QT_BLOCK(save_and_put, self, self->processor, next->sp);
}

/* Locking: join the queue at once, and hold its lock until off the stack. */

static void *save_and_unlock(qt_t *old, void *where, void *processor)
{
    save(old, where, processor);
    pthread_mutex_unlock(&lock);
    return NULL;
}

static void yield_by_locking(thread_t *self)
{
    pthread_mutex_lock(&lock);
    put_locked(self);
    thread_t *next = take_locked(self->processor);
    if (next == self)
        pthread_mutex_unlock(&lock);
    else
        QT_BLOCK(save_and_unlock, &self->sp, self->processor, next->sp);
}

/* Stateless scheduler: a function on a borrowed stack. It starts afresh each time and ends in
 * QT_ABORT, so it has no context to save. */

static void schedule(void *processor, void *t, qt_userf_t *userf)
{
    (void)t, (void)userf;
    thread_t *next = take(processor);
    QT_ABORT(nothing, NULL, NULL, next ? next->sp : ((processor_t *)processor)->sp);
}

static void yield_to_stateless_scheduler(thread_t *self)
{
    processor_t *processor = self->processor;
    qt_t *sp = QT_ARGS(qt_stack_sp(processor->scratch), processor, NULL, NULL, schedule);
    QT_BLOCK(save_and_put, self, processor, sp);
}

/* The same work under each model. */

static void work(void *thread, void *t, qt_userf_t *userf)
{
    (void)t, (void)userf;
    thread_t *self = thread;
    for (int i = 0; i < YIELDS; i++) {
        self->turns++;
        yield(self);
    }
    QT_ABORT(nothing, NULL, NULL, self->processor->sp);
}

static void require(int succeeded, const char *what)
{
    if (!succeeded) {
        fprintf(stderr, "switch_models: %s\n", what);
        exit(1);
    }
}

static void run(const char *name, void (*model)(thread_t *), int count)
{
    thread_t threads[THREADS] = {0};
    qt_stack_t *stacks[THREADS];
    processor_t processors[MAX_PROCESSORS] = {0};
    pthread_t os_threads[MAX_PROCESSORS];
    long turns = 0, saves = 0;

    yield = model;
    for (int i = 0; i < THREADS; i++) {
        require(!!(stacks[i] = qt_stack_alloc(0)), "no memory for a stack");
        threads[i].sp = QT_ARGS(qt_stack_sp(stacks[i]), &threads[i], NULL, NULL, work);
        put(&threads[i]);
    }
    for (int i = 0; i < count; i++) {
        require(!!(processors[i].scratch = qt_stack_alloc(0)), "no memory for a stack");
        require(!pthread_create(&os_threads[i], NULL, scheduler_thread, &processors[i]),
                "cannot start an OS thread");
    }
    for (int i = 0; i < count; i++) {
        pthread_join(os_threads[i], NULL);
        qt_stack_free(processors[i].scratch);
        saves += processors[i].saves;
    }
    for (int i = 0; i < THREADS; i++) {
        turns += threads[i].turns;
        qt_stack_free(stacks[i]);
    }
    printf("%s: %ld yields, %.1f contexts saved for each\n", name, turns, (double)saves / turns);
}

int main(int argc, char **argv)
{
    int count = argc > 1 ? atoi(argv[1]) : 2;
    require(count >= 1 && count <= MAX_PROCESSORS, "PROCESSORS must be from 1 to 8");
    run("scheduler thread", yield_to_scheduler_thread, count);
    run("preswitch", yield_by_preswitch, count);
    run("locking", yield_by_locking, count);
    run("stateless scheduler", yield_to_stateless_scheduler, count);
    return 0;
}
