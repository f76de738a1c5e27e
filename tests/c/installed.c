/* Uses each layer through the installed headers and library alone. */
#include <qt_guard.h>
#include <qt_stack.h>
#include <qt_threads.h>

static qt_t *main_sp;

static void *save(qt_t *old, void *unused0, void *unused1)
{
    (void)unused0, (void)unused1;
    main_sp = old;
    return NULL;
}

static void only(void *text, void *unused, qt_userf_t *userf)
{
    (void)unused;
    userf(text);
    QT_ABORT(save, NULL, NULL, main_sp);
}

static void *say(void *text)
{
    puts(text);
    return NULL;
}

int main(void)
{
    qt_stack_t *stack = qt_stack_alloc(0);
    if (!stack)
        return 1;
    QT_BLOCK(save, NULL, NULL, QT_ARGS(qt_stack_sp(stack), "switched", NULL, say, only));
    qt_stack_free(stack);
    return qt_threads_run(say, "threaded", NULL);
}
