/* Does what BTI or pointer authentication should stop, to show that they are in force. */
#include "check.h"

#include <string.h>

static storage_t storage;
static qt_t *main_sp;

static void forged(void)
{
    puts("forged");
    exit(0);
}

int main(int argc, char **argv)
{
    qt_t *sp = QT_ARGS(empty_sp(&storage), 0, 0, 0, abort);
    CHECK(argc == 2);
    if (strcmp(argv[1], "skip-landing-pad") == 0) {
        void (*volatile inside)(qt_t *) = (void (*)(qt_t *))((qt_word_t)qt_discard + 4);
        inside(sp);
    } else {
        ((qt_word_t *)sp)[3] = (qt_word_t)forged; /* x30, unsigned */
        QT_BLOCKI(save_sp, &main_sp, NULL, sp);
    }
    return 0;
}
