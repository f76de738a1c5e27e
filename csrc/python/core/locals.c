#include "python/core/locals.h"

#include <limits.h>
#include <link.h>

enum { SMALL_BLOCK = 1024, MOST_KEYS = 32 };

struct locals {
    unsigned long long loads; /* how many libraries the process had loaded at the last look */
    uint64_t stamp;           /* see has_just_looked */
    size_t count, capacity;   /* of home->words */
    size_t key_count;
    bool keys_are_words;
    pthread_key_t keys[MOST_KEYS]; /* those that have pointed into a stack */
    bool searched[LOCALS_DEPTHS];
    uintptr_t words[];
};

extern const char *gnu_get_libc_version(void) __attribute__((weak));

static const uintptr_t no_words[] = {0};
static _Atomic bool keys_are_used; /* by an extension, through CPython */

/* Libraries. */

static const ElfW(Phdr) * segment(const struct dl_phdr_info *library, ElfW(Word) type)
{
    for (size_t i = 0; i < library->dlpi_phnum; i++)
        if (library->dlpi_phdr[i].p_type == type)
            return &library->dlpi_phdr[i];
    return NULL;
}

static bool contains(const struct dl_phdr_info *library, uintptr_t address)
{
    for (size_t i = 0; i < library->dlpi_phnum; i++) {
        const ElfW(Phdr) *header = &library->dlpi_phdr[i];
        if (header->p_type == PT_LOAD &&
            address - (library->dlpi_addr + header->p_vaddr) < header->p_memsz)
            return true;
    }
    return false;
}

/* The C library, the C++ runtime, a sanitizer, CPython and we are known to need no help. */
static bool is_foreign(const struct dl_phdr_info *library, const Home *home)
{
    uintptr_t tls = (uintptr_t)library->dlpi_tls_data;
    const ElfW(Phdr) *block = segment(library, PT_TLS);
    if (tls &&
        ((uintptr_t)&errno - tls < block->p_memsz || (uintptr_t)home->cxx - tls < block->p_memsz))
        return false;
    return !contains(library, (uintptr_t)malloc) &&
           !contains(library, (uintptr_t)PyThreadState_Get) &&
           !contains(library, (uintptr_t)locals_take);
}

static bool imports(const struct dl_phdr_info *library, const char *symbol)
{
    const ElfW(Phdr) *dynamic = segment(library, PT_DYNAMIC);
    uintptr_t names = 0, size = 0;
    for (const ElfW(Dyn) *entry = dynamic ? (void *)(library->dlpi_addr + dynamic->p_vaddr) : NULL;
         entry && entry->d_tag != DT_NULL; entry++) {
        names = entry->d_tag == DT_STRTAB ? entry->d_un.d_ptr : names;
        size = entry->d_tag == DT_STRSZ ? entry->d_un.d_val : size;
    }
    if (!contains(library, names)) /* not every loader relocates it */
        names += library->dlpi_addr;
    return size && memmem((void *)names, size, symbol, strlen(symbol) + 1);
}

/* The list of words. */

/* For one that a search has found, which is in no run. */
static bool has_word(const Home *home, const uintptr_t *word)
{
    for (const uintptr_t *entry = home->words; *entry; entry++)
        if (*entry == (uintptr_t)word)
            return true;
    return false;
}

/* With no memory, the word is missed. */
static void add_entry(Home *home, uintptr_t entry)
{
    struct locals *self = home->locals;
    if (self->count + 1 == self->capacity) {
        if (!(self = realloc(self, sizeof *self + 2 * self->capacity * sizeof entry)))
            return;
        self->capacity *= 2;
        home->locals = self;
        home->words = self->words;
        home->searched = home->searched ? self->searched : NULL;
    }
    self->words[self->count++] = entry;
    self->words[self->count] = 0;
}

/* The last run may overlap the one before it. */
static void add_words(Home *home, uintptr_t *word, uintptr_t *end)
{
    if (end - word >= LOCALS_RUN)
        for (; word < end; word += LOCALS_RUN)
            add_entry(home, (uintptr_t)Py_MIN(word, end - LOCALS_RUN) + 1);
    for (; word < end; word++)
        add_entry(home, (uintptr_t)word);
}

static uintptr_t *first_word(void *block)
{
    return (uintptr_t *)_Py_ALIGN_UP(block, sizeof(uintptr_t));
}

static uintptr_t *end_of_words(void *block, size_t size)
{
    return (uintptr_t *)_Py_ALIGN_DOWN((char *)block + size, sizeof(uintptr_t));
}

/* glibc keeps the first keys in the thread's descriptor, each as a serial number and a value. A key
 * of our own shows where, and how many are taken. A few more allow for those made at first use. */
enum { DESCRIPTOR = 1536, KEYS_IN_DESCRIPTOR = 32, SPARE_KEYS = 4 };

