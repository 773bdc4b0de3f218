"""Comparing an objective's program with plain calls of the objective."""

import functools
from typing import Any

import jax
import numpy as np

from rsjax._problem.functions import UserFunction
from rsjax._problem.plain import Place, Plain
from rsjax._problem.tracing.program import Program, Traced, precision_for_callbacks


class DisagreementError(ValueError):
    """The program of a user's `function` is not that function."""

    def __init__(self, function: UserFunction, words: str) -> None:
        super().__init__(words)
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args


def compare(
    plain: Plain, traced: Traced, place: Place, *, value: Any = None, inside: bool = False
) -> None:
    """Raise a `DisagreementError` unless the program gives what a plain call does.

    `value` is that of the objective, if it has been called here already. The barrier of the
    constraints is compared only if the place is well `inside` them.
    """
    objective, program = plain.objective, traced.program
    with precision_for_callbacks(program), jax.set_mesh(None):
        evaluate = (_jitted.__wrapped__ if program.calls_back else _jitted)(program)
        row = np.ravel(evaluate(place.point, *place.extra, *traced.data_of(place.run)))

    def require(name: str, function: UserFunction, claimed: np.ndarray, value: np.ndarray) -> None:
        if not plain.confirms(function, place, claimed, value):
            shown = functools.partial(np.array2string, precision=12, threshold=6)
            raise DisagreementError(
                function,
                f"the compiled program of {name} gave other values than plain calls did: at "
                f"{shown(place.point)} it gave {shown(claimed)}, and not {shown(value)}",
            )

    if objective.constraints is not None:
        margins = plain(objective.constraints, place)
        claimed = np.array([row[-2], row[-1] if inside else margins[1]])
        require("constraints", objective.constraints, claimed, margins)
        if margins[0] > 0 or claimed[0] > 0:  # by rounding
            return
    value = plain(objective.fun, place) if value is None else value
    require("fun", objective.fun, row[: program.size], value)


@functools.lru_cache(maxsize=32)
def _jitted(program: Program) -> Any:
    return jax.jit(program, compiler_options={"xla_backend_optimization_level": 0})
