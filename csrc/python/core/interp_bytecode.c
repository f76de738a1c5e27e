/* The instruction that a parked frame is in the middle of, and how deep its value stack is there.
 */
#include "python/core/interp_private.h"

#include <opcode.h>

typedef struct {
    const uint8_t *bytes; /* with no instruction specialised or instrumented */
    int length;           /* in code units, as are all positions */
} bytecode_t;

static int opcode_at(bytecode_t code, int at)
{
    return code.bytes[2 * at];
}

static int argument_at(bytecode_t code, int at)
{
    bool extended = at > 0 && opcode_at(code, at - 1) == EXTENDED_ARG;
    return code.bytes[2 * at + 1] | (extended ? argument_at(code, at - 1) << 8 : 0);
}

static instruction_t classify(int opcode, int argument)
{
    switch (opcode) {
#if !PY_FROM(12)
    case PRECALL: /* which makes the call itself once it is specialised */
#endif
    case CALL:
        return (instruction_t){DOES_CALL, .operands = 2 + argument, .arguments = argument};
#if PY_FROM(13)
    case CALL_KW:
        return (instruction_t){DOES_CALL, .operands = 3 + argument, .arguments = argument};
#endif
    case CALL_FUNCTION_EX:
        return (instruction_t){DOES_STAR_CALL, .operands = PY_FROM(14) ? 4 : 3 + (argument & 1)};
    case FOR_ITER:
        return (instruction_t){DOES_NEXT, .operands = PY_FROM(15) ? 2 : 1};
    case SEND:
        return (instruction_t){DOES_NEXT, .operands = PY_FROM(15) ? 3 : 2};
    case LIST_EXTEND:
    case SET_UPDATE:
        return (instruction_t){DOES_UNPACK, .operands = 1};
    default:
        return (instruction_t){DOES_OTHER, .operands = 0};
    }
}

#if PY_FROM(14)
static int depth_at(frame_t *frame, bytecode_t Py_UNUSED(code), int Py_UNUSED(goal))
{
    return (int)(frame->stackpointer - _PyFrame_Stackbase(frame));
}
#else
/* These versions keep the depth in a register, so it is worked out as the compiler did. */

/* 1 for a jump forward, -1 for one back, and 0 for any other instruction. */
static int direction_of(int opcode)
{
    switch (opcode) {
    case FOR_ITER:
    case SEND:
    case JUMP_FORWARD:
#if PY_FROM(12)
    case POP_JUMP_IF_FALSE:
    case POP_JUMP_IF_TRUE:
    case POP_JUMP_IF_NONE:
    case POP_JUMP_IF_NOT_NONE:
        return 1;
#else
    case JUMP_IF_FALSE_OR_POP:
    case JUMP_IF_TRUE_OR_POP:
    case POP_JUMP_FORWARD_IF_FALSE:
    case POP_JUMP_FORWARD_IF_TRUE:
    case POP_JUMP_FORWARD_IF_NONE:
    case POP_JUMP_FORWARD_IF_NOT_NONE:
        return 1;
    case POP_JUMP_BACKWARD_IF_FALSE:
    case POP_JUMP_BACKWARD_IF_TRUE:
    case POP_JUMP_BACKWARD_IF_NONE:
    case POP_JUMP_BACKWARD_IF_NOT_NONE:
#endif
    case JUMP_BACKWARD:
    case JUMP_BACKWARD_NO_INTERRUPT:
        return -1;
    default:
        return 0;
    }
}

static bool falls_through(int opcode)
{
    switch (opcode) {
#if PY_FROM(12)
    case RETURN_CONST:
#endif
    case RETURN_VALUE:
    case RAISE_VARARGS:
    case RERAISE:
    case JUMP_FORWARD:
    case JUMP_BACKWARD:
    case JUMP_BACKWARD_NO_INTERRUPT:
        return false;
    default:
        return true;
    }
}

static int effect_of(int opcode, int argument, bool jumps)
{
#if !PY_FROM(12)
    if (opcode == PRECALL || opcode == CALL) /* the compiler has the first pop the arguments */
        return opcode == CALL ? -1 - argument : 0;
#endif
    if (opcode == RETURN_GENERATOR) /* the first value that is sent */
        return 1;
    return PyCompile_OpcodeStackEffectWithJump(opcode, argument, jumps);
}

