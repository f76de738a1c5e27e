#define _GNU_SOURCE
#include "stack/settings.h"

#include <ctype.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

static qt_settings_t settings = {.guard = QT_GUARD_MADVISE};
static char error[256];

/* The position of `text` among the null-terminated `words`, or -1. */
static int find_word(const char *text, const char *const *words)
{
    for (int i = 0; words[i]; i++)
        if (strcasecmp(text, words[i]) == 0)
            return i;
    return -1;
}

double qt_parse_size_(const char *text)
{
    static const char *const units[] = {"",   "b",   "bytes", "k",  "kb",  "kib", "m",
                                        "mb", "mib", "g",     "gb", "gib", NULL};
    /* Not strtod, which follows the locale and accepts "inf" and hexadecimal. */
    double size = 0;
    if (!isdigit((unsigned char)*text))
        return -1;
    while (isdigit((unsigned char)*text))
        size = size * 10 + (*text++ - '0');
    if (*text == '.')
        for (double place = 0.1; isdigit((unsigned char)*++text); place /= 10)
            size += place * (*text - '0');

    int unit = find_word(text + strspn(text, " "), units);
    return unit < 0 ? -1 : size * (1 << (unit / 3 * 10));
}

static bool parse_size(const char *text)
{
    double size = qt_parse_size_(text);
    if (size == 0)
        return true;
    if (size < QT_STACK_MIN || size > QT_STACK_MAX)
        return false;
    settings.stack_size = (size_t)size;
    return true;
}

static bool parse_guard(const char *text)
{
    static const char *const kinds[] = {"madvise", "mprotect", "canary", "auto", NULL};
    int kind = find_word(text, kinds);
    if (kind >= 0 && kind <= QT_GUARD_CANARY)
        settings.guard = (qt_guard_t)kind;
    return kind >= 0;
}

static bool parse_check(const char *text)
{
    static const char *const flags[] = {"0", "1", "false", "true", "no", "yes", "off", "on", NULL};
    int flag = find_word(text, flags);
    settings.check = flag % 2 == 1;
    return flag >= 0;
}

static void read_variable(const char *name, bool (*parse)(const char *), const char *expected)
{
    const char *value = getenv(name);
    if (!value)
        return;
    value += strspn(value, " \t\r\n");
    size_t length = strlen(value);
    while (length && isspace((unsigned char)value[length - 1]))
        length--;

    char text[64];
    snprintf(text, sizeof text, "%.*s", (int)length, value);
    if (length && (length >= sizeof text || !parse(text)))
        snprintf(error, sizeof error, "%s is '%s'; expected %s", name, text, expected);
}

static void read_variables(void)
{
    read_variable("QUICKTHREADS_STACK_SIZE", parse_size,
                  "a size from 4 KiB to 64 GiB, such as 256k or 8 MiB");
    read_variable("QUICKTHREADS_GUARD", parse_guard, "auto, madvise, mprotect or canary");
    read_variable("QUICKTHREADS_CHECK", parse_check, "1, true, yes or on, or 0, false, no or off");
}

const qt_settings_t *qt_settings_(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, read_variables);
    return &settings;
}

size_t qt_stack_size_for_(size_t wanted)
{
    const size_t usual = (size_t)8 << 20, most = QT_STACK_MAX / 64;
    size_t size = qt_settings_()->stack_size;
    return size ? size : wanted < usual ? usual : wanted < most ? wanted : most;
}

size_t qt_stack_default_size(void)
{
    return qt_stack_size_for_(0);
}

const char *qt_settings_error(void)
{
    qt_settings_();
    return error[0] ? error : NULL;
}

int qt_settings_check(void)
{
    return qt_settings_()->check;
}
