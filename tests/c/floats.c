/* Floating point on a fresh stack, and the control state that QT_BLOCK keeps. */
#include "check.h"

#include <fenv.h>
#include <string.h>

static storage_t storage;
static qt_t *main_sp, *thread_sp;

/* Looks at real arithmetic too: on x86-64, fegetround reads only the x87's control word. */
static NOINLINE void check_rounding(int mode)
{
    CHECK(fegetround() == mode);
#ifndef QT_VALGRIND /* whose arithmetic always rounds to nearest */
    volatile double one = 1, tiny = 1e-30;
    CHECK((one + tiny > one) == (mode == FE_UPWARD));
    CHECK((one - tiny < one) == (mode == FE_DOWNWARD));
#endif
}

static void run(void *u, void *t, qt_userf_t *userf)
{
    char text[32];
    (void)u, (void)t, (void)userf;
    snprintf(text, sizeof text, "%.2f %.1Lf", 1.25, 2.5L);
    CHECK(strcmp(text, "1.25 2.5") == 0);

    fesetround(FE_UPWARD);
    QT_BLOCK(save_sp, &thread_sp, NULL, main_sp);
    check_rounding(FE_UPWARD);
    qt_block(save_sp, &thread_sp, NULL, main_sp);
    check_rounding(FE_UPWARD);
    QT_ABORT(save_sp, NULL, NULL, main_sp);
}

int main(void)
{
    QT_BLOCK(save_sp, &main_sp, NULL, QT_ARGS(empty_sp(&storage), 0, 0, 0, run));
    check_rounding(FE_TONEAREST);
    fesetround(FE_DOWNWARD);
    qt_block(save_sp, &main_sp, NULL, thread_sp);
    check_rounding(FE_DOWNWARD);
    QT_BLOCK(save_sp, &main_sp, NULL, thread_sp);
    check_rounding(FE_DOWNWARD);
    return 0;
}
