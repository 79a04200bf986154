"""
Decay against the control weight
================================

The largest real part of the closed-loop poles of the most unstable of five oscillators, against the
control weight alpha, which is ``R``. The two baselines, ``nominal_lqr`` and ``averaged_lqr``,
stabilize this oscillator only if alpha is small.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec

warnings.simplefilter("ignore", ec.UnstableMemberWarning)  # the baselines do fail
build = ec.EnsembleStateSpace.from_function
alphas = np.logspace(-5, 2, 36)

_, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for ax, reach in zip(axes, (4, 40)):
    ens = build(ec.models.oscillator, np.linspace(-reach, reach, 5))
    for method in (ens.nominal_lqr, ens.averaged_lqr, ens.ensemble_lqr, ens.tune_lqr):
        growth = [-method(R=alpha).report.decay_rate[0] for alpha in alphas]
        ax.semilogx(alphas, growth, label=method.__name__)
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set_yscale("symlog", linthresh=0.1)
    ax.set(title=f"damping {-reach}", xlabel="alpha", ylabel="largest real part")
axes[0].legend(loc="upper left")

# %%
# At alpha = 0.1, the same gains over the whole range of damping and beyond it:

ens = build(ec.models.oscillator, [-4, -2, 0, 2, 4])
methods = (ens.nominal_lqr, ens.averaged_lqr, ens.ensemble_lqr, ens.tune_lqr)
designs = {method.__name__: method(R=0.1) for method in methods}
fine = build(ec.models.oscillator, np.linspace(-8, 6, 141))
_, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for ax, quantity in zip(axes, ("cost", "decay_rate")):
    ec.plot_sweep(fine, designs, R=0.1, quantity=quantity, ax=ax)
    ax.set_xlabel("damping")
plt.show()
