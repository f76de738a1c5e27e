/* A reactor's timers. They form a pairing heap, whose nodes are in the tasks: starting a timer
 * takes constant time and cannot fail. */
#include "threads/reactor.h"

static qt_timer_t *meld(qt_timer_t *a, qt_timer_t *b)
{
    if (!a || !b)
        return a ? a : b;
    if (b->deadline < a->deadline || (b->deadline == a->deadline && b->serial < a->serial)) {
        qt_timer_t *earlier = b;
        b = a;
        a = earlier;
    }
    if ((b->sibling = a->child))
        b->sibling->before = b;
    b->before = a;
    a->child = b;
    return a;
}

static qt_timer_t *cut(qt_timer_t **list)
{
    qt_timer_t *timer = *list;
    if (timer) {
        *list = timer->sibling;
        timer->sibling = timer->before = NULL;
    }
    return timer;
}

/* In pairs from the left, and then the pairs from the right. */
static qt_timer_t *meld_siblings(qt_timer_t *siblings)
{
    qt_timer_t *pairs = NULL, *root = NULL;
    while (siblings) {
        qt_timer_t *first = cut(&siblings);
        qt_timer_t *pair = meld(first, cut(&siblings));
        pair->sibling = pairs;
        pairs = pair;
    }
    while (pairs)
        root = meld(root, cut(&pairs));
    return root;
}

static void remove_timer(qt_reactor_t *reactor, qt_timer_t *timer)
{
    qt_timer_t *before = timer->before;
    if (before) {
        *(before->child == timer ? &before->child : &before->sibling) = timer->sibling;
        if (timer->sibling)
            timer->sibling->before = before;
    } else if (reactor->timers == timer) {
        reactor->timers = NULL;
    } else {
        return;
    }
    reactor->timers = meld(reactor->timers, meld_siblings(timer->child));
    timer->before = NULL;
}

void qt_timer_start_(qt_reactor_t *reactor, qt_task_t *self, qt_time_t deadline)
{
    pthread_mutex_lock(&reactor->lock);
    QT_POKE(reactor->pending, QT_PEEK(reactor->pending) + 1);
    self->timer = (qt_timer_t){.deadline = deadline, .serial = reactor->serial++};
    reactor->timers = meld(reactor->timers, &self->timer);
    qt_reactor_wake_by_(reactor, deadline);
    pthread_mutex_unlock(&reactor->lock);
}

void qt_timer_stop_(qt_reactor_t *reactor, qt_task_t *self)
{
    pthread_mutex_lock(&reactor->lock);
    QT_POKE(reactor->pending, QT_PEEK(reactor->pending) - 1);
    remove_timer(reactor, &self->timer);
    pthread_mutex_unlock(&reactor->lock);
}

void qt_timers_expire_(qt_reactor_t *reactor, qt_time_t now, qt_claims_t *claims)
{
    while (reactor->timers && reactor->timers->deadline <= now) {
        qt_task_t *task = QT_CONTAINER(reactor->timers, qt_task_t, timer);
        remove_timer(reactor, &task->timer);
        if (qt_claim(task))
            qt_claims_add(claims, task);
    }
}
