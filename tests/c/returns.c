/* An `only`, or with an argument a `cleanup`, that returns. The process must abort. */
#include "check.h"

static storage_t storage;

static void only(void *u, void *t, qt_userf_t *userf)
{
    (void)u, (void)t, (void)userf;
}

static void *userf(int unused, ...)
{
    (void)unused;
    return NULL;
}

static void cleanup(void *t, void *result)
{
    (void)t, (void)result;
}

int main(int argc, char **argv)
{
    qt_t *sp = empty_sp(&storage);
    (void)argv;
    sp = argc > 1 ? qt_vargs_array(sp, 0, NULL, NULL, NULL, userf, cleanup)
                  : QT_ARGS(sp, 0, 0, 0, only);
    QT_BLOCKI(save_sp, NULL, NULL, sp);
    return 0;
}
