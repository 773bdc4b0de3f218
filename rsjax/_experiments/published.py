"""Published figures. The tables are of Ahrari, Elsayed, Sarker, Essam and Coello Coello (2022)."""

# Table II: the peak ratio on problems 1 to 20, averaged over the accuracies 1e-3, 1e-4 and 1e-5.
TABLE_II = {
    "rs-cmsa-esii": (
        1.000, 1.000, 1.000, 1.000, 1.000, 1.000, 1.000, 0.997, 0.990, 1.000,
        1.000, 1.000, 0.993, 0.850, 0.750, 0.833, 0.750, 0.667, 0.703, 0.618,
    ),
    "rs-cmsa-es": (
        1.000, 1.000, 1.000, 1.000, 1.000, 0.999, 0.998, 0.875, 0.734, 1.000,
        0.997, 0.948, 0.997, 0.803, 0.745, 0.667, 0.695, 0.667, 0.508, 0.468,
    ),
}  # fmt: skip
TABLE_II_MEAN = {"rs-cmsa-esii": 0.907, "rs-cmsa-es": 0.855}  # not the means of rounded figures

# Table III: the mean peak ratio on MMPB(5, 5, 5) in [−1, 1]^5, for each shift S.
TABLE_III = {
    "rs-cmsa-esii": {0.1: 0.993, 0.2: 0.993, 0.3: 0.992, 0.4: 0.994, 0.5: 0.993},
    "rs-cmsa-es": {0.1: 0.981, 0.2: 0.976, 0.3: 0.981, 0.4: 0.981, 0.5: 0.970},
}

# CEC 2022: the peak ratio on problems 1 to 24 of DAEA, the best entry, on the organisers' slides.
DAEA = (
    0.753, 1.000, 1.000, 1.000, 0.653, 0.337, 0.665, 0.687, 0.687, 0.636, 0.605, 0.584,
    0.645, 0.622, 0.480, 0.584, 0.649, 0.971, 0.838, 0.951, 0.565, 0.428, 0.602, 0.524,
)  # fmt: skip


def counterpart(method: str | None) -> str:
    """The published method to set beside a method: itself if it is one, or else the record."""
    return method if method and method in TABLE_II else "rs-cmsa-esii"
