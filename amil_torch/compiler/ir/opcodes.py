"""Every operation that a scalar graph can hold. docs/compiler.md says how to add one."""

from enum import Enum, auto


class Opcode(Enum):
    """`attr` is the attribute of a node. Operands have the result's type, unless a note says no."""

    # Leaves.
    CONST = auto()  # attr: the value
    VAR = auto()  # given its value by a loop, a linear solve or the kernel's builder
    LOAD = auto()  # (index), attr: the buffer's name

    # Arithmetic and logic.
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    NEG = auto()
    ABS = auto()
    MAX = auto()
    MIN = auto()
    POW = auto()
    RINT = auto()
    AND = auto()
    OR = auto()
    XOR = auto()
    SHL = auto()
    SHR = auto()
    LT = auto()  # The three comparisons give a truth value.
    LE = auto()
    EQ = auto()
    SELECT = auto()  # (condition, if true, if false)
    CAST = auto()
    CHECK = auto()  # Its operand. Where that is false it sets a flag, attr: (buffer, index).

    # Functions of floats, from SQRT to FMOD. Each serves the ATen operation of the same name.
    SQRT = auto()
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    LOG2 = auto()
    LOG10 = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ASIN = auto()
    ACOS = auto()
    ATAN = auto()
    ASINH = auto()
    ACOSH = auto()
    ATANH = auto()
    SIGMOID = auto()
    ERF = auto()
    ERFC = auto()
    FLOOR = auto()
    CEIL = auto()
    TRUNC = auto()
    ATAN2 = auto()
    HYPOT = auto()
    FMOD = auto()

    # These have the value of their first operand, and emit no code.
    STOP = auto()  # It has no derivative, and no product is fused across it.
    MARK = auto()  # a node of its own to differentiate by, attr: a label
    WITHIN = auto()  # attr: bounds that the value is promised to keep
    WITH_GRADIENT_OF = auto()  # (value, surrogate): the derivative is the surrogate's

    # Regions have several results. Their constructors in graph.py give the operands.
    GUARD = auto()
    LOOP = auto()
    SOLVE = auto()
    RESULT = auto()  # (region), attr: which result

    # Vectors. Their constructors in vectors.py say what they do.
    SPREAD = auto()
    CONSTANTS = auto()  # attr: the values
    SPAN = auto()  # (first index), attr: the buffer's name
    ENTRY = auto()  # attr: which entry
    TAKE = auto()  # attr: the indices
    SCATTER = auto()  # attr: the indices
    PICK = auto()  # (vector, indices)
    PUT = auto()  # (values, indices), attr: whether the values for one place add up
    JOIN = auto()
    REDUCE = auto()  # attr: the operation
    PRODUCT = auto()  # attr: the shape

    # Only the vector maths makes these, after all derivatives have been taken.
    FMA = auto()
    COPYSIGN = auto()
    BITCAST = auto()
    LIBM = auto()  # attr: the name of a function of the C library

    __hash__ = object.__hash__  # Enum's own is in Python, and every new node needs it.

    def __str__(self) -> str:
        return self.name.lower()


FUNCTIONS = [op for op in Opcode if Opcode.SQRT.value <= op.value <= Opcode.FMOD.value]
ANNOTATIONS = {Opcode.STOP, Opcode.MARK, Opcode.WITHIN, Opcode.WITH_GRADIENT_OF}
REGIONS = {Opcode.GUARD, Opcode.LOOP, Opcode.SOLVE}
