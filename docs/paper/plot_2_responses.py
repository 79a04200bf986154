"""
Closed-loop responses
=====================

The oscillator, the cyclic model and the heat equation, each under three gains: the LQR of the mean
plant, the paper's ensemble gain and the tuned gain. Each curve is one *member*, that is one plant
of the family, and is dashed if its loop is unstable.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec

warnings.simplefilter("ignore", ec.UnstableMemberWarning)  # the baselines do fail
build = ec.EnsembleStateSpace.from_function


def experiment(model, training, x0, *, plants=None, free=False):
    """Design on the training parameters, and draw these or other plants."""
    ens = build(model, training)
    gains = {
        "mean plant": ens.nominal_lqr(R=0.1),
        "ensemble": ens.ensemble_lqr(R=0.1),
    }
    gains |= {"tuned": ens.tune_lqr(R=0.1)} | ({"no control": 0} if free else {})
    plots = [ec.plot_state_norm] if free else [ec.plot_control, ec.plot_state_norm]
    size = 10, 0.6 + 2.6 * len(plots)
    options = {"sharey": "row", "squeeze": False, "layout": "constrained"}
    _, axes = plt.subplots(len(plots), len(gains), figsize=size, **options)
    shown, times = build(model, plants or training), np.linspace(0, 5, 1001)
    for plot, row in zip(plots, axes):
        limits = []
        for ax, (name, K) in zip(row, gains.items()):
            limits += plot(
                shown, K, times, x0, ax=ax, colorbar=ax is row[-1]
            ).get_ylim()
            ax.set(title=name, ylim=(min(limits), max(limits)))
            ax.label_outer()
    plt.show()


# %%
# Oscillators with little uncertainty
# -----------------------------------
# All three gains do about equally well.

experiment(ec.models.oscillator, [-0.5, -0.25, 0, 0.25, 0.5], [1, 0])

# %%
# Oscillators with much uncertainty
# ---------------------------------
# The mean plant's gain leaves the member with damping -4 unstable.

experiment(ec.models.oscillator, [-4, -2, 0, 2, 4], [1, 0])

# %%
# The cyclic model on its training parameters
# -------------------------------------------
# The mean plant's gain stabilizes only the mean plant.

five, x0 = [-1000, -500, 0, 500, 1000], [1, 1, -1]
experiment(ec.models.cyclic, five, x0, free=True)

# %%
# The cyclic model on new parameters
# ----------------------------------

experiment(
    ec.models.cyclic, five, x0, plants=[-900, -750, -250, 250, 750, 900], free=True
)

# %%
# The cyclic ensemble that fails
# ------------------------------
# With three members, the ensemble gain leaves one unstable. The tuned gain stabilizes all three.

experiment(ec.models.cyclic, [-1000, 0, 1000], x0, free=True)

# %%
# The heat equation
# -----------------

experiment(ec.models.heat, [-7 * np.pi / 12, -np.pi / 6, np.pi / 4], -np.ones(5))
