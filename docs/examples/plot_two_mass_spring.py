"""
The ACC benchmark, to its specification
=======================================

Two unit masses are joined by a spring of uncertain stiffness k. A force acts on the first, and only
the position of the second is measured. Wie and Bernstein posed this problem for the 1990 American
Control Conference. The loop must be stable for k in [0.5, 2]. At k = 1, after a unit impulse on the
second mass, its position must settle to within 0.1 by 15 s, with a force of at most 1. At k = 1 the
loop also needs a phase margin of 30 degrees and a gain margin of 6 dB.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec
from ensemble_ctrl import blocks, goals


def plant(k):
    masses = ec.models.two_mass_spring(k)
    B = np.column_stack([masses.B, [0, 0, 0, 1]])
    return ct.ss(masses.A, B, [0, 1, 0, 0], 0, inputs=["u", "w"], outputs="y")


# %%
# Each requirement becomes a goal, and ``members`` applies it only to the plant with k = 1. There is
# nothing to minimize, so ``tune`` finds the controller of order 4 that stays furthest inside the
# limits.

nominal = {"k": 1}
design = ec.tune(
    plant,
    blocks.Dynamic("y", "u", 4),
    subject_to=[
        goals.Impulse("w", "y", settling_time=15, tolerance=0.1, members=nominal),
        goals.Impulse("w", "u", peak=1, members=nominal),
        goals.LoopMargins("u", gain_margin=2, phase_margin=30, members=nominal),
    ],
    ranges={"k": (0.5, 2)},
)
print(design)

# %%

ec.plot_goals(design, colorbar=False)
plt.show()

# %%
# The search over k found no unstable plant. The matrices are affine in k, so the stable range can
# also be found exactly. The specification asks for no margin at k = 0.5 and k = 2, and the design
# has hardly any there. ``goals.LoopMargins`` without ``members`` would require a margin for every
# k.

low, high = 1 + np.array(ec.stability_range(plant(1), plant(2), design))
print(f"stable for k from {low:.4f} to {high:.4f}")
