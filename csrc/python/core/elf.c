#include "python/core/elf.h"

#include <dlfcn.h>
#include <limits.h>
#include <link.h>
#include <pthread.h>
#include <sys/auxv.h>

/* Libraries. */

typedef struct library {
    struct library *next_blocked; /* among those that have a block */
    reach_t block;                /* the bit for its own block, or 0 if it has none */
    char *data;                   /* the thread's block, or null if that is not known yet */
    size_t block_size;
    struct dl_phdr_info info;
    const ElfW(Dyn) * dynamic;
    const char *names, *soname;
    bool is_trusted;
    reach_t reach;               /* 0 until it is asked for */
    const struct library *asker; /* the last one whose reach took it in */
} library_t;

struct libraries {
    unsigned long long changes; /* the loads and unloads before it was made */
    uintptr_t generation;       /* the thread's, when it was last refreshed */
    size_t count, capacity;
    library_t *blocked;
    reach_t blocks;    /* the bits of all those */
    reach_t lacking;   /* the bits of those whose `data` has not been looked for */
    char **key_groups; /* null if they cannot be found */
    library_t all[];
};

static const ElfW(Phdr) * segment(const library_t *library, ElfW(Word) type)
{
    for (size_t i = 0; i < library->info.dlpi_phnum; i++)
        if (library->info.dlpi_phdr[i].p_type == type)
            return &library->info.dlpi_phdr[i];
    return NULL;
}

static const void *contents(const library_t *library, ElfW(Word) type)
{
    const ElfW(Phdr) *header = segment(library, type);
    return header ? (const void *)(library->info.dlpi_addr + header->p_vaddr) : NULL;
}

static bool contains(const library_t *library, uintptr_t address)
{
    for (size_t i = 0; i < library->info.dlpi_phnum; i++) {
        const ElfW(Phdr) *header = &library->info.dlpi_phdr[i];
        if (header->p_type == PT_LOAD &&
            address - (library->info.dlpi_addr + header->p_vaddr) < header->p_memsz)
            return true;
    }
    return false;
}

static uintptr_t tag_value(const library_t *library, ElfW(Sxword) tag)
{
    for (const ElfW(Dyn) *entry = library->dynamic; entry && entry->d_tag != DT_NULL; entry++)
        if (entry->d_tag == tag)
            return entry->d_un.d_val;
    return 0;
}

/* The C library, an allocator or sanitizer, CPython with its own modules, and we need no help. None
 * is ever unloaded. */
static bool is_trusted(const library_t *library)
{
    const uintptr_t functions[] = {(uintptr_t)getauxval,           (uintptr_t)dladdr,
                                   (uintptr_t)pthread_getspecific, (uintptr_t)malloc,
                                   (uintptr_t)PyThreadState_Get,   (uintptr_t)elf_refresh};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(functions); i++)
        if (contains(library, functions[i]))
            return true;
    const char *folder = strstr(library->info.dlpi_name, "/lib-dynload/");
    return folder && !strchr(strchr(folder + 1, '/') + 1, '/');
}

static void read_library(library_t *self, const struct dl_phdr_info *info)
{
    enum { SMALL_BLOCK = 2048, LARGE_BITS = 63 };
    *self = (library_t){.info = *info, .data = info->dlpi_tls_data};
    self->dynamic = contents(self, PT_DYNAMIC);
    uintptr_t names = tag_value(self, DT_STRTAB); /* which not every loader relocates */
    self->names = (const char *)(contains(self, names) ? names : names + info->dlpi_addr);
    self->soname = tag_value(self, DT_SONAME) ? self->names + tag_value(self, DT_SONAME) : "";
    self->is_trusted = is_trusted(self);
    if (!self->is_trusted && segment(self, PT_TLS)) {
        self->block_size = segment(self, PT_TLS)->p_memsz;
        self->block = self->block_size <= SMALL_BLOCK
                          ? REACH_SMALL
                          : REACH_SMALL << (1 + info->dlpi_tls_modid % LARGE_BITS);
    }
}

