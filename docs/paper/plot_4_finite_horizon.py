"""
Finite and infinite horizon
===========================

This page makes two checks of the differential Riccati equation. Its feedback must reproduce the
open-loop optimal control, and its solution must tend to that of the algebraic equation as the
horizon grows.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate

import ensemble_ctrl as ec

ens = ec.EnsembleStateSpace.from_function(
    ec.models.oscillator, np.linspace(-0.5, 0.5, 5)
)
times, x0 = np.linspace(0, 5, 101), np.tile([1.0, 0.0], 5)

design = ens.finite_horizon_lqr(R=0.1, timepts=times)
controller = design.controller(sign=-1, extended=True)
loop = ct.interconnect([ens, controller], inputs="force", outputs="force")
tight = {"rtol": 1e-10, "atol": 1e-12}
feedback = ct.input_output_response(
    loop, times, 0, x0, solve_ivp_kwargs=tight
).outputs

# %%
# The open-loop optimum comes from the boundary value problem for the state and the costate, with no
# Riccati equation. The paper reports a difference of 1.2107e-5, from a gradient method and a looser
# integration.

system = np.block([[ens.A, -ens.B @ ens.B.T / 0.1], [-np.eye(10) / 5, -ens.A.T]])
optimum = scipy.integrate.solve_bvp(
    lambda t, y: system @ y,
    lambda start, end: np.append(start[:10] - x0, end[10:]),
    times,
    np.zeros((20, len(times))),
    tol=1e-9,
    max_nodes=100_000,
)
open_loop = (-ens.B.T @ optimum.sol(times)[10:] / 0.1)[0]
difference = np.sqrt(np.trapezoid((feedback - open_loop) ** 2, times))
print(f"L2 difference: {difference:.1e}")

# %%
# One backward integration over a long horizon T gives all shorter horizons too: the solution at
# time t belongs to the horizon T - t.

long = ens.finite_horizon_lqr(R=0.1, timepts=np.linspace(0, 150, 301))
distance = np.linalg.norm(
    long.riccati - ens.ensemble_lqr(R=0.1).riccati, 2, axis=(1, 2)
)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(times, feedback, label="Riccati feedback")
left.plot(
    times[::4], open_loop[::4], "o", fillstyle="none", label="open-loop optimum"
)
left.set(xlabel="time", ylabel="control")
left.legend()
right.semilogy(150 - long.time, distance)
right.set(xlabel="horizon", ylabel="distance from the algebraic solution")
plt.show()
