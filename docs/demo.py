"""The paper's oscillators: the ensemble gain stabilizes all five, the mean plant's LQR does not."""

import warnings

import control as ct
import numpy as np

import ensemble_ctrl as ec

ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, [-4, -2, 0, 2, 4])
with warnings.catch_warnings(action="ignore", category=ec.UnstableMemberWarning):
    designs = {"mean-plant LQR": ens.nominal_lqr(R=0.1)}
designs["ensemble_lqr"] = ens.ensemble_lqr(R=0.1)
designs["tune_lqr"] = ens.tune_lqr(R=0.1)

print(f"Five oscillators with damping {ens.parameters}, Q = I, R = 0.1\n")
for name, design in designs.items():
    verdict = "every member stable" if design.report.stable else "UNSTABLE"
    print(f"{name:15} K = {design.K[0]}  {verdict}")

print(
    "\nState norm at t = 30 from x = (1, 0), by ct.feedback and ct.initial_response\n"
)
print("damping" + "".join(f"{name:>16}" for name in designs))
for damping, plant in zip(ens.parameters, ens.members):
    loops = [ct.feedback(plant, design.controller()) for design in designs.values()]
    ends = [
        ct.initial_response(loop, np.linspace(0, 30, 301), [1, 0]).states[:, -1]
        for loop in loops
    ]
    print(f"{damping:7}" + "".join(f"{np.linalg.norm(x):16.1e}" for x in ends))

print(f"\n{ens.compare(designs, R=0.1)}")
