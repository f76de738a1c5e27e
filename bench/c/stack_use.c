/* stack_use NAME: the bytes of stack that a function of the C library takes, at its first call and
 * at its second. The first includes the dynamic linker, if it binds lazily. */
#include "qt_stack.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static qt_t *caller;
static void *volatile block;

static void call_nothing(void)
{
}

static void call_malloc(void)
{
    block = malloc(100);
}

static void call_printf(void)
{
    printf("%d %s\n", 1, "a");
}

static void call_printf_double(void)
{
    printf("%f\n", 1e100);
}

static void call_fprintf_stderr(void)
{
    fprintf(stderr, "%d %s\n", 1, "a");
}

static void *keep(qt_t *old, void *slot, void *unused)
{
    *(qt_t **)slot = old;
    return unused;
}

static void only(void *u, void *t, qt_userf_t *function)
{
    qt_t *unused;
    (void)u, (void)t;
    ((void (*)(void))function)();
    QT_ABORT(keep, &unused, NULL, caller);
}

static size_t depth_of(void (*function)(void))
{
    qt_stack_t *stack = qt_stack_alloc(0); /* never freed, so that each is fresh */
    QT_BLOCK(keep, &caller, NULL, QT_ARGS(QT_SP(stack->base, stack->size), 0, 0, function, only));
    return qt_stack_high_water(stack);
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*function)(void);
    } cases[] = {{"nothing", call_nothing},
                 {"malloc", call_malloc},
                 {"printf", call_printf},
                 {"printf of a double", call_printf_double},
                 {"fprintf to stderr", call_fprintf_stderr}};
    for (size_t i = 0; argc == 2 && i < sizeof cases / sizeof *cases; i++) {
        if (strcmp(argv[1], cases[i].name) == 0) {
            size_t first = depth_of(cases[i].function), second = depth_of(cases[i].function);
            printf("%zu %zu\n", first, second);
            return 0;
        }
    }
    return 1;
}
