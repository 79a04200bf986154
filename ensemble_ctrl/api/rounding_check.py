"""Warn where the given coefficients do not determine a loop.

The loop is built a second time, from coefficients that are changed in their last digits. If that
moves its characteristic polynomial beside the frequency axis, it moves the sensitivity and perhaps
the verdict too, and no algorithm can tell which of the two the user meant.
"""

from __future__ import annotations

from dataclasses import replace

import control as ct
import numpy as np

from ..analysis.loops import Loops
from ..analysis.report import Report
from ..errors import AccuracyWarning, warn
from ..numerics.conditioning import poorly_conditioned, probes
from ..numerics.linalg import balanced, perturbed
from ..numerics.parallel import by_chunks
from ..numerics.spectrum import margin, uncertainty
from ..problem.signal_units import INTEGRATING
from ..support.text import name_members
from ..systems.extended import ExtendedSystem
from ..systems.reading import perturbed_system, read_systems

#: The relative change of the characteristic polynomial that would show in a report's four digits.
UNDETERMINED = 1e-3
#: The most frequencies at which it is compared.
FREQUENCIES = 16


def check_rounding(ensemble: ExtendedSystem, report: Report, controller: object = None) -> None:
    """Warn of the members whose loops in the report are decided by rounding."""
    loops = report._loops
    twin = _read_again(ensemble, report, controller)
    if not (doubtful := np.union1d(_moved(loops, twin), _undecided(loops))).size:
        return
    warn(
        f"the coefficients of {name_members(doubtful)} or of the controller do not determine the "
        "loop: a change in their last digit changes it, so its verdict and figures may be wrong. "
        "A transfer function or a companion form is that sensitive if its order is high or its "
        "sampling is fast. Build the plant as a StateSpace from physical or modal states, and "
        "sample that.",
        AccuracyWarning,
    )


def _read_again(ensemble: ExtendedSystem, report: Report, controller: object) -> Loops:
    """Return the loops with any transfer functions perturbed: their states hide their rounding."""
    stack, law, K = report.stack, report.law, report.K
    if given := ensemble._transfer_functions:
        stack = read_systems(map(perturbed_system, given), any_states=True)[0]
    if isinstance(controller, ct.TransferFunction):
        system = perturbed_system(controller)
        bare = replace(law, integral=None, integrates_outputs=False, dynamics=None)
        matrix = np.block([[system.A, system.B], [system.C, system.D]])
        law, K = bare.with_controller(matrix, system.nstates)
    elif not given:
        return report._loops
    return Report._unweighted(stack, law, K)._loops


def _moved(loops: Loops, twin: Loops) -> np.ndarray:
    """Return the members whose ``det(s I - F)`` differs in the twin with perturbed matrices."""
    plants, discrete = loops.plants, loops.plants.discrete
    roots = loops.poles - discrete
    # An integrator that the loop cannot move is marginal however rounding scatters it.
    marginal = np.abs(roots) < INTEGRATING * np.abs(roots).max(axis=1, keepdims=True)
    marginal[np.delete(np.arange(len(roots)), loops.unstable)] = False
    points = discrete + probes(np.where(marginal, 0, roots), discrete, FREQUENCIES)

    def logarithms(F: np.ndarray, points: np.ndarray) -> np.ndarray:
        sign, size = np.linalg.slogdet(points[..., None, None] * np.eye(F.shape[1]) - F[:, None])
        return np.log(sign) + size

    closed = plants.A - plants.B @ loops.gains
    other = perturbed(twin.plants.A) - perturbed(twin.plants.B) @ twin.gains
    with np.errstate(all="ignore"):
        ours, theirs = (by_chunks(logarithms, balanced(F)[0], points) for F in (closed, other))
        for stack, sign in ((plants, 1), (twin.plants, -1)):  # leave out states that only fill up
            if stack.unused is not None:
                theirs += sign * stack.unused[:, None] * np.log(points - stack.A[:, :1, 0])
        return np.flatnonzero((np.abs(np.expm1(theirs - ours)) > UNDETERMINED).any(axis=1))


def _undecided(loops: Loops) -> np.ndarray:
    """Return the members that count as unstable only because their states blur their poles."""
    if not (members := loops.unstable).size:
        return members
    F, poles, discrete = loops._balanced[0][members], loops.poles[members], loops.plants.discrete
    plainly = (margin(poles, discrete) < -uncertainty(F, poles)).any(axis=1)
    return members[np.setdiff1d(poorly_conditioned(F, discrete), np.flatnonzero(plainly))]
