"""Published problems with blocks and goals: each for `tune`, and as a user would pose it for SLSQP.

The peer is one run of SciPy's SLSQP on the epigraph form, with differenced gradients, from a stable
start and on a fixed grid. It checks neither stability nor the frequencies in between, so each start
is one from which it happens to stay stable.
"""

from collections.abc import Callable
from typing import NamedTuple

import control as ct
import numpy as np
import scipy.optimize
from diagrams import cascade_plant, named, s, tuned_cascade
from responses import COLUMN, DELAYS, column_response

import ensemble_ctrl as ec
from ensemble_ctrl.blocks import PID, Gain
from ensemble_ctrl.goals import LoopMargins, PeakGain, Poles

POINTS = 400


class Problem(NamedTuple):
    """The call of `tune`, the peer's, and the best cost that SLSQP found from 12 starts."""

    tune: Callable[[], ec.DiagramDesign]
    slsqp: Callable[[], float]
    best: float
    #: The cost that its source reports.
    published: float | None = None


def by_slsqp(ratios, start, bounds=None):
    """Minimize the largest of the first ratios, with the second at most one. Return that cost."""

    unit = abs(ratios(np.array(start))[0].max())

    def room(x):
        costs, limits = ratios(x[:-1])
        return np.concatenate([x[-1] - costs / unit, 1 - limits])

    x = np.append(start, 1.0)
    constraints, options = {"type": "ineq", "fun": room}, {"maxiter": 500}
    found = scipy.optimize.minimize(
        lambda x: x[-1], x, method="SLSQP", bounds=bounds, constraints=constraints, options=options
    )
    return float(ratios(found.x[:-1])[0].max())


def set_point(limit=10, **options):
    """After MathWorks' example on tracking against rejection."""
    return ec.tune(
        named(10 * (s + 5) / ((s + 1) * (s + 2) * (s + 10))),
        [
            PID("measured", "u", reference="r", Tf=0.01, b=None, c=None),
            ct.summing_junction(["y", "noise"], "measured"),
            ct.summing_junction(["r", "-y"], "e"),
        ],
        PeakGain("r", "e", (s + 0.01) / (s + 10)),
        [PeakGain("noise", "y", limit / s), PeakGain("u", "u", s / 40, band=(0, 0.1))],
        **options,
    )


def set_point_by_slsqp():
    p = 1j * (omega := np.geomspace(1e-3, 1e3, POINTS))
    G, D = 10 * (p + 5) / ((p + 1) * (p + 2) * (p + 10)), p / (0.01 * p + 1)

    def ratios(x):
        kp, ki, kd, b, c = x
        S = 1 / (1 + G * (kp + ki / p + kd * D))
        error = 1 - S * G * (b * kp + ki / p + c * kd * D)
        limits = np.append((1 - S) * p / 10, (S * 40 / p)[omega <= 0.1])
        return np.abs(error * (p + 10) / (p + 0.01)), np.abs(limits)

    return by_slsqp(ratios, [1, 1, 0.1, 1, 1])


def cascade_by_slsqp():
    p = 1j * np.geomspace(1e-3, 1e3, POINTS)

    def ratios(x):
        inner = 3 / (p + 2) * (x[3] + x[4] / p)
        outer = (
            (x[0] + x[1] / p + x[2] * p / (0.1 * p + 1)) * inner / (1 + inner) * 10 / (p + 1) ** 3
        )
        paths = [(w / p / (1 + L), p / w * L / (1 + L)) for L, w in ((outer, 0.2), (inner, 2))]
        return np.abs(paths).ravel(), np.zeros(0)

    return by_slsqp(ratios, [0.01, 0.01, 0.01, 1, 1])


