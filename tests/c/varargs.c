/* QT_VARGS with 0 to 20 arguments. */
#include "check.h"
#include "cpu.h"

#include <string.h>

enum { MOST = 20 };

static storage_t storage;
static qt_t *main_sp;
static int count, stage;

/* Fills the whole word, so that a truncated argument shows. */
#define WORD(n) (~(qt_word_t)0 / 255 * (qt_word_t)((n) + 1))

static void startup(void *t)
{
    char text[32];
    CHECK(t == &count && stage++ == 0);
    CHECK(caller_sp() % QT_STKALIGN == 0);
    /* Uses the stack and the argument registers, which must not harm userf's arguments. */
    snprintf(text, sizeof text, "%d%d%d%d%d%d", 1, 2, 3, 4, 5, 6);
    CHECK(strcmp(text, "123456") == 0);
}

static void *receive(qt_word_t first, ...)
{
    va_list rest;
    CHECK(stage++ == 1);
    CHECK(caller_sp() % QT_STKALIGN == 0);
    va_start(rest, first);
    for (int i = 0; i < count; i++)
        CHECK((i ? va_arg(rest, qt_word_t) : first) == WORD(i));
    va_end(rest);
    return (void *)WORD(count);
}

static void cleanup(void *t, void *result)
{
    CHECK(t == &count && stage++ == 2);
    CHECK(caller_sp() % QT_STKALIGN == 0);
    QT_ABORT(save_sp, NULL, result, main_sp);
}

static qt_t *prepare(qt_startup_t *first, ...)
{
    va_list args;
    int nbytes = count * (int)sizeof(qt_word_t);
    va_start(args, first);
    qt_t *sp = QT_VARGS(empty_sp(&storage), nbytes, args, &count, first, receive, cleanup);
    va_end(args);
    CHECK(labs(sp - empty_sp(&storage)) <= QT_STKBASE + QT_STKROUNDUP(nbytes));
    return sp;
}

#define FIVE(n) WORD(n), WORD(n + 1), WORD(n + 2), WORD(n + 3), WORD(n + 4)

int main(void)
{
    for (count = 0; count <= MOST; count++) {
        for (int skip_startup = 0; skip_startup < 2; skip_startup++) {
            qt_t *sp = prepare(skip_startup ? NULL : startup, FIVE(0), FIVE(5), FIVE(10), FIVE(15));
            stage = skip_startup;
            CHECK(QT_BLOCKI(save_sp, &main_sp, NULL, sp) == (void *)WORD(count));
            CHECK(stage == 3);
        }
    }
    return 0;
}
