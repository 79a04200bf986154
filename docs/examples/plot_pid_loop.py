"""
A PI loop for a family of processes
===================================

A process has three lags, and its gain and main time constant are uncertain. Only its output is
measured. A PI controller is output feedback with one integrator: ``u = -Kp y - Ki z``.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec


def process(gain, lag):
    A = [[-2, 0, 0], [1 / lag, -1 / lag, 0], [0, 1, -1]]
    return ct.ss(A, [[2 * gain], [0], [0]], [[0, 0, 1]], 0, inputs="valve", outputs="level")


ranges = {"gain": (0.5, 2), "lag": (2, 6)}
ens = ec.EnsembleStateSpace.from_ranges(process, ranges, 3, method="grid")

# %%
# Q weighs the three states and then the integrator. A larger R gives a gentler loop.

Q, R = [0, 0, 1, 0.1], 2
design = ens.tune_lqr(Q, R, feedback="output", integral_action=[1])
print(design)
print(ens.disk_margins(design))

# %%
# The controller is an ordinary PI block, so it can also act on the tracking error.

pi = design.controller()
print(ct.tf(pi))

_, ax = plt.subplots(layout="constrained")
for values, plant in zip(ens.parameters, ens.members):
    response = ct.step_response(ct.feedback(plant * pi), np.linspace(0, 50, 501))
    label = "gain {gain:g}, lag {lag:g}".format(**values)
    ax.plot(response.time, response.outputs, label=label)
ax.set(xlabel="time", ylabel="level")
ax.legend(ncols=2, loc="lower right")
plt.show()

# %%
# Search between the members too.

print(ec.worst_case(process, ranges, design, Q, R))
