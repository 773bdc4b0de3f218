"""The options that define a method, and the methods that have names."""

import dataclasses
from typing import Any

# The five parts that RS-CMSA-ESII adds to RS-CMSA-ES, each a switch of `Method`.
PARTS = ("archive", "elite", "repair", "merge", "local")


def static(default: Any) -> Any:
    """A dataclass field that shapes the compiled program, so that a new value compiles again."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """The options of a search. `Method()` is RS-CMSA-ESII as published.

    The first five are traced, so a sweep over them is one `vmap`. The others shape the program,
    and a part that is off is not in it. To vary another method, use
    `dataclasses.replace(Method.named(name), ...)`.

    Attributes:
        merge_threshold: T_merge, the mergeability above which a minimum is probed.
        local_threshold: c_local. A larger one gives up sooner on a restart that looks local.
        criticality_threshold: The share of samples that a taboo region must reject to be checked.
        new_share: α_new, the share of global ends that should be new minima.
        global_share: α_global, how much a local end shrinks the taboo regions.
        offspring: λ. None gives floor(6 √D).
        subpopulations: N_s. More than one gives the restart scheme and the constants of 2017.
        archive: Adapt taboo distances by eq. 5 and 6, and not by the rule of 2017.
        elite: Take an elite's direction from the current mean (eq. 7), and not as it was born.
        repair: Move a point outside the box into it, and not rank it last unevaluated.
        merge: End a restart that is heading for a known minimum.
        local: End a restart that is heading for a local minimum.
        scouting: Basin hopping. Give part of the budget to narrow restarts that jump between
            local minima.
        adaptive_tol: Without a `tol`, judge values by how f rises near the minima, in any units.
            Also measure noise, and test whether minima are isolated.
        memory: When tracking, keep seeking lost minima, and use the typical displacement.
        hurry: When tracking, adapt σ faster, check one sentinel, and stop at the known level.
        newton: BFGS. Share the budget with local searches, for as long as they pay. With
            `scouting`, a static search also grows its population when small ones fail (IPOP).
        pursuit: Prediction-based reinitialisation. When tracking, forecast each minimum's place
            and value, sample on a shell around one that is lost, and explore by nearest-better
            clustering. It acts with `memory`.
    """

    merge_threshold: float = 0.5
    local_threshold: float = 0.04
    criticality_threshold: float = 0.01
    new_share: float = 0.5
    global_share: float = 0.5

    offspring: int | None = static(None)
    subpopulations: int = static(1)

    archive: bool = static(True)
    elite: bool = static(True)
    repair: bool = static(True)
    merge: bool = static(True)
    local: bool = static(True)

    scouting: bool = static(False)
    adaptive_tol: bool = static(False)
    memory: bool = static(False)
    hurry: bool = static(False)
    newton: bool = static(False)
    pursuit: bool = static(False)

    @staticmethod
    def named(name: str | None = None) -> "Method":
        """The options of a method that has a name, or of the default one, "rs-cmsa-newton"."""
        if name is not None and name not in NAMED:
            raise ValueError(f"method must be one of {', '.join(map(repr, NAMED))}, got {name!r}")
        return NAMED[name or DEFAULT]


DEFAULT = "rs-cmsa-newton"
_SCOUT = Method(scouting=True, adaptive_tol=True, memory=True, hurry=True)
FORMER_DEFAULTS = ("rs-cmsa-scout",)
NAMED = {
    DEFAULT: dataclasses.replace(_SCOUT, newton=True, pursuit=True),
    "rs-cmsa-scout": _SCOUT,
    "rs-cmsa-esii": Method(),
    "rs-cmsa-es": Method(
        subpopulations=50, archive=False, elite=False, repair=False, merge=False, local=False
    ),
}
