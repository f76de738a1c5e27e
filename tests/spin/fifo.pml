/* The queue of csrc/lockfree/lists.c, with its stack of spare nodes. Each line is at most one access
 * to shared memory. With -DCOUNT_STEP=0, links have no count of changes, and ABA breaks it. */
#ifndef COUNT_STEP
#define COUNT_STEP 4
#endif

#define CAPACITY 2
#define NIL 0
#define INDEX(link) ((link) & 3)
#define CHANGED(link, index) ((link) - INDEX(link) + COUNT_STEP + (index))

byte spare = CAPACITY, head = CAPACITY + 1, tail = CAPACITY + 1;
byte value[4], next[4], below[4];

/* What the queue should hold, which changes in the same step as the queue does. */
chan truth = [CAPACITY + 1] of { byte };
bool is_spare[4];

#define SWING(link, seen, index, effect)                                     \
    atomic {                                                                 \
        if                                                                   \
        :: link == seen -> link = CHANGED(seen, index); swung = true; effect \
        :: else -> swung = false                                             \
        fi                                                                   \
    }

inline give_back(index)
{
    do
    :: a = spare;
       below[index] = INDEX(a);
       SWING(spare, a, index, assert(!is_spare[index]); is_spare[index] = true);
       if :: swung -> break :: else fi
    od
}

inline take_spare(index)
{
    do
    :: a = spare;
       index = INDEX(a);
       if :: index == NIL -> break :: else fi;
       b = below[index];
       SWING(spare, a, b, assert(is_spare[index]); is_spare[index] = false);
       if :: swung -> break :: else fi
    od
}

inline push(item)
{
    take_spare(node);
    if
    :: node == NIL
    :: else ->
       value[node] = item;
       a = next[node];
       next[node] = CHANGED(a, NIL);
       do
       :: a = tail;
          b = next[INDEX(a)];
          if
          :: a != tail
          :: else ->
             if
             :: INDEX(b) != NIL -> SWING(tail, a, INDEX(b), skip)
             :: else ->
                SWING(next[INDEX(a)], b, node, truth!item);
                if :: swung -> SWING(tail, a, node, skip); break :: else fi
             fi
          fi
       od
    fi;
    atomic { a = 0; b = 0; node = 0; swung = false }
}

inline pop()
{
    do
    :: a = head;
       b = tail;
       d_step { node = INDEX(next[INDEX(a)]); was_empty = len(truth) == 0 }
       if
       :: a != head
       :: else ->
          if
          :: node == NIL -> assert(was_empty); break
          :: node != NIL && INDEX(a) == INDEX(b) -> SWING(tail, b, node, skip)
          :: else ->
             b = value[node];
             SWING(head, a, node, assert(truth?[eval(b)]); truth?_);
             if :: swung -> node = INDEX(a); give_back(node); break :: else fi
          fi
       fi
    od;
    atomic { a = 0; b = 0; node = 0; swung = false; was_empty = false }
}

#define LOCALS byte a, b, node; bool swung, was_empty

proctype busy() { LOCALS; push(1); push(2); pop(); push(3); pop() }
proctype consumer() { LOCALS; pop() }
proctype producer() { LOCALS; push(4) }

init {
    atomic {
        below[2] = 1;
        is_spare[1] = true;
        is_spare[2] = true;
        run busy(); run consumer(); run producer()
    }
}