#: Ackermann's F4-E at four flight conditions, as the first two rows of A and the first entry of B.
FLIGHTS = [
    ([-0.9896, 17.41, 96.15], [0.2648, -0.8512, -11.39], -97.78),
    ([-1.702, 50.72, 263.5], [0.2201, -1.418, -31.99], -272.2),
    ([-0.667, 18.11, 84.34], [0.08201, -0.6587, -10.81], -85.09),
    ([-0.5162, 26.96, 178.9], [-0.6896, -1.225, -30.38], -175.6),
]
AIRCRAFT = [ct.ss([*A, [0, 0, -14]], [b, 0, 14], np.eye(2, 3), 0) for *A, b in FLIGHTS]


def aircraft(damping=0.5, **options):
    limits = Poles(damping=damping, max_frequency=40)
    return ec.tune(AIRCRAFT, Gain("y", "u"), Poles(decay_rate=1), limits, **options)


def aircraft_by_slsqp():
    A, B, C = (np.array([getattr(plant, name) for plant in AIRCRAFT]) for name in "ABC")

    def ratios(x):
        poles = np.sort(np.linalg.eigvals(A + B @ x[None] @ C)).ravel()
        return poles.real, np.append(1.5 + poles.real / np.abs(poles), np.abs(poles) / 40)

    return -1 / by_slsqp(ratios, [0.1, 0.5])


def column(limit=1.4, free=None, **options):
    """Wood and Berry's, with the goals of Boyd, Hast and Astrom."""
    return ec.tune(
        ec.delayed(COLUMN, DELAYS),
        PID("y", "u", reference="r", Tf=0.3, free=free),
        PeakGain("y", "y", s, band=(0, 1e-4)),
        [LoopMargins("y", sensitivity=limit, complementary=1.4), PeakGain("r", "u", 0.738)],
        **options,
    )


def column_by_slsqp():
    p = 1j * (omega := np.geomspace(1e-4, 1e3, POINTS))[:, None, None]
    G, identity = column_response(omega), np.eye(2)

    def ratios(x):
        kp, ki, kd = x.reshape(3, 2, 2)
        S = np.linalg.inv(identity + G @ (K := kp + ki / p + kd * p / (0.3 * p + 1)))
        paths = np.concatenate([S[:1] / omega[0], S / 1.4, (identity - S) / 1.4, K @ S / 0.738])
        return np.split(np.linalg.norm(paths, 2, axis=(1, 2)), [1])

    # Without bounds on the integral gains, SLSQP steps across the edge of stability.
    start = np.multiply.outer([0.1, 0.02, 0], np.linalg.inv(G[0].real)).ravel()
    signs = [(0, 0.1), (-0.1, 0), (0, 0.1), (-0.1, 0)]
    return by_slsqp(ratios, start, [(-1, 1)] * 4 + signs + [(-1, 1)] * 4 + [(0, None)])


ROD = np.geomspace(1e-3, 1e4, 1401)


def rod(limit=1.4, **options):
    return ec.tune(
        ct.frd(np.exp(-np.sqrt(1j * ROD)), ROD),
        PID("y", "u", reference="r", Tf=0.01),
        PeakGain("y", "y", s, band=(1e-3, 1e-3)),
        LoopMargins("u", sensitivity=limit, complementary=1.4),
        **options,
    )


def rod_by_slsqp():
    G = np.exp(-np.sqrt(p := 1j * ROD))

    def ratios(x):
        S = 1 / (1 + G * (x[0] + x[1] / p + x[2] * p / (0.01 * p + 1)))
        return np.abs(S[:1]) / ROD[0], np.abs(np.append(S, 1 - S)) / 1.4

    return by_slsqp(ratios, [2, 5, 0.1])


PROBLEMS = {
    "set point": Problem(set_point, set_point_by_slsqp, 1.0885, 1.09),
    "cascade": Problem(lambda: tuned_cascade(cascade_plant()), cascade_by_slsqp, 0.9412),
    "aircraft": Problem(aircraft, aircraft_by_slsqp, 0.2333),
    "column": Problem(column, column_by_slsqp, 2.260, 2.25),
    "rod": Problem(rod, rod_by_slsqp, 0.02729),
}
