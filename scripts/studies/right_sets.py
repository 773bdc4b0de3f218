"""How often a search with no `tol` gives the right set of solutions of a disguised problem."""

import collections

from scripts.common import options, print_row
from scripts.problems.disguised import verdict

problems = options(__doc__, problems=1_000).problems
print_row("Call", "Right", "Wrong, with a warning", "Wrong, with none", header=True)
for name, roots in [("`find_roots`", True), ("`minimize`", False)]:
    counts = collections.Counter(verdict(seed, roots=roots, jit=True) for seed in range(problems))
    print_row(name, *(counts[each] for each in ("right", "warned", "wrong")))
