"""A user's script. ``make lint`` type-checks it, and ``test_signatures.py`` runs it."""

from typing import assert_type

import control as ct
import numpy as np

import ensemble_ctrl as ec

plants = [ec.models.oscillator(damping) for damping in (-4, -2, 0, 2, 4)]
K, S, E = ec.ensemble_lqr(plants, Q=1, R=0.1)
design = ec.tune_lqr(plants, Q=1, R=0.1, objective="worst")
loop = ct.feedback(plants[0], design.controller())
response = ct.initial_response(loop, 20, [1, 0])

A = [[0, 1], [-1, -0.5]]
ens = ec.EnsembleStateSpace.from_matrices(A, [0, 1], states=["position", "velocity"])
grid = ec.EnsembleStateSpace.from_ranges(ec.models.oscillator, {"damping": (-1, 1)}, 3)
first = grid.select(np.arange(3) < 1).sample(0.1)

assert_type(K, np.ndarray)
assert_type(design, ec.Design)
assert_type(design.closed_loop(), ec.EnsembleStateSpace)
assert_type(ens.evaluate(design, np.eye(2)).mean_cost, float)
assert_type(ens.compare({"tuned": design, "bare": [1, 2]})["bare"], ec.Report)
assert_type(ec.finite_horizon_lqr([(A, [0, 1])], timepts=[0, 1]), ec.FiniteHorizonDesign)

lqg = ec.tune_lqg(plants[2][0, :], 1, 0.1, 1, 0.01, G=[0, 1])
assert_type(lqg, ec.DynamicDesign)
assert_type(lqg.ensemble.evaluate(lqg.controller()).stable, bool)

pid = ec.tune_pid([ct.tf(1, [1, 1]), ct.tf(2, [3, 1])], kind="pi", delay=[0.5, 1])
assert_type(pid.gains, ec.PidGains | None)
assert_type(ec.check_loop(pid.ensemble, pid).overshoot, np.ndarray)

scheduled = grid.scheduled_lqr(on="damping", basis=[1, lambda damping: damping])
assert_type(scheduled.gain(damping=0.5), np.ndarray)
assert_type(grid.evaluate(scheduled), ec.Report)


def slips() -> None:
    """mypy must reject each of these: it reports an ignore that is not needed."""
    ec.tune_lqr(plants, objective="wrost")  # type: ignore[arg-type]
    ec.tune_lqr(plants, decay=1)  # type: ignore[call-arg]
    ec.tune_lqr(plants, Q={"position": 1})  # type: ignore[arg-type]
    ec.ensemble_lqr(plants, solver="care")  # type: ignore[arg-type]
    ec.robust_lqr(ec.models.oscillator, {}, feedback="full")  # type: ignore[arg-type]
    ens.tune_lqr(objective="wrost")  # type: ignore[arg-type]
    ens.evaluate(design.report)  # type: ignore[arg-type]
    design.controller(sign=0)  # type: ignore[arg-type]
    ec.tune_hinf(plants, 1, 1, objective="mean")  # type: ignore[call-arg]
    ec.tune_pid(plants, kind="PD")  # type: ignore[arg-type]
    design.export("gain.h", precision="single")  # type: ignore[arg-type]


diagram = ec.tune(
    ct.tf(1, [1, 0]),
    [
        ec.blocks.Gain("e", "u[0]", K=ec.blocks.Free(low=0)),
        ct.summing_junction(["r", "-y[0]"], "e"),
    ],
    minimize=ec.goals.PeakGain("r", "e", ct.tf("s"), band=(0, None)),
    subject_to=[ec.goals.Poles(max_frequency=2, members=[0]), ec.goals.Step("r", "y", overshoot=5)],
)
met: bool = ec.check_goals(diagram.ensemble, diagram).met
