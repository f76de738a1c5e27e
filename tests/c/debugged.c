/* Parks threads in every way, for gdb to look at. */
#include "check.h"
#include "qt_stack.h"

static qt_t *main_sp, *named_sp, *nameless_sp, *new_sp;
static volatile int sink;

NOINLINE void checkpoint(void)
{
    sink++;
}

NOINLINE void *in_helper(qt_t *old, void *slot, void *value)
{
    save_sp(old, slot, value);
    sink++;
    return value;
}

static NOINLINE void wait_inline(int token)
{
    volatile int secret = token;
    QT_BLOCKI(save_sp, &named_sp, NULL, main_sp);
    checkpoint();
    sink = secret;
}

static NOINLINE void wait_by_call(void)
{
    qt_block(save_sp, &nameless_sp, NULL, main_sp);
    sink++;
}

static void run(void *u, void *t, qt_userf_t *userf)
{
    (void)t, (void)userf;
    if (u)
        wait_inline(4711);
    else
        wait_by_call();
    QT_ABORT(save_sp, NULL, NULL, main_sp);
}

int main(int argc, char **argv)
{
    qt_stack_t *named = qt_stack_alloc(STACK_SIZE), *nameless = qt_stack_alloc(STACK_SIZE);
    qt_stack_t *unstarted = qt_stack_alloc(STACK_SIZE);
    CHECK(qt_stack_alloc(STACK_SIZE)); /* with no thread */
    named->name = "reader";
    named->saved_sp = &named_sp;
    unstarted->name = "unstarted";
    new_sp = QT_ARGS(qt_stack_sp(unstarted), 0, 0, 0, run);
    QT_BLOCK(save_sp, &main_sp, NULL, QT_ARGS(qt_stack_sp(named), 1, 0, 0, run));
    QT_BLOCK(save_sp, &main_sp, NULL, QT_ARGS(qt_stack_sp(nameless), 0, 0, 0, run));
    checkpoint();
    if (argc > 1 && argv[1])
        abort();
    QT_BLOCK(in_helper, &main_sp, NULL, named_sp);
    puts("finished");
    return 0;
}