static int add_library(struct dl_phdr_info *info, size_t Py_UNUSED(size), void *arg)
{
    libraries_t *list = arg;
    list->changes = info->dlpi_adds + info->dlpi_subs;
    if (list->count++ >= list->capacity)
        return 0;
    library_t *library = &list->all[list->count - 1];
    read_library(library, info);
    if (library->block) {
        library->next_blocked = list->blocked;
        list->blocked = library;
        list->blocks |= library->block;
        list->lacking |= library->data ? 0 : library->block;
    }
    return 0;
}

/* glibc keeps keys in groups, each allocated at its first use. In a thread's descriptor, the
 * pointers to them come just after the first group, which the first pointer gives away. */
enum { KEYS_IN_GROUP = 32, GROUP_SIZE = 2 * KEYS_IN_GROUP * sizeof(void *) };

static char **find_key_groups(void)
{
#ifdef __GLIBC__
    enum { DESCRIPTOR_SIZE = 1536 };
    char *descriptor = (char *)pthread_self();
    for (size_t at = GROUP_SIZE; at < DESCRIPTOR_SIZE; at += sizeof(char *))
        if (*(char **)(void *)(descriptor + at) == descriptor + at - GROUP_SIZE)
            return (char **)(void *)(descriptor + at);
#endif
    return NULL;
}

/* The head of the thread's "dynamic thread vector", of the ELF TLS ABI. It changes when the thread
 * first uses a library's block after any has been loaded or unloaded, and only then is one freed.
 */
static uintptr_t generation(void)
{
    const uintptr_t *vector;
#if defined(__x86_64__)
    __asm__ __volatile__("mov %%fs:8, %0" : "=r"(vector));
#elif defined(__GLIBC__)
    vector = *(const uintptr_t **)__builtin_thread_pointer();
#else
    vector = ((const uintptr_t **)__builtin_thread_pointer())[-1];
#endif
    return *vector;
}

bool elf_is_stale(const libraries_t *list)
{
    return !list || list->generation != generation();
}

static int has_changed(struct dl_phdr_info *info, size_t Py_UNUSED(size), void *list)
{
    return info->dlpi_adds + info->dlpi_subs == ((libraries_t *)list)->changes ? -1 : 1;
}

bool elf_refresh(libraries_t **place)
{
    libraries_t *list = *place;
    if (list && dl_iterate_phdr(has_changed, list) < 0) {
        list->generation = generation();
        return false;
    }
    do {
        size_t capacity = (list ? list->count : 0) + 16;
        free(list);
        if ((list = malloc(sizeof *list + capacity * sizeof *list->all))) {
            *list = (libraries_t){
                .generation = generation(), .capacity = capacity, .key_groups = find_key_groups()};
            dl_iterate_phdr(add_library, list);
        }
    } while (list && list->count > list->capacity);
    *place = list;
    return true;
}

/* Searching. */

bool elf_lacks_blocks(const libraries_t *list, reach_t reach)
{
    return list && list->lacking & reach;
}

/* glibc allocates a block at its first use, and does not list every one that is in use. The ABI's
 * way to find one needs a library that another thread is neither loading nor unloading. */
void *__tls_get_addr(size_t module_and_offset[2]);

void elf_find_blocks(libraries_t *list, reach_t reach)
{
    for (library_t *self = list ? list->blocked : NULL; self; self = self->next_blocked) {
        list->lacking &= ~reach;
        void *handle = !self->data && self->block & reach
                           ? dlopen(self->info.dlpi_name, RTLD_LAZY | RTLD_NOLOAD)
                           : NULL;
        if (!handle)
            continue;
        size_t index[] = {self->info.dlpi_tls_modid, 0};
#ifdef __GLIBC__
        dlinfo(handle, RTLD_DI_TLS_MODID, index);
#endif
        self->data = index[0] ? __tls_get_addr(index) : NULL;
        dlclose(handle);
    }
}

