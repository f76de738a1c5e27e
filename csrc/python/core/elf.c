#include "python/core/elf.h"

#include <dlfcn.h>
#include <limits.h>
#include <link.h>
#include <pthread.h>
#include <sys/auxv.h>

/* Libraries. */

typedef struct library {
    struct dl_phdr_info info;
    const ElfW(Dyn) * dynamic;
    const char *names, *soname;
    size_t names_size, block_size;
    bool is_trusted;
    reach_t block;                /* the bit for its own block, or 0 if it has none */
    reach_t reach;                /* 0 until it is asked for */
    const struct library *asker;  /* the last one whose reach took it in */
    struct library *next_blocked; /* among those that have a block */
} library_t;

struct libraries {
    unsigned long long changes; /* the loads and unloads before it was made */
    size_t count, capacity;
    library_t *blocked;
    void **key_groups; /* null if they cannot be found */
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

/* The C library, an allocator or sanitizer, CPython and we need no help, and are never unloaded. */
static bool is_trusted(const library_t *library)
{
    const uintptr_t functions[] = {(uintptr_t)getauxval,           (uintptr_t)dladdr,
                                   (uintptr_t)pthread_getspecific, (uintptr_t)malloc,
                                   (uintptr_t)PyThreadState_Get,   (uintptr_t)elf_refresh};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(functions); i++)
        if (contains(library, functions[i]))
            return true;
    return false;
}

static void read_library(library_t *self, const struct dl_phdr_info *info)
{
    enum { SMALL_BLOCK = 1024, LARGE_BITS = 62 };
    *self = (library_t){.info = *info};
    self->dynamic = contents(self, PT_DYNAMIC);
    uintptr_t names = tag_value(self, DT_STRTAB); /* which not every loader relocates */
    self->names = (const char *)(contains(self, names) ? names : names + info->dlpi_addr);
    self->names_size = tag_value(self, DT_STRSZ);
    self->soname = self->names_size ? self->names + tag_value(self, DT_SONAME) : "";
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
    }
    return 0;
}

/* glibc keeps keys in groups, each allocated at its first use. In a thread's descriptor, the
 * pointers to them come just after the first group, which the first pointer gives away. */
enum { KEYS_IN_GROUP = 32 };

static void **find_key_groups(void)
{
#ifdef __GLIBC__
    enum { GROUP_WORDS = 2 * KEYS_IN_GROUP, DESCRIPTOR_WORDS = 192 };
    void **descriptor = (void **)pthread_self();
    for (void **word = descriptor + GROUP_WORDS; word < descriptor + DESCRIPTOR_WORDS; word++)
        if (*word == word - GROUP_WORDS)
            return word;
#endif
    return NULL;
}

unsigned elf_next_key(const libraries_t *list, unsigned key)
{
    void **groups = list ? list->key_groups : NULL;
    while (key < PTHREAD_KEYS_MAX && groups && !groups[key / KEYS_IN_GROUP])
        key += KEYS_IN_GROUP;
    return key;
}

static int has_changed(struct dl_phdr_info *info, size_t Py_UNUSED(size), void *list)
{
    return info->dlpi_adds + info->dlpi_subs == ((libraries_t *)list)->changes ? -1 : 1;
}

bool elf_refresh(libraries_t **place)
{
    libraries_t *list = *place;
    if (list && dl_iterate_phdr(has_changed, list) < 0)
        return false;
    do {
        size_t capacity = (list ? list->count : 0) + 16;
        free(list);
        if ((list = malloc(sizeof *list + capacity * sizeof *list->all))) {
            *list = (libraries_t){.capacity = capacity, .key_groups = find_key_groups()};
            dl_iterate_phdr(add_library, list);
        }
    } while (list && list->count > list->capacity);
    *place = list;
    return true;
}

/* The ABI's way to find a block, and to allocate it. The loader does not always list one in use. */
void *__tls_get_addr(size_t module_and_offset[2]);

static void visit_block(const library_t *library, const block_visitor_t *visitor)
{
    char *block = library->info.dlpi_tls_data;
    visitor->visit(_Py_ALIGN_UP(block, sizeof(uintptr_t)),
                   _Py_ALIGN_DOWN(block + library->block_size, sizeof(uintptr_t)), visitor->arg);
}

static int visit_unlisted(struct dl_phdr_info *info, size_t Py_UNUSED(size), void *visitor)
{
    library_t library;
    read_library(&library, info);
    if (library.block && info->dlpi_tls_data)
        visit_block(&library, visitor);
    return 0;
}

void elf_each_block(libraries_t *list, reach_t reach, block_visitor_t visitor)
{
    if (!list)
        dl_iterate_phdr(visit_unlisted, &visitor);
    for (library_t *library = list ? list->blocked : NULL; library;
         library = library->next_blocked) {
        struct dl_phdr_info *info = &library->info;
        if (!(library->block & reach))
            continue;
        if (!info->dlpi_tls_data)
            info->dlpi_tls_data = __tls_get_addr((size_t[]){info->dlpi_tls_modid, 0});
        visit_block(library, &visitor);
    }
}

/* What a library can reach. */

static bool names_symbol(const library_t *library, const char *ending)
{
    return library->names_size &&
           memmem(library->names, library->names_size, ending, strlen(ending) + 1);
}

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
    asker->reach |= REACH_FOREIGN | library->block;
    if (!(asker->reach & REACH_SMALL) &&
        (library->block || names_symbol(library, "pthread_setspecific") ||
         names_symbol(library, "tss_set") || names_symbol(library, "__tls_get_addr") ||
         names_symbol(library, "dlsym")))
        asker->reach |= REACH_SMALL;
    for (const ElfW(Dyn) *entry = library->dynamic; entry && entry->d_tag != DT_NULL; entry++) {
        if (entry->d_tag != DT_NEEDED)
            continue;
        library_t *other = list->all, *end = other + list->count;
        while (other < end && !is_called(other, library->names + entry->d_un.d_val))
            other++;
        if (other < end)
            add_reach(list, other, asker);
        else
            asker->reach = REACH_ALL;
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

bool elf_describe(libraries_t *list, site_t *site)
{
    uintptr_t call = site->address - 1;
    library_t *library = list->all, *end = library + list->count;
    while (library < end && !contains(library, call))
        library++;
    row_t row;
    site->reach = REACH_ALL;
    if (library == end || !find_row(contents(library, PT_GNU_EH_FRAME), call, &row))
        return library < end;
    if (!library->reach)
        add_reach(list, library, library);
    site->reach = library->reach;
    site->size = row.size;
    site->return_at = row.is_outermost ? 0 : row.return_at;
    site->fp_at = row.fp_at;
    site->from_fp = row.base == FP_COLUMN;
    return true;
}
