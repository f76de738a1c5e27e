/* unload PLUGIN: uses plugin.c and unloads it, and lives on until its workers have ended. */
#define _GNU_SOURCE
#include "check.h"

#include <dlfcn.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    for (int round = 0; round < 2; round++) {
        void *plugin = dlopen(argv[argc - 1], RTLD_LAZY);
        CHECK(plugin);
        ((void (*)(void))dlsym(plugin, "use_threads"))();
        CHECK(dlclose(plugin) == 0);
        usleep(100000);
    }
    return 0;
}