typedef struct {
    void (*visit)(char *start, size_t size, void *arg);
    void *arg;
} visitor_t;

static int visit_unlisted(struct dl_phdr_info *info, size_t Py_UNUSED(size), void *visitor)
{
    library_t library;
    read_library(&library, info);
    if (library.block && library.data)
        ((visitor_t *)visitor)
            ->visit(library.data, library.block_size, ((visitor_t *)visitor)->arg);
    return 0;
}

/* Visits the blocks that are in `reach`, and the groups of keys. */
FAST_PATH void each_block(libraries_t *list, reach_t reach,
                          void (*visit)(char *start, size_t size, void *arg), void *arg)
{
    if (unlikely(!list))
        dl_iterate_phdr(visit_unlisted, &(visitor_t){visit, arg});
    for (library_t *self = list ? list->blocked : NULL; self; self = self->next_blocked) {
        if (self->block & reach && self->data)
            visit(self->data, self->block_size, arg);
    }
    char **groups = list ? list->key_groups : find_key_groups();
    for (size_t i = 0; groups && i < PTHREAD_KEYS_MAX / KEYS_IN_GROUP; i++)
        if (groups[i])
            visit(groups[i], GROUP_SIZE, arg);
}

static inline void consider(search_t *search, uintptr_t *word, unsigned key, uintptr_t value)
{
    if (unlikely(value - search->low < search->size) && search->count++ < search->capacity)
        search->found[search->count - 1] = (local_t){word, key, value};
}

/* Most words are far below any stack. So are all of a run, if the bits of all together are. */
FAST_PATH void search_block(char *start, size_t size, void *search)
{
    enum { RUN = 16 };
    uintptr_t *word = _Py_ALIGN_UP(start, sizeof *word);
    uintptr_t *end = _Py_ALIGN_DOWN(start + size, sizeof *word);
    typedef uintptr_t pair_t __attribute__((vector_size(2 * sizeof *word), aligned(1), may_alias));
    for (uintptr_t low = ((search_t *)search)->low; end - word >= RUN; word += RUN) {
        const pair_t *run = (const pair_t *)word;
        pair_t bits = run[0] | run[1] | run[2] | run[3] | run[4] | run[5] | run[6] | run[7];
        for (int i = 0; unlikely((bits[0] | bits[1]) >= low) && i < RUN; i++)
            consider(search, &word[i], 0, word[i]);
    }
    for (; word < end; word++)
        consider(search, word, 0, *word);
}

void elf_search(libraries_t *list, reach_t reach, search_t *search)
{
    search_t copy = *search; /* which can stay in registers */
    each_block(list, reach, search_block, &copy);
    if (unlikely(!(list ? list->key_groups : find_key_groups())))
        for (unsigned key = 0; key < PTHREAD_KEYS_MAX; key++)
            consider(&copy, NULL, key, (uintptr_t)pthread_getspecific(key));
    search->count = copy.count;
}

static void cross_off(char *start, size_t size, void *word)
{
    if (*(uintptr_t *)word - (uintptr_t)start < size)
        *(uintptr_t *)word = 0;
}

bool elf_has_word(libraries_t *list, const uintptr_t *word)
{
    uintptr_t missing = (uintptr_t)word;
    each_block(list, REACH_ALL, cross_off, &missing);
    return !missing;
}

static void stop_short(char *start, size_t Py_UNUSED(size), void *arg)
{
    uintptr_t *bounds = arg;
    if ((uintptr_t)start > bounds[0] && (uintptr_t)start < bounds[1])
        bounds[1] = (uintptr_t)start;
}

/* The process's first thread keeps its storage elsewhere, and `low` may then be in the heap. */
uintptr_t elf_stack_top(libraries_t *list, uintptr_t low, uintptr_t high)
{
    uintptr_t bounds[] = {low, high};
    stop_short((char *)pthread_self(), 0, bounds);
    for (size_t i = 0; bounds[1] < high && list && i < list->count; i++)
        stop_short(list->all[i].data, 0, bounds);
    return bounds[1];
}

