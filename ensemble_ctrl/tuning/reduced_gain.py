"""Tuning on ever finer reduced members, each time from the gain of the last."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..analysis.reports.quadratic_criterion import QuadraticCriterion
from ..analysis.reports.report import Report
from ..blocks.free_entries import FreeEntries
from ..blocks.structure import make_structure
from ..design.found_gain import FoundGain
from ..errors import IllConditionedError
from ..goals.norms import QuadraticCost
from ..numerics.linalg import inner, weighted_sum
from ..numerics.lyapunov import typical_rate
from ..problem.cost import Cost
from ..problem.law import Law
from ..problem.stack import Stack
from ..riccati.member_lqr import own_lqr
from ..support.text import name_members
from .request import RESERVE, Request
from .state_scaling import Regulator
from .static_gain import BOUNDARY_NOTE, tuned_gain
from .verifier import Verifier


def own_optima(stack: Stack, cost: Cost) -> tuple[np.ndarray, np.ndarray]:
    """Return each member's own LQR gain and cost matrix, or raise."""
    each = [own_lqr(stack.take(np.array([i])), cost.take(i)) for i in range(len(stack))]
    gains, optima = map(np.concatenate, zip(*each))
    if (failed := np.flatnonzero(np.isnan(gains).any(axis=(1, 2)))).size:
        raise IllConditionedError(
            f"no LQR gain was found for {name_members(failed)} once reduced; Q must see every "
            "marginal mode"
        )
    return gains, optima


@dataclass
class ReducedTuner:
    """A request, and the last gain in the coordinates that all the reduced members share."""

    request: Request
    tol: float
    last: np.ndarray | None = None
    #: The intensity of the white noise, and whether the last two bases agreed on it within tol.
    noise: float = math.nan
    settled: bool = False

    def tuned(
        self, stack: Stack, cost: Cost, starts: np.ndarray, coordinates: np.ndarray
    ) -> FoundGain:
        """Tune for the initial states ``starts``, columns for each member, in orthonormal states.

        A few initial states do not determine a gain on a mesh: it would grow without bound in the
        directions that tell the members' responses apart. White noise, which on orthonormal states
        is the same on any mesh, holds it to the size of the members' own gains. It is scaled so
        that those gains see as much of it as of the initial states.
        """
        covariance, n, law = starts @ starts.mT, stack.n, Law()
        if self.request.worst or self.last is None or not self.settled:
            gains, optima = own_optima(stack, cost)
            power = gains.mT @ cost.R @ gains
            seen, unit = (
                weighted_sum(stack.weights, inner(power, X)) for X in (covariance, np.eye(n))
            )
            self.noise, before = seen / unit if seen > 0 else 1.0, self.noise
            self.settled = math.isclose(self.noise, before, rel_tol=self.tol)
        white = self.noise * np.eye(n)
        regulator = Regulator(stack, cost, covariance + white, output=False)
        if self.request.worst:
            # What the noise costs at best grows with the basis, and must not decide who is worst.
            least = inner(optima, white)
            regulator = _raised(regulator, least.max() - least + least.max() / n, self.request.rate)
        zero = np.zeros((stack.m, regulator.stack.n))
        criterion = QuadraticCriterion(regulator.cost, regulator.covariance)
        verifier = Verifier(
            QuadraticCost(criterion),
            replace(self.request, rate=RESERVE * self.request.rate),
            Report(regulator.stack, law, zero, criterion)._under,
        )
        given = [] if self.last is None else [self.last @ coordinates[: self.last.shape[1]]]
        given = [np.pad(K, ((0, 0), (0, regulator.stack.n - n))) for K in given]
        block = FreeEntries(make_structure(None, None, zero.shape))
        found = tuned_gain(regulator, block, verifier, given, law, near=bool(given))
        # Beside a slow mode's large cost, the descent may not see what is left to gain.
        if given and self.request.smooth and found.error > self.tol:
            found = tuned_gain(regulator, block, verifier, [], law)
        verifier.confirm(found.K)
        # Near the stability boundary a search stays where it starts, and would confirm any gain.
        self.last = None if BOUNDARY_NOTE in found.notes else found.K[:, :n] @ coordinates.T
        return replace(found, K=found.K[:, :n])


def _raised(regulator: Regulator, constants: np.ndarray, rate: float) -> Regulator:
    """Add a constant to each member's cost, as that of a last state which decays on its own."""
    stack, cost = regulator.stack, regulator.cost.padded(1)
    pole = 2 * rate + typical_rate(stack.A[0])
    A, covariance = (np.pad(M, ((0, 0), (0, 1), (0, 1))) for M in (stack.A, regulator.covariance))
    Q, size = cost.Q.copy(), covariance.diagonal(axis1=1, axis2=2).mean()
    weight = (constants.mean() or 1.0) / size
    A[:, -1, -1], Q[..., -1, -1] = -pole, 2 * pole * weight
    covariance[:, -1, -1] = constants / weight
    B, C = np.pad(stack.B, ((0, 0), (0, 1), (0, 0))), np.pad(stack.C, ((0, 0), (0, 0), (0, 1)))
    return Regulator(replace(stack, A=A, B=B, C=C), replace(cost, Q=Q), covariance, output=False)
