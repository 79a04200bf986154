"""Draw overview.png, the picture on the manual's first page."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec

warnings.simplefilter("ignore", ec.UnstableMemberWarning)
ens = ec.EnsembleStateSpace.from_ranges(
    ec.models.oscillator, {"damping": (-4, 4)}, 5, method="grid"
)
titles = {
    "LQR of the mean plant": ens.nominal_lqr,
    "ensemble_lqr": ens.ensemble_lqr,
    "tune_lqr": ens.tune_lqr,
}
figure, axes = plt.subplots(1, 3, figsize=(9, 2.8), sharey=True, layout="constrained")
for ax, (title, method) in zip(axes, titles.items()):
    ec.plot_state_norm(
        ens,
        method(R=0.1),
        np.linspace(0, 10, 400),
        [1, 0],
        ax=ax,
        colorbar=ax is axes[-1],
    )
    ax.set(title=title, ylim=(1e-4, 1e3))
    ax.label_outer()
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