/* What a library can reach: any small block or key, and the large blocks of those that it links. */

static bool is_called(const library_t *library, const char *name)
{
    const char *path = library->info.dlpi_name, *slash = strrchr(path, '/');
    return !strcmp(library->soname, name) || !strcmp(path, name) ||
           (slash && !strcmp(slash + 1, name));
}

/* Adds what `library` and all that it needs can reach to the reach of `asker`. */
static void add_reach(libraries_t *list, library_t *library, library_t *asker)
{
    if (library->is_trusted || library->asker == asker)
        return;
    library->asker = asker;
    asker->reach |= REACH_SMALL | library->block;
    for (const ElfW(Dyn) *entry = library->dynamic; entry && entry->d_tag != DT_NULL; entry++) {
        if (entry->d_tag != DT_NEEDED)
            continue;
        bool is_found = false;
        for (library_t *other = list->all; other < list->all + list->count; other++) {
            if (is_called(other, library->names + entry->d_un.d_val)) { /* as several may be */
                add_reach(list, other, asker);
                is_found = true;
            }
        }
        asker->reach |= is_found ? 0 : REACH_ALL;
    }
}

/* Frames, by the call frame information of DWARF 4, section 6.4, as .eh_frame holds it. */

#ifdef __x86_64__
enum { FP_COLUMN = 6, SP_COLUMN = 7, RETURN_COLUMN = 16 };
#else
enum { FP_COLUMN = 29, SP_COLUMN = 31, RETURN_COLUMN = 30 };
#endif

typedef struct {
    int32_t base, size; /* the column and the offset that give the caller's sp */
    int32_t return_at, fp_at;
    bool is_outermost;
} row_t;

typedef struct {
    const uint8_t *at;
    int32_t code_unit, data_unit;
    intptr_t ahead; /* from the instruction that `row` is for to the one that is wanted */
    row_t row, saved[4];
    size_t saved_count;
} reader_t;

static int32_t read_fixed(reader_t *reader, size_t size)
{
    int32_t value = 0;
    memcpy(&value, reader->at, size);
    reader->at += size;
    return value;
}

static int32_t read_leb(reader_t *reader, bool is_signed)
{
    uint64_t value = 0, scale = 1;
    for (bool more = true; more; scale <<= 7, more = *reader->at++ & 0x80)
        value += (*reader->at & 0x7f) * scale;
    return (int32_t)(is_signed && reader->at[-1] & 0x40 ? value - scale : value);
}

static void save_column(row_t *row, int32_t column, int32_t at)
{
    if (column == FP_COLUMN)
        row->fp_at = at;
    else if (column == RETURN_COLUMN)
        row->return_at = at;
}

/* False for an instruction that ordinary functions do not need. */
static bool run_instruction(reader_t *reader)
{
    enum { NOP, ADVANCE_1 = 2, ADVANCE_2, ADVANCE_4, OFFSET_WIDE, RESTORE_WIDE, UNDEFINED, SAME };
    enum { REMEMBER = 10, RECALL, BASE_AND_SIZE, BASE, SIZE, SIGN_RETURN = 0x2d, ARGUMENTS };
    enum { ADVANCE = 0x40, OFFSET = 0x80, RESTORE = 0xc0, OPERAND = 0x3f };
    row_t *row = &reader->row;
    int32_t code = *reader->at++, operand = code & OPERAND;
    code = code > OPERAND ? code - operand : code;
    if (code >= ADVANCE_1 && code <= ADVANCE_4)
        operand = read_fixed(reader, (size_t)1 << (code - ADVANCE_1)), code = ADVANCE;
    else if ((code >= OFFSET_WIDE && code <= SAME) || (code >= BASE_AND_SIZE && code <= SIZE) ||
             code == ARGUMENTS)
        operand = read_leb(reader, false);

    if (code == ADVANCE)
        reader->ahead -= (intptr_t)operand * reader->code_unit;
    else if (code == OFFSET || code == OFFSET_WIDE)
        save_column(row, operand, read_leb(reader, false) * reader->data_unit);
    else if (code == RESTORE || code == RESTORE_WIDE || code == SAME)
        save_column(row, operand, 0);
    else if (code == UNDEFINED)
        row->is_outermost |= operand == RETURN_COLUMN;
    else if (code == REMEMBER && reader->saved_count < Py_ARRAY_LENGTH(reader->saved))
        reader->saved[reader->saved_count++] = *row;
    else if (code == RECALL && reader->saved_count)
        *row = reader->saved[--reader->saved_count];
    else if (code == BASE_AND_SIZE)
        row->base = operand, row->size = read_leb(reader, false);
    else if (code == BASE)
        row->base = operand;
    else if (code == SIZE)
        row->size = operand;
    else
        return code == NOP || code == SIGN_RETURN || code == ARGUMENTS;
    return true;
}

