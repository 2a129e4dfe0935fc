"""The instructions of a tape.

An instruction is a row ``(opcode, a, b, out)`` of slot numbers in one array of values. An unused
operand is the slot `ZERO`.
"""

OPCODE, A, B, OUT = range(4)
ZERO = 0

ADD, MUL, SUB, SQUARE, DIV, NEG, COPY = range(7)
POW, POW_CONSTANT, MIN, MAX = range(7, 11)
LESS, LESS_EQUAL, EQUAL, NOT_EQUAL = range(11, 15)
# KEEP is a if b is true and DROP is a if b is false; otherwise they are 0.
KEEP, DROP = range(15, 17)
ABS, EXP, LOG, LOG10, SQRT, SIN, COS, TAN = range(17, 25)
SINH, COSH, TANH, ASIN, ACOS, ATAN, ASINH, ACOSH, ATANH = range(25, 34)
# For these two, b holds the number of the slot at which an array begins, and the slot before that
# has its length. PIECE counts the entries that are at most a, and FETCH is the entry number a.
PIECE, FETCH = range(34, 36)
# CALL + k applies Python callback k to the slots from a up to out.
CALL = 36

FUNCTIONS = {
    "abs": ABS,
    "exp": EXP,
    "log": LOG,
    "log10": LOG10,
    "sqrt": SQRT,
    "sin": SIN,
    "cos": COS,
    "tan": TAN,
    "sinh": SINH,
    "cosh": COSH,
    "tanh": TANH,
    "asin": ASIN,
    "acos": ACOS,
    "atan": ATAN,
    "asinh": ASINH,
    "acosh": ACOSH,
    "atanh": ATANH,
}

# Nodes of the expression graph that become no instruction.
LEAF, ALIAS = -1, -2
