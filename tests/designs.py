"""One design of each kind that can be exported, with the options to export it with."""

import functools

import control as ct
import numpy as np
from helpers import Ensemble, random_ensemble, scalar_plant, vanes

import ensemble_ctrl as ec

#: Names that would end a C comment, open one, continue a line, or form a trigraph.
AWKWARD = ['a */ "b" /* \\', "??/\n$real ä 😀 "]


def points(design):
    """Return an operating point for each member of a design for the vanes."""
    return [
        ct.OperatingPoint([p["speed"] ** 2, p["damping"]], [p["speed"] * (1 + p["damping"])])
        for p in design.ensemble.parameters
    ]


@functools.cache
def exported(kind):
    if kind == "static":
        stack = random_ensemble(0, n=2).stack
        ens = Ensemble.from_matrices(stack.A, stack.B, states=AWKWARD, inputs=["*/", "\\"])
        return ens.tune_lqr(), {}
    if kind == "pid":
        return ec.tune_pid(ct.tf(1, [1, 2, 1]), delay=0.33, Tf=0.1), {"inputs": AWKWARD[:1]}
    if kind == "dynamic":
        return ec.tune_h2([scalar_plant(a) for a in (-1, 1)], 1, 1), {"name": "1st */ loop"}
    if kind == "servo":
        design = ec.tune_lqg(ct.ss(0.9, 0.1, 1, 0, 0.01), 1, 1, 1, 1, integral_action="y[0]")
        return design, {"reference": True, "operating_point": ct.OperatingPoint([0], [2], [-1])}
    if kind == "scheduled":
        design = vanes().scheduled_lqr(on=["speed", "damping"], degree=2, integral_action=[1, 0])
        inputs = ["q", "w", "r", *AWKWARD]
        return design, {"reference": True, "operating_point": points(design), "inputs": inputs}
    if kind == "basis":
        basis = [1, lambda v: np.sqrt(v) * v**-2, lambda v: abs(np.interp(v, [2, 3], [-1, 2]))]
        return vanes().scheduled_lqr(on="speed", basis=basis), {}
    raise KeyError(kind)


KINDS = ("static", "pid", "dynamic", "servo", "scheduled", "basis")


def signals(system, steps=60):
    """Return inputs that wander in and out of the vanes' ranges."""
    return np.random.default_rng(0).uniform(-1, 5, (system.ninputs, steps))
