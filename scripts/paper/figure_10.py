"""Figure 10 of the paper: the tracking methods on MMPB in [-500, 500]^D with S = 10.

The global cones share one width.
"""

import itertools

from matplotlib import pyplot

from rsjax import Method
from rsjax._experiments.dynamic_studies import Mmpb, Setting
from rsjax._experiments.parts import Search
from scripts.common import options, print_row, save

METHODS = {"rs-cmsa-es": "DRS-CMSA-ES", "rs-cmsa-esii": "DRS-CMSA-ESII", None: "default"}
DIMENSIONS = (5, 10, 20)

arguments = options(__doc__, instances=50)
figure, axes = pyplot.subplots(
    2, 2, figsize=(9, 6.5), sharex=True, sharey="row", layout="constrained"
)
print_row("L", "G", "D", *METHODS.values(), header=True)
for ax, (local_count, global_count) in zip(
    axes.flat, itertools.product((10, 1_000), (5, 10)), strict=True
):
    seeds = range(arguments.instances)
    table = []
    for dimension in DIMENSIONS:
        setting = Setting(dimension, global_count, local_count, box=500.0, shared_width=True)
        part = Mmpb(setting, 10.0, seeds)
        rows = [part.row(part.searched(Search(Method.named(name), {}))) for name in METHODS]
        table.append([(row["peak_ratio"], row["standard_error"]) for row in rows])
        print_row(
            local_count, global_count, dimension, *(f"{m:.3f} ± {e:.3f}" for m, e in table[-1])
        )
    for label, column in zip(METHODS.values(), zip(*table, strict=True), strict=True):
        ax.errorbar(DIMENSIONS, *zip(*column, strict=True), marker="o", capsize=3, label=label)
    ax.set(
        title=f"G = {global_count}, L = {local_count} ({len(seeds)} instances)", xticks=DIMENSIONS
    )
axes[0, 0].legend()
figure.supxlabel("dimension")
figure.supylabel("mean peak ratio")
save(figure, "figure_10")
