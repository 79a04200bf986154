"""
One servo controller for a dozen measured units
===============================================

Twelve units of a positioning stage have been measured by a swept sine. They differ in gain and in
their resonance, and the data are noisy. One controller is tuned on the data, with no model.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec
from ensemble_ctrl import blocks, goals

# %%
# These data are simulated: a motor with a resonance near 300 rad/s and 1 ms of dead time, with 2%
# of noise and a noise floor. The position is the integral of the speed, so we tell ``measured``
# that the plant has one integrator.

random = np.random.default_rng(1)
omega = np.geomspace(0.5, 3000, 300)
s = 1j * omega


def measurement():
    gain, resonance = random.uniform([16, 270], [24, 330])
    mode = resonance**2 / (s**2 + 0.08 * resonance * s + resonance**2)
    response = gain / (s * (s / 10 + 1)) * mode * np.exp(-0.001 * s)
    noise = random.standard_normal((2, len(omega), 2)) @ [0.7, 0.7j]
    return ct.frd(response * (1 + 0.02 * noise[0]) + 2e-5 * noise[1], omega)


units = [ec.measured(measurement(), integrators=1) for _ in range(12)]

# %%
# We tune a PID and a notch to reject slow loads. At low frequency the gain from a load to the
# position is about ω / ki, so minimizing it against a limit proportional to ω raises the integral
# gain ki. Every unit must stay within the limits on the peaks of S and T.


def notch(frequency, depth):
    return ct.tf(
        [1, 2 * depth * frequency, frequency**2], [1, 2 * frequency, frequency**2]
    )


shape = {
    "frequency": blocks.Free(low=200, high=400),
    "depth": blocks.Free(low=0, high=1),
}
design = ec.tune(
    units,
    [
        blocks.PID("y", "demand", reference="r", Tf=0.002, b=0, c=0),
        blocks.Custom(notch, "demand", "u", shape, name="notch"),
    ],
    minimize=goals.PeakGain("u", "y", ct.tf([0.02, 0], 1), band=(1, 10), name="load"),
    subject_to=goals.LoopMargins("u", sensitivity=1.6, complementary=1.4),
)
print(design)

# %%
# The margins, the Bode plots and the step responses are also computed from the data alone.

print(ec.check_loop(units, design))
ec.plot_bode(units, design, max_sensitivity=1.6)
plt.show()

# %%

ec.plot_step(units, design, 0.8)
plt.show()
