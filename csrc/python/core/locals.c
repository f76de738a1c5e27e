#include "python/core/locals.h"

#include <limits.h>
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

/* A thread's descriptor and some of its blocks may lie in the memory of its stack. */
static void keep_out_of_stack(uintptr_t *start, uintptr_t *Py_UNUSED(end), void *home)
{
    Fiber *main = ((Home *)home)->main;
    if ((uintptr_t)start > ((Home *)home)->stack_low)
        main->top = Py_MIN(main->top, (uintptr_t)start);
}

/* Returns whether the libraries have changed, and with them what any address means. */
static bool survey(Home *home)
{
    if (likely(!elf_refresh(&home->libraries)))
        return false;
    home->surveys++;
    forget_sites(home, 0);
    keep_out_of_stack((uintptr_t *)pthread_self(), NULL, home);
    keep_out_of_stack((uintptr_t *)(void *)&errno, NULL, home);
    return true;
}

/* Under the first frame of a real greenlet, the stack holds anything. */
static inline bool is_whole(const Home *home, c_frame_t frame, const site_t *site)
{
    uintptr_t end = (uintptr_t)frame_end(frame, site);
    return end > (uintptr_t)frame.sp && end <= home->current->top && end % sizeof end == 0;
}

static __attribute__((noinline)) const site_t *learn(Home *home, c_frame_t frame)
{
    enum { FIRST_CAPACITY = 256 };
    static const site_t unknown = {.reach = REACH_ALL};
    site_t site = {.address = frame.address};
    survey(home);
    if (2 * home->site_count >= home->site_mask)
        forget_sites(home, Py_MAX(2 * (home->site_mask + 1), FIRST_CAPACITY));
    if (!home->libraries || !home->site_mask || !elf_describe(home->libraries, &site))
        return &unknown;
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
    char *unmarked =
        NULL; /* the innermost such activation that has only harmless frames under it */
    for (const site_t *site;; frame = frame_caller(frame, site)) {
        site = site_of(home, frame);
        if (unlikely(site->reach)) {
            if (!reach && survey(home))
                site = site_of(home, frame);
            reach |= site->reach;
            unmarked = site->reach > REACH_FOREIGN ? NULL : unmarked;
        } else if (site->activation) {
            char *mark = frame.sp + site->activation;
            bool is_real = reach <= REACH_FOREIGN ||
                           interp_find_activation(home->ts, &fiber->interp, mark, mark + 1);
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
    return reach & ~REACH_FOREIGN;
}

/* Taking words, and putting them back. */

static bool take(parked_locals_t *parked, local_t local)
{
    if (likely(local.value - parked->low >= parked->size))
        return false;
    if (parked->taken)
        parked->taken[parked->count] = local;
    parked->count++;
    return parked->taken;
}

/* Large blocks are mostly zeros, or else far from any stack, so whole runs are ruled out first. */
static void take_words(uintptr_t *word, uintptr_t *end, void *arg)
{
    enum { RUN = 32 };
    typedef uintptr_t pair_t __attribute__((vector_size(2 * sizeof *word), aligned(1), may_alias));
    parked_locals_t *parked = arg;
    while (word < end) {
        pair_t signs = {0};
        for (int i = 0; end - word >= RUN && i < RUN / 2; i++) {
            pair_t offsets = ((const pair_t *)word)[i] - parked->low;
            signs |= (offsets - parked->size) & ~offsets;
        }
        if (end - word >= RUN && (intptr_t)(signs[0] | signs[1]) >= 0)
            word += RUN;
        else
            for (uintptr_t *last = word + Py_MIN(end - word, RUN); word < last; word++)
                if (take(parked, (local_t){.word = word, .value = *word}))
                    *word = 0;
    }
}

parked_locals_t locals_take(Home *home, reach_t reach, uintptr_t low, local_t *taken)
{
    if (!taken)
        survey(home);
    if (!taken && home->current == home->main)
        elf_each_block(home->libraries, reach, (block_visitor_t){keep_out_of_stack, home});
    parked_locals_t parked = {low, home->current->top - low, taken, 0, home->surveys};
    elf_each_block(home->libraries, reach, (block_visitor_t){take_words, &parked});
    for (unsigned key = 0; (key = elf_next_key(home->libraries, key)) < PTHREAD_KEYS_MAX; key++)
        if (take(&parked, (local_t){.key = key, .value = (uintptr_t)pthread_getspecific(key)}))
            pthread_setspecific(key, NULL);
    return parked;
}

static void find_word(uintptr_t *word, uintptr_t *end, void *wanted)
{
    if (*(uintptr_t **)wanted >= word && *(uintptr_t **)wanted < end)
        *(uintptr_t **)wanted = NULL;
}

/* A word may have been left over from an earlier call, and its library unloaded since. */
static bool is_gone(Home *home, const parked_locals_t *parked, uintptr_t *word)
{
    survey(home);
    if (home->surveys == parked->surveys)
        return false;
    elf_each_block(home->libraries, REACH_ALL, (block_visitor_t){find_word, &word});
    return word;
}

void locals_put_back(Home *home, const parked_locals_t *parked, locals_move_t move)
{
    for (size_t i = 0; i < parked->count; i++) {
        const local_t *local = &parked->taken[i];
        if (local->word && is_gone(home, parked, local->word))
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