static bool add_keys_as_words(Home *home)
{
    pthread_key_t key;
    if (!gnu_get_libc_version || pthread_key_create(&key, NULL) != 0)
        return false;
    uintptr_t *word = (uintptr_t *)pthread_self(), *end = end_of_words(word, DESCRIPTOR);
    bool found = key + SPARE_KEYS <= KEYS_IN_DESCRIPTOR && pthread_setspecific(key, &key) == 0;
    while (found && *word != (uintptr_t)&key)
        found = ++word < end;
    pthread_setspecific(key, NULL);
    found = found && !*word;
    pthread_key_delete(key);
    if (found) /* a serial number never looks like an address */
        add_words(home, word - 2 * key - 1, word + 2 * SPARE_KEYS - 1);
    return found;
}

/* A block is allocated at its first use, which need not change the generation. This is the ABI's
 * way to use one. It may take a lock of the loader's, so it is not called inside dl_iterate_phdr.
 */
typedef struct {
    size_t module, offset;
} tls_index_t;

void *__tls_get_addr(tls_index_t *index);

typedef struct {
    Home *home;
    bool look_for_keys;
    bool large_blocks;
    size_t unallocated; /* a module whose small block this thread does not have yet, or 0 */
    uintptr_t lowest;   /* the end of the thread's stack, short of any block that is kept there */
} survey_t;

static int survey_library(struct dl_phdr_info *library, size_t Py_UNUSED(size), void *arg)
{
    survey_t *survey = arg;
    Home *home = survey->home;
    const ElfW(Phdr) *block = segment(library, PT_TLS);
    void *data = library->dlpi_tls_data;
    if ((uintptr_t)data > home->stack_low)
        survey->lowest = Py_MIN(survey->lowest, (uintptr_t)data);
    if (!is_foreign(library, home))
        return 0;
    if (survey->look_for_keys && !keys_are_used && imports(library, "PyThread_tss_set"))
        keys_are_used = true;
    if (!block || block->p_memsz < sizeof(uintptr_t))
        return 0;
    if (block->p_memsz > SMALL_BLOCK)
        survey->large_blocks = true;
    else if (!data)
        survey->unallocated = library->dlpi_tls_modid;
    else
        add_words(home, first_word(data), end_of_words(data, block->p_memsz));
    return 0;
}

static int count_loads(struct dl_phdr_info *library, size_t Py_UNUSED(size), void *loads)
{
    *(unsigned long long *)loads = library->dlpi_adds + library->dlpi_subs;
    return 1;
}

/* The loader's lock is one for the process, so OS threads that start fibers side by side take it
 * only after an import or a tick of the coarse clock. */
static bool has_just_looked(Home *home)
{
    struct locals *self = home->locals;
    if (INTERP_HAS_GIL || homes.next == homes.prev || !self ||
        home->generation != locals_generation() || interp_is_finalizing())
        return false;
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    PyObject *modules = PyImport_GetModuleDict();
    uint64_t stamp = ((uint64_t)now.tv_sec << 30 | (uint64_t)now.tv_nsec) +
                     (uint64_t)(PyDict_Check(modules) ? PyDict_GET_SIZE(modules) : 0);
    bool is_same = stamp == self->stamp;
    self->stamp = stamp;
    return is_same;
}

void locals_refresh(Home *home)
{
    static _Atomic unsigned long long loads_seen_for_keys;
    unsigned long long loads;
    if (has_just_looked(home))
        return;
    dl_iterate_phdr(count_loads, &loads);
    home->generation = locals_generation();
    if (likely(home->locals && home->locals->loads == loads))
        return;
    if (!home->locals) {
        if (!(home->locals = calloc(1, sizeof *home->locals + sizeof no_words)))
            return;
        home->locals->capacity = 1;
    }
    survey_t survey = {.home = home, .look_for_keys = loads != loads_seen_for_keys};
    size_t allocated;
    do {
        if ((allocated = survey.unallocated))
            __tls_get_addr(&(tls_index_t){allocated, 0});
        home->locals->words[home->locals->count = 0] = 0;
        home->words = home->locals->words;
        survey.lowest = home->stack_high;
        survey.unallocated = 0;
        dl_iterate_phdr(survey_library, &survey);
        survey.look_for_keys = false;
    } while (survey.unallocated && survey.unallocated != allocated);
    bool keys_are_words = keys_are_used && add_keys_as_words(home); /* it may move home->locals */
    home->locals->keys_are_words = keys_are_words;
    home->searched = NULL;
    if (survey.large_blocks || (keys_are_used && !keys_are_words)) {
        static uintptr_t blank; /* a switch looks no further if there are no words */
        home->searched = home->locals->searched;
        add_entry(home, (uintptr_t)&blank);
    }
    uintptr_t descriptor = (uintptr_t)pthread_self();
    home->main->top =
        descriptor > home->stack_low ? Py_MIN(survey.lowest, descriptor) : survey.lowest;
    memset(home->locals->searched, 0, sizeof home->locals->searched);
    loads_seen_for_keys = home->locals->loads = loads;
    home->generation = locals_generation();
}

