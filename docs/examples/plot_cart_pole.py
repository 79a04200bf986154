"""
A nonlinear cart-pole with an uncertain mass
============================================

The pole weighs between 0.1 and 1 kg. We linearize the nonlinear model at several masses, tune one
gain, and simulate it on the nonlinear plant with a limited force.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec


def dynamics(t, x, u, params):
    cart, length, inertia, pole = 0.5, 0.3, 0.006, params["mass"]
    _, velocity, angle, rate = x
    coupling = -pole * length * np.cos(angle)
    masses = [[cart + pole, coupling], [coupling, inertia + pole * length**2]]
    lever = pole * length * np.sin(angle)
    forces = [np.clip(u[0], -20, 20) - 0.1 * velocity - lever * rate**2, 9.8 * lever]
    acceleration, spin = np.linalg.solve(masses, forces)
    return [velocity, acceleration, rate, spin]


names = ["position", "velocity", "angle", "rate"]
cart_pole = ct.nlsys(
    dynamics, states=names, outputs=names, inputs="force", params={"mass": 0.2}
)


def upright(mass):
    return ct.linearize(
        cart_pole, np.zeros(4), 0, params={"mass": mass}, copy_names=True
    )


ens = ec.EnsembleStateSpace.from_ranges(upright, {"mass": (0.1, 1)}, 5, method="grid")
design = ens.tune_lqr(Q=[10, 1, 10, 1], R=1, decay_rate=1)
print(design)

# %%
# With ``decay_rate=1``, every closed-loop pole has a real part of -1 or less, at each of the five
# masses.

ec.plot_poles(ens, design)

# %%
# Connect the controller to the nonlinear plant by signal names, and release the pole at 20 degrees.
# None of these three masses was used in the design.

loop = ct.interconnect(
    [cart_pole, design.controller(sign=-1)],
    inputs="force",
    outputs=["position", "angle"],
)
times, x0 = np.linspace(0, 5, 251), [0, 0, np.radians(20), 0]
_, axes = plt.subplots(2, sharex=True, layout="constrained")
for mass in (0.15, 0.5, 0.9):
    response = ct.input_output_response(loop, times, 0, x0, params={"mass": mass})
    axes[0].plot(response.time, response.outputs[0], label=f"{mass} kg")
    axes[1].plot(response.time, np.degrees(response.outputs[1]))
axes[0].set(ylabel="position (m)")
axes[1].set(xlabel="time (s)", ylabel="angle (degrees)")
axes[0].legend()
plt.show()
