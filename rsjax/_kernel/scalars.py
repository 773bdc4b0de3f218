"""Single numbers in CUDA C++: their types, literals and operations, which behave as XLA's do."""

from collections.abc import Sequence
from typing import Any

import numpy as np

TYPES = {
    np.dtype("bool"): "bool",
    np.dtype("int32"): "int",
    np.dtype("int64"): "long long",
    np.dtype("uint32"): "unsigned",
    np.dtype("uint64"): "unsigned long long",
    np.dtype("float32"): "float",
    np.dtype("float64"): "double",
    np.dtype("complex64"): "Complex",  # which can only be put together, moved and taken apart
}
UNSIGNED = {1: "unsigned char", 4: "unsigned", 8: "unsigned long long"}  # by their bytes

# Formulas in the operands, whose functions are CUDA's or those of `prelude.cuh`.
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ORDERED = {name: f"{{0}} {sign} {{1}}" for name, sign in _COMPARISONS.items()} | {
    "max": "maximum({0}, {1})",
    "min": "minimum({0}, {1})",
    "clamp": "minimum(maximum({0}, {1}), {2})",
    "sign": "sign_of({0})",
    "convert_element_type": "{0}",
}
_LOGICAL = {"and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} ^ {1}"}
_WHOLE = {  # the overflow of a signed integer is undefined in C++, and XLA's wraps around
    "add": "({unsigned}){0} + {1}",
    "sub": "({unsigned}){0} - {1}",
    "mul": "({unsigned}){0} * {1}",
    "square": "({unsigned}){0} * {0}",
    "neg": "-({unsigned}){0}",
    "abs": "{0} < 0 ? -({unsigned}){0} : {0}",
    "div": "quotient({0}, {1})",
    "rem": "{0} - ({unsigned})quotient({0}, {1}) * {1}",
    "not": "~{0}",
    "shift_left": "({unsigned}){1} < {bits} ? ({unsigned}){0} << {1} : 0",
    "shift_right_logical": "({unsigned}){1} < {bits} ? ({unsigned}){0} >> {1} : 0",
    "shift_right_arithmetic": "({signed}){0} >> minimum<{unsigned}>({1}, {bits} - 1)",
}
_SHORT = ("ceil", "floor", "sqrt")
_LONG = """acos acosh asin asinh atan atanh cbrt cos cosh erf erfc exp exp2 expm1 lgamma log log1p
    sin sinh tan tanh""".split()  # noqa: SIM905
_REAL = {name: f"{name}({{0}})" for name in (*_SHORT, *_LONG)} | {
    "add": "{0} + {1}",
    "add_any": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "square": "{0} * {0}",
    "neg": "-{0}",
    "abs": "fabs({0})",
    "div": "{0} / {1}",
    "rem": "fmod({0}, {1})",
    "pow": "pow({0}, {1})",
    "atan2": "atan2({0}, {1})",
    "rsqrt": "1 / sqrt({0})",
    "logistic": "1 / (1 + exp(-{0}))",
    "erf_inv": "erfinv({0})",
    "is_finite": "isfinite({0})",
    "complex": "Complex{{{0}, {1}}}",
}
# Each of these is one function that many statements call. Inlined, they bloat the code.
CALLED = (*_LONG, "atan2", "erf_inv", "logistic", "pow", "rem")
FUNCTIONS = "".join(
    f"template <class T> static __device__ __noinline__ T {name}_of(T a{', T b' * ('1}' in form)})"
    f" {{ return {form.format('a', 'b')}; }}\n"
    for name, form in _REAL.items()
    if name in CALLED
)
_FORMULAS = {  # by the kind of the first operand
    "b": _ORDERED | _LOGICAL | {"not": "!{0}"},
    "i": _ORDERED | _LOGICAL | _WHOLE,
    "u": _ORDERED | _LOGICAL | _WHOLE,
    "f": _ORDERED | _REAL,
    "c": {"real": "{0}.real", "imag": "{0}.imag"},
}


class UntranslatableError(TypeError):
    """A function has an operation or a type that a kernel cannot have. The message names it."""


def known_dtype(dtype: Any) -> np.dtype:
    """The type, which must be one of `TYPES`."""
    if dtype not in TYPES:
        raise UntranslatableError(f"arrays of {dtype}")
    return np.dtype(dtype)


def literal(number: Any, dtype: np.dtype) -> str:
    """A number of this type, exactly."""
    number = np.asarray(number, dtype)
    if dtype.kind == "f" and np.isfinite(number):
        return f"({TYPES[dtype]}){number.item()!r}"
    word = f"({UNSIGNED[dtype.itemsize]}){words(number)[0]}"
    return f"bits<{TYPES[dtype]}>({word})" if dtype.kind in "fc" else f"({TYPES[dtype]}){word}"


def words(array: np.ndarray) -> list[str]:
    """The bits of each element, as an unsigned literal."""
    return [f"{word}U" for word in array.ravel().view(f"u{array.itemsize}").tolist()]


def formula(
    name: str, operands: Sequence[str], given: np.dtype, made: np.dtype, params: Any
) -> str:
    """An elementwise primitive, whose first operand has the type `given` and its result `made`."""
    if name == "select_n":
        index, *cases, last = operands
        return "".join(f"{index} == {at} ? {case} : " for at, case in enumerate(cases)) + last
    if name == "round":
        return f"{'rint' if params['rounding_method'] else 'round'}({operands[0]})"
    if name == "bitcast_convert_type" and given.itemsize == made.itemsize:
        return f"bits<{TYPES[made]}>({operands[0]})"
    if name == "convert_element_type" and given.kind == "f" and made.kind in "iu":
        limits = (literal(limit, made) for limit in (np.iinfo(made).min, np.iinfo(made).max))
        return f"saturated({', '.join([*operands, *limits])})"
    if name not in _FORMULAS[given.kind] or (made.kind == "c" and name != "complex"):
        raise UntranslatableError(f"{name} on arrays of {given}")
    if given.kind == "f" and name in CALLED:
        return f"{name}_of<{TYPES[given]}>({', '.join(operands)})"
    bits, signed = 8 * given.itemsize, "int" if given.itemsize == 4 else "long long"
    types = {"unsigned": UNSIGNED[given.itemsize], "signed": signed}
    return _FORMULAS[given.kind][name].format(*operands, **types, bits=bits)