/* What the running fiber owns. */

typedef struct {
    Home *home;
    uintptr_t low, size; /* the live part of its stack */
} search_t;

static bool is_owned(const search_t *search, uintptr_t value)
{
    return value - search->low < search->size;
}

static int search_library(struct dl_phdr_info *library, size_t Py_UNUSED(size), void *arg)
{
    search_t *search = arg;
    void *data = library->dlpi_tls_data;
    size_t size = data ? segment(library, PT_TLS)->p_memsz : 0;
    if (size > SMALL_BLOCK && is_foreign(library, search->home))
        for (uintptr_t *word = first_word(data); word < end_of_words(data, size); word++)
            if (is_owned(search, *word) && !has_word(search->home, word))
                add_entry(search->home, (uintptr_t)word);
    return 0;
}

static void search_keys(const search_t *search)
{
    struct locals *self = search->home->locals;
    for (pthread_key_t key = 0; key < PTHREAD_KEYS_MAX && self->key_count < MOST_KEYS; key++) {
        bool is_new = is_owned(search, (uintptr_t)pthread_getspecific(key));
        for (size_t i = 0; is_new && i < self->key_count; i++)
            is_new = self->keys[i] != key;
        if (is_new)
            self->keys[self->key_count++] = key;
    }
    search->home->care |= self->key_count ? CARE_KEYS : 0;
}

size_t locals_take(Home *home, uintptr_t low, local_t *taken)
{
    Fiber *fiber = home->current;
    bool is_stale = locals_generation() != home->generation;
    bool is_due = is_stale || home->care & CARE_LOCALS;
    home->care &= ~CARE_LOCALS;
    if (is_stale)
        locals_refresh(home);
    /* A main fiber may be on a stack that somebody else has made. */
    if (!home->locals || low >= fiber->top || (!fiber->kind && low < home->stack_low))
        return 0;
    search_t search = {home, low, fiber->top - low};
    if (is_due && home->searched) {
        dl_iterate_phdr(search_library, &search);
        if (keys_are_used && !home->locals->keys_are_words)
            search_keys(&search);
    }

    size_t count = 0;
    for (const uintptr_t *entry = home->words; *entry; entry++) {
        uintptr_t *word = (uintptr_t *)(*entry & ~(uintptr_t)1);
        for (uintptr_t *end = word + (*entry & 1 ? LOCALS_RUN : 1); word < end; word++) {
            if (!is_owned(&search, *word))
                continue;
            if (taken) {
                taken[count] = (local_t){.word = word, .value = *word};
                *word = 0;
            }
            count++;
        }
    }
    for (size_t i = 0; i < home->locals->key_count; i++) {
        pthread_key_t key = home->locals->keys[i];
        uintptr_t value = (uintptr_t)pthread_getspecific(key);
        if (!is_owned(&search, value))
            continue;
        if (taken) {
            taken[count] = (local_t){.key = key, .value = value};
            pthread_setspecific(key, NULL);
        }
        count++;
    }
    return count;
}

static bool is_key(const uintptr_t *word)
{
    return gnu_get_libc_version && (uintptr_t)word - (uintptr_t)pthread_self() < DESCRIPTOR;
}

static int find_block(struct dl_phdr_info *library, size_t Py_UNUSED(size), void *word)
{
    uintptr_t data = (uintptr_t)library->dlpi_tls_data;
    return data && (uintptr_t)word - data < segment(library, PT_TLS)->p_memsz;
}

void locals_put_back(const parked_locals_t *parked, locals_move_t move)
{
    /* A word may have been left over from a call, and its library unloaded since. */
    bool may_be_gone = parked->generation != locals_generation();
    for (const local_t *local = parked->taken; local < parked->taken + parked->count; local++) {
        if (local->word && may_be_gone && !is_key(local->word) &&
            !dl_iterate_phdr(find_block, local->word))
            continue;
        uintptr_t now = local->word ? *local->word : (uintptr_t)pthread_getspecific(local->key);
        if (move != LOCALS_RESUME && now != (move == LOCALS_LEND ? 0 : local->value))
            continue;
        uintptr_t value = move == LOCALS_RECALL ? 0 : local->value;
        if (local->word)
            *local->word = value;
        else
            pthread_setspecific(local->key, (void *)value);
    }
}

void locals_reset(Home *home)
{
    free(home->locals);
    home->locals = NULL;
    home->words = no_words;
    home->searched = NULL;
    home->generation = UINTPTR_MAX;
}
