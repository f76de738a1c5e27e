#include "stack/cache.h"

static qt_link_t caches = QT_LIST_INIT(caches);

static void drain(qt_stack_cache_t *cache)
{
    for (unsigned i = 0; i < QT_CACHED; i++) {
        qt_slot_t *slot = atomic_exchange(&cache->slots[i], NULL);
        if (slot)
            qt_slot_return_(slot, true);
    }
}

void qt_stack_cache_open_(qt_stack_cache_t *cache)
{
    cache->room = QT_CACHED;
    qt_stack_pool_lock_();
    qt_list_push_back(&caches, &cache->link);
    qt_stack_pool_unlock_();
}

void qt_stack_cache_close_(qt_stack_cache_t *cache)
{
    cache->room = cache->count = 0;
    qt_stack_pool_lock_();
    qt_list_remove(&cache->link);
    drain(cache);
    qt_stack_pool_unlock_();
}

/* One of another size goes back, to make room for the size that is now in demand. */
qt_stack_t *qt_stack_cache_take_(qt_stack_cache_t *cache, size_t size, size_t annex)
{
    qt_slot_t *slot = cache->count ? atomic_exchange(&cache->slots[--cache->count], NULL) : NULL;
    if (slot && slot->stack.size == size && slot->arena->shape->annex == annex)
        return &slot->stack;
    if (slot) {
        qt_stack_pool_lock_();
        qt_slot_return_(slot, true);
        qt_stack_pool_unlock_();
    }
    return qt_stack_alloc_annexed(size, annex);
}

void qt_stack_cache_put_(qt_stack_cache_t *cache, qt_stack_t *stack, bool lend)
{
    qt_slot_t *slot = (qt_slot_t *)stack;
    if (!slot)
        return;
    qt_slot_tidy_(slot);
    qt_stack_age_if_due_();
    if (cache->count < cache->room && slot->shallow) {
        atomic_store_explicit(&cache->slots[cache->count++], slot, memory_order_release);
        return;
    }
    qt_stack_pool_lock_();
    qt_slot_return_(slot, lend);
    qt_stack_pool_unlock_();
}

void qt_stack_caches_drain_(void)
{
    QT_LIST_FOREACH (link, &caches)
        drain(QT_CONTAINER(link, qt_stack_cache_t, link));
}

size_t qt_stack_caches_count_(void)
{
    size_t count = 0;
    QT_LIST_FOREACH (link, &caches)
        for (unsigned i = 0; i < QT_CACHED; i++)
            count += atomic_load(&QT_CONTAINER(link, qt_stack_cache_t, link)->slots[i]) != NULL;
    return count;
}
