"""Scheduled diagrams: with parameters that are given, and so known between the members."""

import functools

import control as ct
import numpy as np

import ensemble_ctrl as ec
from ensemble_ctrl.api.diagram_reading import read_specification
from ensemble_ctrl.api.goal_tuning import read_family
from ensemble_ctrl.blocks.tuned_schedule import scheduled_block

s = ct.tf("s")
FLOWS = np.linspace(0.5, 2, 5)
MARGIN = ec.goals.LoopMargins("u", sensitivity=1.6)
LOAD = ec.goals.Step("u", "y", target=0, iae=1)


def process(q):
    return ct.tf(1 / (q * (s / q + 1) ** 3), inputs="u", outputs="y")


def lag(q):
    return ct.tf(0.01, [1, q], inputs="u", outputs="y")


def known(block, plant=lag, basis=None, others=(), **functions):
    """Return the design whose block has these functions of q as its tuned parameters."""
    ensemble, block = (
        read_family(plant, None, FLOWS),
        block.scheduled("q", 1 if basis else 2, basis),
    )
    goals = [ec.goals.LoopMargins("u", sensitivity=9)]
    goals += [ec.goals.Step("r", "y", peak=9)] * ("r" in block.inputs)
    (block,) = (specification := read_specification(ensemble, [block, *others], goals, 0)).tunable
    values = {key: parameter.value for key, parameter in block._parameters.items()}
    for key, function in functions.items():
        nodes = FLOWS[block._nodes.members] if key in block._varying else [0]
        values[key] = np.reshape([function(q) for q in nodes], block._tuned(key).free.shape)
    report = specification.report([scheduled_block(block, values)])
    return ec.DiagramDesign(report=report, ensemble=ensemble, method="tune")


@functools.cache
def known_pid(**settings):
    block = ec.blocks.PID("y", "u", reference="r", **settings)
    return known(block, kp=lambda q: 1 + q, ki=lambda q: 2 * q, kd=lambda q: 0.5)


@functools.cache
def tuned_pi():
    block = ec.blocks.PID("y", "u", reference="r", kind="pi").scheduled("q", 2)
    load = ec.goals.Step("u", "y", target=0, iae=lambda q: 1 / q**2)
    return ec.tune(process, block, load, MARGIN, parameters=FLOWS)


def frozen(system, *p):
    """Return a scheduled system at a constant p, where it is linear, from its other inputs."""
    n, m = system.nstates, system.ninputs - len(p)
    columns = [(x[:n], [*x[n:], *p]) for x in np.eye(n + m)]
    M = np.transpose(
        [[*(system.dynamics(0, *x) if n else ()), *system.output(0, *x)] for x in columns]
    )
    return ct.ss(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], system.dt)