typedef struct {
    bytecode_t code;
    int *depths;  /* by position: one more than the depth, or 0 if it has not been reached */
    int *pending; /* positions that have been reached, and not yet left */
    int count;
} flow_t;

static void reach(flow_t *flow, int at, long depth)
{
    if (at >= 0 && at < flow->code.length && !flow->depths[at] && depth >= 0 && depth < INT_MAX) {
        flow->depths[at] = (int)depth + 1;
        flow->pending[flow->count++] = at;
    }
}

/* An entry is four numbers: the start, the length, the handler, and the depth with one flag. Each
 * has six bits to a byte, and a seventh that says that more follow. */
static void reach_handlers(flow_t *flow, PyObject *table)
{
    const uint8_t *next = (uint8_t *)PyBytes_AS_STRING(table);
    for (const uint8_t *end = next + PyBytes_GET_SIZE(table); next < end;) {
        unsigned entry[4] = {0};
        for (int i = 0; i < 4 && next < end; i += !(*next++ & 64))
            entry[i] = entry[i] << 6 | (*next & 63);
        reach(flow, (int)entry[2], (long)(entry[3] >> 1) + (entry[3] & 1) + 1);
    }
}

/* Negative if it is not known. */
static int depth_at(frame_t *frame, bytecode_t code, int goal)
{
    int *memory = PyMem_RawCalloc(2 * (size_t)code.length, sizeof *memory);
    if (!memory)
        return -1;
    flow_t flow = {code, memory, memory + code.length, 0};
    reach_handlers(&flow, code_of(frame)->co_exceptiontable);
    reach(&flow, 0, 0);
    while (flow.count && !flow.depths[goal]) {
        int at = flow.pending[--flow.count], next = at + 1;
        int opcode = opcode_at(code, at), argument = argument_at(code, at);
        long depth = flow.depths[at] - 1;
        while (next < code.length && opcode_at(code, next) == CACHE)
            next++;
        if (direction_of(opcode))
            reach(&flow, next + direction_of(opcode) * argument,
                  depth + effect_of(opcode, argument, true));
        if (falls_through(opcode))
            reach(&flow, next, depth + effect_of(opcode, argument, false));
    }
    int depth = flow.depths[goal] - 1;
    PyMem_RawFree(memory);
    return depth;
}
#endif

static int count_keywords(frame_t *frame, bytecode_t code, int at, int top)
{
#if PY_FROM(13)
    PyObject *names = opcode_at(code, at) == CALL_KW ? object_in(frame->localsplus[top - 1]) : NULL;
#else
    (void)top;
    int before = at - 1;
    if (!PY_FROM(12) && opcode_at(code, at) == CALL)
        before -= 2; /* PRECALL and its cache */
    while (before > 0 && opcode_at(code, before) == EXTENDED_ARG)
        before--;
    PyObject *names = before >= 0 && opcode_at(code, before) == KW_NAMES
                          ? PyTuple_GET_ITEM(code_of(frame)->co_consts, argument_at(code, before))
                          : NULL;
#endif
    /* The slot may be stale, so look only at a constant. */
    PyObject *constants = code_of(frame)->co_consts;
    for (Py_ssize_t i = 0; names && i < PyTuple_GET_SIZE(constants); i++)
        if (PyTuple_GET_ITEM(constants, i) == names && PyTuple_CheckExact(names))
            return (int)PyTuple_GET_SIZE(names);
    return 0;
}

instruction_t interp_instruction(frame_t *frame)
{
    PyCodeObject *owner = code_of(frame);
    PyObject *bytes = PyCode_GetCode(owner);
    instruction_t found = {DOES_OTHER, .operands = 0};
    if (!bytes) {
        PyErr_Clear();
        return found;
    }
    bytecode_t code = {(uint8_t *)PyBytes_AS_STRING(bytes), (int)(PyBytes_GET_SIZE(bytes) / 2)};
    int at = _PyInterpreterFrame_LASTI(frame);
    if (at >= 0 && at < code.length)
        found = classify(opcode_at(code, at), argument_at(code, at));
    int depth = found.operands ? depth_at(frame, code, at) : 0;
    found.top = owner->co_nlocalsplus + depth;
    bool fits = depth >= found.operands && depth <= owner->co_stacksize;
    if (fits && found.does == DOES_CALL)
        found.keywords = count_keywords(frame, code, at, found.top);
    Py_DECREF(bytes);
    return fits ? found : (instruction_t){DOES_OTHER, .operands = 0};
}
