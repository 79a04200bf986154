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


def plant(stiffness):
    return ec.models.two_mass_spring(stiffness)["position2", :]


# %%
# Performance is asked only at k = 1, so the ends of the range get little weight in the cost. They
# must still be stable, and the limit on the sensitivity keeps them away from the edge. Q weighs the
# measured position and the spring's stretch, and noise pushes both masses. The weights come from a
# search for the specification: ``tune_lqg`` has no limit on a settling time.

springs = [{"stiffness": k} for k in (0.5, 1, 2)]
ens = ec.EnsembleStateSpace.from_function(plant, springs, weights=[1, 1000, 1])
position, stretch = np.array([[0, 1, 0, 0], [1, -1, 0, 0]])
Q = 0.04 * np.outer(position, position) + 0.6 * np.outer(stretch, stretch)
design = ec.tune_lqg(ens, Q, 1, [0.9, 0.3], 1, G=np.eye(4)[:, 2:], max_sensitivity=6)
print(design)

# %%
# The matrices are affine in k, so the stable range is exact. The other figures come from
# python-control. An impulse on the second mass gives it a velocity of one.

low, high = 1 + np.array(ec.stability_range(plant(1), plant(2), design))
C, times = design.controller(), np.linspace(0, 60, 6001)
response = ct.initial_response(design.closed_loop(plant(1)), times, np.eye(8)[3])
force = -ct.forced_response(C, times, response.outputs).outputs
gains, phases, *_ = ct.stability_margins(C * plant(1), returnall=True)

for name, value, sense, limit in [
    ("lowest stable k", low, "<=", 0.5),
    ("highest stable k", high, ">=", 2),
    ("settling time (s)", times[np.abs(response.outputs) > 0.1][-1], "<=", 15),
    ("largest force", np.abs(force).max(), "<=", 1),
    ("phase margin (degrees)", np.abs(phases).min(), ">=", 30),
    ("gain margin (dB)", np.abs(ct.mag2db(gains)).min(), ">=", 6),
]:
    miss = value - limit if sense == "<=" else limit - value
    verdict = "met" if miss <= 0 else f"missed by {miss:.2g}"
    print(f"{name:24}{value:7.3g} {sense} {limit:<5}{verdict}")

# %%

_, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(times, response.outputs)
top.fill_between([15, 30], -0.1, 0.1, color="0.85", label="allowed from 15 s")
top.set(ylabel="position of the second mass")
top.legend()
bottom.plot(times, force)
bottom.set(xlabel="time (s)", ylabel="force", xlim=(0, 30))
plt.show()

# %%
# The soft spring is the hard case: its loop touches the limit, far nearer to -1 than the others.

ec.plot_nyquist(ens, design)
plt.show()
