"""
The six tables
==============

This page prints each number in the paper's tables beside the value that the package computes.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec

warnings.simplefilter("ignore", ec.UnstableMemberWarning)  # the baselines do fail
build = ec.EnsembleStateSpace.from_function

# %%
# Tables 1 to 3: costs
# --------------------
# These are the costs up to T = 5, averaged over the five members (the plants of the family). The
# tuned gain minimizes the infinite-horizon cost from the same initial state.


def cost_table(model, reach, x0, printed):
    ens = build(model, np.linspace(-reach, reach, 5))
    designs = {
        "mean plant": ens.nominal_lqr(R=0.1),
        "ensemble": ens.ensemble_lqr(R=0.1),
        "tuned": ens.tune_lqr(R=0.1, x0=x0),
    }
    print(f"\n{model.__name__}, five parameters from {-reach} to {reach}")
    print(
        f"{'':10}{'control: paper':>16}{'ours':>14}{'state: paper':>16}{'ours':>14}"
    )
    for name, report in ens.compare(designs, R=0.1, x0=x0, horizon=5).items():
        control, state = report.control_cost.mean() / 2, report.state_cost.mean() / 2
        theirs = printed.get(name, "- -").split()
        print(f"{name:10}{theirs[0]:>16}{control:14.7g}{theirs[1]:>16}{state:14.7g}")


oscillator, cyclic = ec.models.oscillator, ec.models.cyclic
cost_table(
    oscillator,
    0.5,
    [1, 0],
    {"mean plant": "0.0673 0.5732", "ensemble": "0.0672 0.5982"},
)
cost_table(
    oscillator,
    4,
    [1, 0],
    {"mean plant": "2.4505 2.3027", "ensemble": "0.1570 1.0620"},
)
cost_table(
    cyclic,
    1000,
    [1, 1, -1],
    {"mean plant": "5.8303e+26 9.1831e+27", "ensemble": "1186.3073 81.5806"},
)

# %%
# Tables 4 to 6: the size of the Riccati solution
# -----------------------------------------------
# beta1 and beta2 are the square roots of its smallest and largest eigenvalue.


def bounds(low, high, members):
    return (
        build(oscillator, np.linspace(low, high, members))
        .ensemble_lqr(R=0.1)
        .bounds()
    )


tables = {
    "shifted": [
        (-1.5, -0.5, 3, 36.2087, 0.3800),
        (-0.5, 0.5, 3, 3.3834, 0.3258),
        (0.5, 1.5, 3, 0.8357, 0.2786),
    ],
    "refined": [
        (-0.5, 0.5, 3, 3.3834, 0.3258),
        (-0.5, 0.5, 5, 12.8909, 0.2531),
        (-0.5, 0.5, 7, 56.7993, 0.2141),
    ],
    "widened": [
        (-0.5, 0.5, 3, 3.3834, 0.3258),
        (-1, 1, 3, 2.8728, 0.3141),
        (-1.5, 1.5, 3, 2.7616, 0.2949),
        (-5, 5, 3, 3.2346, 0.1824),
    ],
}
for title, rows in tables.items():
    print(
        f"\n{title:20}{'beta2: paper':>14}{'ours':>10}{'beta1: paper':>14}{'ours':>10}"
    )
    for low, high, members, beta2, beta1 in rows:
        ours, label = bounds(low, high, members), f"{members} in [{low}, {high}]"
        print(
            f"{label:20}{beta2:14.4f}{ours.beta2:10.4f}{beta1:14.4f}{ours.beta1:10.4f}"
        )

# %%
# The remark on the stability radius
# ----------------------------------
# The paper proves that a plant is stable if its distance to every member is below a certain radius.
# With the members' damping spread over [1.475, 1.525], no plant in this interval is farther than
# 0.05 from any member. The radius exceeds 0.05 for up to 256 members, so the whole interval is
# proven stable.

counts = 2 ** np.arange(1, 9)
radii = [bounds(1.475, 1.525, members).radius for members in counts]
_, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
ax.semilogx(counts, radii, "o-", base=2, label="certified radius")
ax.axhline(0.05, color="0.4", linestyle="--", label="width of the interval")
ax.set(xlabel="members", ylim=(0, 0.13))
ax.legend(loc="lower left")
plt.show()
