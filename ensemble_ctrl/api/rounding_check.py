"""Warn where the given coefficients do not determine a loop.

The loop is built a second time, from coefficients that are changed in their last digits. If that
moves its characteristic polynomial beside the frequency axis, it moves the sensitivity and perhaps
the verdict too, and no algorithm can tell which of the two the user meant.
"""

from __future__ import annotations

from dataclasses import replace

import control as ct
import numpy as np

from ..analysis.reports.report import Report
from ..analysis.stability.loops import Loops
from ..errors import AccuracyWarning, warn
from ..numerics.conditioning import poorly_conditioned, probes
from ..numerics.linalg import balanced, perturbed
from ..numerics.parallel import by_chunks
from ..numerics.spectrum import margin, uncertainty
from ..problem.signal_units import INTEGRATING
from ..problem.stack import Stack
from ..support.text import name_members
from ..systems.extended import ExtendedSystem
from ..systems.reading import perturbed_system, read_systems
from ..systems.realization import LOW_ORDER, UNDETERMINED

#: The most frequencies at which it is compared.
FREQUENCIES = 16


def check_rounding(ensemble: ExtendedSystem, report: Report, controller: object = None) -> None:
    """Warn of the members whose loops in the report are decided by rounding."""
    if report.stack.responses:
        return
    loops = report._loops
    other = _read_again(ensemble, report, controller)
    if (members := np.union1d(_moved(loops, other), _undecided(loops))).size:
        warn(
            f"the coefficients of {name_members(members)} or of the controller do not determine "
            "the loop: a change in their last digit changes it, so its verdict and figures may be "
            "wrong. A transfer function or a companion form is that sensitive if its order is "
            "high or its sampling is fast. Build the plant as a StateSpace from physical or modal "
            "states, and sample that.",
            AccuracyWarning,
        )
    elif ensemble._transfer_functions and (members := _left_at_zero(loops, report)).size:
        warn(
            f"the loop of {name_members(members)} is unstable only by a nearly constant mode. "
            "That may be an integrator which several entries of the transfer matrix share, and "
            "whose copies the coefficients do not tell from separate poles. Pass a StateSpace "
            "instead.",
            AccuracyWarning,
        )


def _read_again(ensemble: ExtendedSystem, report: Report, controller: object) -> Loops:
    """Return the loops with any transfer functions perturbed: their states hide their rounding."""
    stack, law, K = report.stack, report.law, report.K
    # A low order in continuous time has its coefficients in the matrices.
    plain = stack.n <= LOW_ORDER and stack.m == stack.p == 1 and not stack.discrete
    if given := () if plain else ensemble._transfer_functions:
        stack = read_systems(map(perturbed_system, given), any_states=True)[0]
    if isinstance(controller, ct.TransferFunction):
        system = perturbed_system(controller)
        bare = replace(law, integral=None, integrates_outputs=False, dynamics=None)
        matrix = np.block([[system.A, system.B], [system.C, system.D]])
        law, K = bare.with_controller(matrix, system.nstates)
    elif not given:
        return report._loops
    return Report(stack, law, K)._loops


def _moved(loops: Loops, other: Loops) -> np.ndarray:
    """Return the members whose ``det(s I - F)`` differs in the other loops, once perturbed."""
    plants, discrete = loops.plants, loops.plants.discrete
    roots = loops.poles - discrete
    # An integrator that the loop cannot move is marginal however rounding scatters it.
    marginal = np.abs(roots) < INTEGRATING * np.abs(roots).max(axis=1, keepdims=True)
    marginal[np.delete(np.arange(len(roots)), loops.unstable)] = False
    points = discrete + probes(np.where(marginal, 0, roots), discrete, FREQUENCIES)

    gains, A, B = other.gains, perturbed(other.plants.A), perturbed(other.plants.B)
    with np.errstate(all="ignore"):
        change = _log_det(other.plants, A - B @ gains, points)
        change -= _log_det(plants, plants.A - plants.B @ loops.gains, points)
        # Copies of poles that only the other loops have cancel in the return difference.
        if (copies := _orders(plants) != _orders(other.plants)).any():
            opened = _log_det(other.plants, A, points) - _log_det(plants, plants.A, points)
            change[copies] -= opened[copies]
        return np.flatnonzero((np.abs(np.expm1(change)) > UNDETERMINED).any(axis=1))


def _orders(plants: Stack) -> np.ndarray:
    return np.full(len(plants), plants.n) - (0 if plants.unused is None else plants.unused)


def _log_det(plants: Stack, F: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return ``log det(s I - F)`` at each member's points, without states that only fill it up."""

    def kernel(F: np.ndarray, points: np.ndarray) -> np.ndarray:
        sign, size = np.linalg.slogdet(points[..., None, None] * np.eye(F.shape[1]) - F[:, None])
        return np.log(sign) + size

    filling = (plants.n - _orders(plants))[:, None] * np.log(points - plants.A[:, :1, 0])
    return by_chunks(kernel, balanced(F)[0], points) - filling


def _left_at_zero(loops: Loops, report: Report) -> np.ndarray:
    """Return the members with several signals whose unstable poles are all near the origin."""
    members, discrete = loops.unstable, loops.plants.discrete
    if report.stack.m == report.stack.p == 1 or not members.size:
        return members[:0]
    poles = loops.poles[members]
    speeds = np.abs(poles - discrete)
    slow = speeds < UNDETERMINED * speeds.max(axis=1, keepdims=True)
    return members[(slow | (margin(poles, discrete) > 0)).all(axis=1) & slow.any(axis=1)]


def _undecided(loops: Loops) -> np.ndarray:
    """Return the members that count as unstable only because their states blur their poles."""
    if not (members := loops.unstable).size:
        return members
    F, poles, discrete = loops._balanced[0][members], loops.poles[members], loops.plants.discrete
    plainly = (margin(poles, discrete) < -uncertainty(F, poles)).any(axis=1)
    return members[np.setdiff1d(poorly_conditioned(F, discrete), np.flatnonzero(plainly))]
