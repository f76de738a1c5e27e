/* The ABA interleaving, forced: a pop is held just before its compare-and-swap while its node
 * leaves and comes back. Exits with 1 if that does harm, as it must with -DQT_COUNT_STEP=0. */
#include "threads/common.h"

static void (*intruder)(void);

static void intrude(void)
{
    void (*once)(void) = intruder;
    intruder = NULL;
    if (once)
        once();
}

#define QT_BEFORE_SWING() intrude()
#include "lockfree/lists.c"

static qt_lifo_t *stack;
static qt_fifo_t *queue;

/* A, B, C becomes A, C. B is kept out of the spares, so that A gets the node that it had. */
static void take_two_and_return_the_first(void)
{
    uint32_t a = pop(stack->nodes, &stack->top), b = pop(stack->nodes, &stack->top);
    CHECK(stack->nodes[a].value == WORD('A') && stack->nodes[b].value == WORD('B'));
    push(stack->nodes, &stack->top, a);
}

static void of_the_stack(void)
{
    void *value;
    stack = qt_lifo_new(3);
    for (int letter = 'C'; letter >= 'A'; letter--)
        OK(qt_lifo_push(stack, WORD(letter)));
    intruder = take_two_and_return_the_first;
    CHECK(qt_lifo_pop(stack, &value) == 0 && value == WORD('A') && !intruder);
    CHECK(qt_lifo_pop(stack, &value) == 0 && value == WORD('C'));
    CHECK(qt_lifo_pop(stack, &value) == EAGAIN);
}

/* The queue has two nodes, so after two pops the same one is at its head. */
static void go_round(void)
{
    void *value;
    for (int letter = 'A'; letter <= 'B'; letter++) {
        CHECK(qt_fifo_pop(queue, &value) == 0 && value == WORD(letter));
        OK(qt_fifo_push(queue, WORD(letter + 1)));
    }
}

static void of_the_queue(void)
{
    void *value;
    queue = qt_fifo_new(1);
    OK(qt_fifo_push(queue, WORD('A')));
    intruder = go_round;
    CHECK(qt_fifo_pop(queue, &value) == 0 && value == WORD('C') && !intruder);
}

MAIN(TEST(of_the_stack, 0), TEST(of_the_queue, 0))