/* For a reader that is at the augmentation data of `entry`. */
static bool run_entry(reader_t *reader, const int32_t *entry)
{
    int32_t skip = read_leb(reader, false);
    for (reader->at += skip;
         reader->at < (const uint8_t *)(entry + 1) + *entry && reader->ahead >= 0;)
        if (!run_instruction(reader))
            return false;
    return true;
}

/* Takes only the encodings that linkers use by default: 32 bits, relative. */
static bool find_row(const char *index, uintptr_t address, row_t *row)
{
    if (!index || memcmp(index, "\x01\x1b\x03\x3b", 4) != 0)
        return false;
    const struct {
        int32_t function, entry;
    } *found = (const void *)(index + 12);
    uint32_t count = ((const uint32_t *)(const void *)index)[2];
    for (; count > 1; count -= count / 2)
        if ((uintptr_t)(index + found[count / 2].function) <= address)
            found += count / 2;
    if (!count)
        return false;
    const int32_t *entry = (const void *)(index + found->entry);
    const int32_t *common = (const void *)((const char *)&entry[1] - entry[1]);
    const char *augmentation = (const char *)&common[2] + 1;
    reader_t reader = {.at = (const uint8_t *)augmentation + strlen(augmentation) + 1,
                       .ahead = (intptr_t)address - (intptr_t)(index + found->function)};
    if (*augmentation != 'z' || reader.ahead < 0 || reader.ahead >= entry[3])
        return false;
    reader.code_unit = read_leb(&reader, false);
    reader.data_unit = read_leb(&reader, true);
    if (read_leb(&reader, false) != RETURN_COLUMN || !run_entry(&reader, common))
        return false;
    reader.at = (const uint8_t *)&entry[4];
    bool is_read = run_entry(&reader, entry);
    *row = reader.row;
    return is_read && (row->is_outermost ||
                       (row->return_at && (row->base == SP_COLUMN || row->base == FP_COLUMN)));
}

/* In an old list, only the trusted libraries are sure to be there to be read. */
static library_t *library_at(libraries_t *list, uintptr_t address, bool trusted)
{
    for (size_t i = 0; list && i < list->count; i++)
        if (list->all[i].is_trusted == trusted && contains(&list->all[i], address))
            return &list->all[i];
    return NULL;
}

bool elf_is_trusted(libraries_t *list, uintptr_t address)
{
    return library_at(list, address, true);
}

void elf_describe(libraries_t *list, site_t *site)
{
    uintptr_t call = site->address - 1;
    library_t *library = library_at(list, call, true);
    library = library ? library : library_at(list, call, false);
    row_t row;
    site->reach = REACH_ALL;
    if (!library || !find_row(contents(library, PT_GNU_EH_FRAME), call, &row))
        return;
    if (!library->reach)
        add_reach(list, library, library);
    site->reach = library->reach;
    site->size = row.size;
    bool reaches_all = site->reach && !(list->blocks & ~site->reach);
    site->return_at = row.is_outermost || reaches_all ? 0 : row.return_at;
    site->fp_at = row.fp_at;
    site->from_fp = row.base == FP_COLUMN;
}
