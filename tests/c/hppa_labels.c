/* What only PA-RISC has: procedure labels, and argument words that arrive in FP registers.
 * Prints whether function pointers are procedure labels in this build. */
#include "check.h"

#include <string.h>

static storage_t storage;
static qt_t *main_sp;

static int singles(float a, float b, float c, float d, float e)
{
    return a == 1.5f && b == 2.5f && c == 3.5f && d == 4.5f && e == 5.5f;
}

static int doubles(double a, double b, double c)
{
    return a == 0.1 && b == 0.2 && c == 0.3;
}

static int mixed(int a, float b, double c)
{
    return a == 7 && b == 2.5f && c == 0.2;
}

static void startup(void *t)
{
    volatile double text = strtod(t, NULL); /* through the FP argument registers */
    CHECK(text == 9.75);
}

static void cleanup(void *t, void *result)
{
    (void)t;
    QT_ABORT(save_sp, NULL, result, main_sp);
}

static int run(qt_vuserf_t *userf, size_t count, const qt_word_t *words)
{
    qt_t *sp = qt_vargs_array(empty_sp(&storage), count, words, "9.75", startup, userf, cleanup);
    return QT_BLOCK(save_sp, &main_sp, NULL, sp) == (void *)1;
}

#define RUN(userf, ...)                                                           \
    run(QT_FUNCTION_(qt_vuserf_t, userf), sizeof((qt_word_t[]){__VA_ARGS__}) / 4, \
        (qt_word_t[]){__VA_ARGS__})

static qt_word_t single(float value)
{
    qt_word_t word;
    memcpy(&word, &value, sizeof word);
    return word;
}

static uint64_t bits(double value)
{
    uint64_t words;
    memcpy(&words, &value, sizeof words);
    return words;
}

/* Later words lie lower, so the low half comes first. */
#define DOUBLE(value) (qt_word_t) bits(value), (qt_word_t)(bits(value) >> 32)

int main(void)
{
    CHECK(RUN(singles, single(1.5f), single(2.5f), single(3.5f), single(4.5f), single(5.5f)));
    CHECK(RUN(doubles, DOUBLE(0.1), DOUBLE(0.2), DOUBLE(0.3)));
    CHECK(RUN(mixed, 7, single(2.5f), DOUBLE(0.2)));
    volatile qt_word_t pointer = (qt_word_t)cleanup;
    puts(pointer & 2 ? "labels" : "addresses");
    return 0;
}
