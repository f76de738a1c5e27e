#include "python/core/locals.h"

#include <pthread.h>

/* The sites that a home has met are in a hash table, which is at most half full. */

static site_t no_sites[1];

static void forget_sites(Home *home, size_t capacity)
{
    if (home->sites != no_sites)
        free(home->sites);
    site_t *sites = capacity ? calloc(capacity, sizeof *sites) : NULL;
    home->sites = sites ? sites : no_sites;
    home->site_mask = sites ? capacity - 1 : 0;
    home->site_count = 0;
}

void locals_reset(Home *home)
{
    forget_sites(home, 0);
    free(home->libraries);
    home->libraries = NULL;
}

/* Returns whether the libraries have changed, and with them what any address means. */
static bool survey(Home *home)
{
    if (!elf_refresh(&home->libraries))
        return false;
    home->surveys++;
    forget_sites(home, 0);
    home->main->top = elf_stack_top(home->libraries, home->stack_low, home->stack_high);
    return true;
}

static inline bool survey_if_stale(Home *home)
{
    return unlikely(elf_is_stale(home->libraries)) && survey(home);
}

/* Under the first frame of a real greenlet, the stack holds anything. */
static inline bool is_whole(const Home *home, c_frame_t frame, const site_t *site)
{
    uintptr_t end = (uintptr_t)frame_end(frame, site);
    return end > (uintptr_t)frame.sp && end <= home->current->top && end % sizeof end == 0;
}

static __attribute__((noinline)) const site_t *learn(Home *home, c_frame_t frame)
{
    enum { FIRST_CAPACITY = 256, MOST_CAPACITY = 8192 };
    static const site_t unknown = {.reach = REACH_ALL};
    site_t site = {.address = frame.address};
    if (!elf_is_trusted(home->libraries, site.address))
        survey(home);
    size_t doubled = Py_MAX(2 * (home->site_mask + 1), FIRST_CAPACITY);
    if (2 * home->site_count >= home->site_mask)
        forget_sites(home, Py_MIN(doubled, MOST_CAPACITY));
    if (!home->site_mask || !site.address)
        return &unknown;
    elf_describe(home->libraries, &site);
    if (!site.reach && is_whole(home, frame, &site)) {
        char *end = frame.sp + Py_MIN(frame_end(frame, &site) - frame.sp, UINT16_MAX);
        char *mark = interp_find_activation(home->ts, &home->current->interp, frame.sp, end);
        site.activation = mark ? (uint16_t)(mark - frame.sp) : 0;
    }
    home->site_count++;
    site_t *slot = locals_slot(home, site.address);
    *slot = site;
    return slot;
}

static inline const site_t *site_of(Home *home, c_frame_t frame)
{
    const site_t *site = locals_slot(home, frame.address);
    return likely(site->address) ? site : learn(home, frame);
}

/* Walking. */

reach_t locals_walk(Home *home, uintptr_t address, char *sp, char *fp)
{
    Fiber *fiber = home->current;
    /* A main fiber may be on a stack that somebody else has made. */
    if ((uintptr_t)sp > fiber->top || (!fiber->kind && (uintptr_t)sp < home->stack_low))
        return 0;
    c_frame_t frame = {address, sp, fp};
    reach_t reach = 0;
    char *unmarked = NULL; /* the innermost such activation that has no library under it */
    for (const site_t *site;; frame = frame_caller(frame, site)) {
        site = site_of(home, frame);
        if (unlikely(site->reach)) {
            if (!reach && survey_if_stale(home))
                site = site_of(home, frame);
            reach |= site->reach;
            unmarked = NULL;
        } else if (site->activation) {
            char *mark = frame.sp + site->activation;
            bool is_real =
                !reach || interp_find_activation(home->ts, &fiber->interp, mark, mark + 1);
            if (is_real && interp_is_marked(mark))
                break;
            unmarked = unmarked ? unmarked : mark;
        }
        if (!site->return_at)
            break;
        if (unlikely(!is_whole(home, frame, site)))
            return REACH_ALL;
    }
    if (unmarked)
        interp_mark_activations(home->ts, &fiber->interp, unmarked, frame.sp);
    return reach;
}

/* Taking words, and putting them back. */

size_t locals_search(Home *home, reach_t reach, local_t *found, size_t capacity)
{
    survey_if_stale(home);
    if (unlikely(elf_lacks_blocks(home->libraries, reach))) {
        survey(home);
        elf_find_blocks(home->libraries, reach);
        home->main->top = elf_stack_top(home->libraries, home->stack_low, home->stack_high);
    }
    uintptr_t low = (uintptr_t)__builtin_frame_address(0);
    search_t search = {low, home->current->top - low, found, capacity, 0};
    elf_search(home->libraries, reach, &search);
    return search.count;
}

void locals_move(Home *home, const parked_locals_t *parked, locals_move_t move)
{
    /* A word may have been left over from an earlier call, and its library unloaded since. */
    if (parked->count)
        survey_if_stale(home);
    for (const local_t *local = parked->taken; local < parked->taken + parked->count; local++) {
        if (local->word && home->surveys != parked->surveys &&
            !elf_has_word(home->libraries, local->word))
            continue;
        uintptr_t now = local->word ? *local->word : (uintptr_t)pthread_getspecific(local->key);
        if (move != LOCALS_RESUME && now != (move == LOCALS_LEND ? 0 : local->value))
            continue;
        uintptr_t value = move == LOCALS_CLEAR ? 0 : local->value;
        if (local->word)
            *local->word = value;
        else
            pthread_setspecific(local->key, (void *)value);
    }
}
