"""
One PID for a family of processes
=================================

A process has two lags and a dead time, which all grow as the flow through it falls. One PID must
work at every flow, with a peak sensitivity of at most 1.6 and no more than 10% of overshoot.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec


def process(flow):
    A = flow * np.array([[-1 / 40, 0], [1 / 6, -1 / 6]])
    return ct.ss(A, [1 / 40, 0], [0, 1], 0, inputs="valve", outputs="temperature")


def family(flows):
    return ec.EnsembleStateSpace.from_function(
        process, [{"flow": flow} for flow in flows]
    )


flows = np.array([0.6, 1, 1.5])
plants = family(flows)
design = ec.tune_pid(
    plants, delay=6 / flows, Tf=2, max_sensitivity=1.6, max_overshoot=10
)
print(design)

# %%
# The plots take the dead times and the sensitivity limit from the design.

ec.plot_step(plants, design)
plt.show()

# %%

ec.plot_bode(plants, design)
plt.show()

# %%
# Check 200 flows, over a slightly wider range. The design knows only the dead times of its three
# plants, so pass those of the new plants as ``delay``.

flows = np.linspace(0.5, 1.7, 200)
print(ec.check_loop(family(flows), design, delay=6 / flows))
ec.plot_nyquist(family(flows), design, delay=6 / flows)
plt.show()
