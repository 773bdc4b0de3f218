"""Table I of the paper: RS-CMSA-ESII with each of its five parts turned off."""

from rsjax import Method
from rsjax._experiments.cec_study import Cec2013
from rsjax._experiments.parts import Search
from rsjax.benchmarks import cec2013
from scripts.common import options, print_row, with_mean

PROBLEMS = (8, 9, *range(11, 21))
# As published, for those problems and then their mean.
PAPER = {
    "archive": (.996, .965, .977, .990, .870, .837, .750, .773, .750, .667, .667, .593, .820),
    "elite": (.984, .985, 1.00, 1.00, .903, .833, .750, .820, .750, .667, .705, .615, .834),
    "repair": (.999, .987, 1.00, 1.00, 1.00, .883, .743, .787, .738, .637, .578, .410, .813),
    "merge": (.982, .899, 1.00, 1.00, .963, .837, .750, .793, .738, .667, .505, .365, .792),
    "local": (.955, .990, 1.00, 1.00, .930, .840, .750, .790, .735, .667, .667, .603, .827),
}  # fmt: skip

seeds, columns = options(__doc__, seeds=50).seeds, []
studies = [Cec2013(cec2013(number), range(seeds)) for number in PROBLEMS]
for part, published in PAPER.items():
    search = Search(Method(**{part: False}), {})
    rows = [study.row(study.searched(search)) for study in studies]
    ours = with_mean([row["peak_ratio"] for row in rows], [row["standard_error"] for row in rows])
    columns.append([f"{cell} ({value:.3f})" for cell, value in zip(ours, published, strict=True)])

print(f"Peak ratio over {seeds} seeds, and in brackets as published\n")
print_row("Problem", *(f"without {part}" for part in PAPER), header=True)
for row in zip([*PROBLEMS, "Mean"], *columns, strict=True):
    print_row(*row)
