/* The machine's lifetime, and its memory. Every guest address is checked here. */
#include "hppa/machine.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

qt_hppa_t *qt_hppa_new_(void)
{
    return calloc(1, sizeof(qt_hppa_t));
}

void qt_hppa_free_(qt_hppa_t *m)
{
    for (size_t i = 0; i < sizeof m->granules / sizeof *m->granules; i++)
        if (m->granules[i])
            qt_hppa_unmap_(m, m->granules[i]);
    free(m->procedures);
    free(m);
}

/* A region also has the granule of the address just past its end, where a full stack's sp is. */
static void assign_granules(qt_hppa_t *m, const qt_hppa_region_t *span, qt_hppa_region_t *owner)
{
    uint32_t last = (span->base + span->size) / QT_HPPA_GRANULE_;
    for (uint32_t i = span->base / QT_HPPA_GRANULE_; i <= last; i++)
        m->granules[i] = owner;
}

qt_hppa_region_t *qt_hppa_map_(qt_hppa_t *m, uint32_t base, uint32_t size, qt_hppa_kind_t kind,
                               uint8_t *bytes)
{
    if (base == 0 || base % QT_HPPA_GRANULE_ || size > UINT32_MAX - base)
        return NULL;
    for (uint32_t i = base / QT_HPPA_GRANULE_; i <= (base + size) / QT_HPPA_GRANULE_; i++)
        if (m->granules[i])
            return NULL;

    qt_hppa_region_t *region = malloc(sizeof *region);
    qt_hppa_call_t *calls = calloc(1, sizeof *calls);
    if (!region || !calls) {
        free(region);
        free(calls);
        return NULL;
    }
    *region = (qt_hppa_region_t){
        .base = base, .size = size, .kind = kind, .bytes = bytes, .calls = calls, .capacity = 1};
    assign_granules(m, region, region);
    return region;
}

void qt_hppa_unmap_(qt_hppa_t *m, qt_hppa_region_t *region)
{
    assign_granules(m, region, NULL);
    if (m->stack == region)
        m->stack = NULL;
    free(region->calls);
    free(region);
}

qt_hppa_region_t *qt_hppa_region_(const qt_hppa_t *m, uint32_t address, uint32_t size)
{
    qt_hppa_region_t *region = m->granules[address / QT_HPPA_GRANULE_];
    return region && (uint64_t)(address - region->base) + size <= region->size ? region : NULL;
}

void qt_hppa_fault_(qt_hppa_t *m, qt_hppa_status_t status, const char *format, ...)
{
    if (m->status != QT_HPPA_RUNNING_)
        return;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(m->message, sizeof m->message, format, arguments);
    va_end(arguments);
    m->status = status;
}

static uint64_t big_endian(const qt_hppa_region_t *region, uint32_t address, unsigned size)
{
    uint64_t value = 0;
    for (unsigned i = 0; i < size; i++)
        value = value << 8 | region->bytes[address - region->base + i];
    return value;
}

uint32_t qt_hppa_fetch_(qt_hppa_t *m)
{
    qt_hppa_region_t *region = qt_hppa_region_(m, m->pc, 4);
    if (region && (region->kind == QT_HPPA_TEXT_ || region->has_code))
        return (uint32_t)big_endian(region, m->pc, 4);
    if (region && region->kind == QT_HPPA_HOST_)
        m->status = QT_HPPA_AT_HOST_;
    else
        qt_hppa_fault_(m, QT_HPPA_ADDRESS_, "jump to 0x%08x, where there is no code", m->pc);
    return 0;
}

uint64_t qt_hppa_load_(qt_hppa_t *m, uint32_t address, unsigned size)
{
    qt_hppa_region_t *region = qt_hppa_region_(m, address, size);
    if (address % size)
        qt_hppa_fault_(m, QT_HPPA_ADDRESS_, "misaligned load of %u bytes from 0x%08x", size,
                       address);
    else if (!region || !region->bytes)
        qt_hppa_fault_(m, QT_HPPA_ADDRESS_, "load from 0x%08x, which is not mapped", address);
    else if (region == m->stack)
        qt_hppa_check_load_(m, address, size);
    if (m->status != QT_HPPA_RUNNING_)
        return 0;
    m->counts.loads++;
    return big_endian(region, address, size);
}

void qt_hppa_store_(qt_hppa_t *m, uint32_t address, unsigned size, uint64_t value, int base)
{
    if (address % size)
        qt_hppa_fault_(m, QT_HPPA_ADDRESS_, "misaligned store of %u bytes to 0x%08x", size,
                       address);
    else
        qt_hppa_store_unaligned_(m, address, size, value, base);
}

void qt_hppa_store_unaligned_(qt_hppa_t *m, uint32_t address, unsigned size, uint64_t value,
                              int base)
{
    qt_hppa_region_t *region = qt_hppa_region_(m, address, size);
    qt_hppa_check_store_(m, region, address, size, base);
    if (!region || (region->kind != QT_HPPA_DATA_ && region->kind != QT_HPPA_STACK_))
        qt_hppa_fault_(m, QT_HPPA_ADDRESS_, "store to 0x%08x, which is %s", address,
                       region && region->bytes ? "read-only" : "not mapped");
    if (m->status != QT_HPPA_RUNNING_)
        return;
    m->counts.stores++;
    m->stored_at = address;
    m->stored_size = size;
    for (; size--; value >>= 8)
        region->bytes[address - region->base + size] = (uint8_t)value;
}
