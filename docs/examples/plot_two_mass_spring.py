"""
The ACC benchmark, to its specification
=======================================

Two unit masses are joined by a spring of uncertain stiffness k. A force acts on the first, and only
the position of the second is measured. Wie and Bernstein posed this problem for the 1990 American
Control Conference. The loop must be stable for k in [0.5, 2]. At k = 1, after a unit impulse on the
second mass, it must settle within 0.1 by 15 s with a force of at most 1, and have 30 degrees and
6 dB of margin.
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
# The specification goes in as it is written. With nothing to minimize, the controller of order 4
# leaves the most room in it.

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
# A search of the range found no unstable plant. The matrices are affine in k, so the stable range
# can also be found exactly. The specification asks for no margin at its ends, and gets hardly any;
# ``goals.LoopMargins`` without ``members`` would give every plant one.

low, high = 1 + np.array(ec.stability_range(plant(1), plant(2), design))
print(f"stable for k from {low:.4f} to {high:.4f}")
