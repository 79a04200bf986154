"""Members as a scaled generalized plant, on which a block is the static gain ``u = -K y``.

Their stability barrier, for the mean regulation cost J of `lyapunov_costs`, is::

    log J + log(1 + |K|^2) / 2 + |K|^2 / ceiling^2
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..analysis.frequency.sensitivity import GAIN, Measure
from ..blocks.block import Block
from ..numerics.linalg import EPS, inner
from ..numerics.spectrum import eigenvalues
from ..optimize.bfgs import Inverse
from ..optimize.objective import Pieces
from ..problem.generalized_plant import Closed, GeneralizedPlant
from ..problem.signal_units import characteristic_frequency
from ..problem.stack import Stack
from .closed_loops import TINY, ClosedLoops, Hessian, Plants, Terms
from .loop_responses import LoopResponses
from .lyapunov_costs import LyapunovCost, lyapunov_costs
from .peak_gains import Peaks, at_controls, peak_gains
from .weighted_peaks import weighted_peaks

#: Keeps the metric invertible where some direction of the gain has no effect.
RIDGE = 1e-12
#: The least diagonal entry, relative to the largest, for a controller's states that hardly act.
IDLE = 1e-8
#: From so many states on, a sweep finds all peaks for about the work that AB13DD takes for one.
SWEPT_STATES = 20
#: The entries of the members' estimates of the Hessian that one evaluation makes: 128 MB.
BATCH = 2**24


@dataclass(frozen=True, eq=False)
class StateSpacePlants(Plants):
    """A plant with any controller's states, and the R and ``step`` of `lyapunov_costs`.

    Without a barrier, the cost must be the H2 norm and infinite wherever a loop is unstable.
    """

    shiftable = True

    plant: GeneralizedPlant
    R: np.ndarray
    step: float
    ceiling: float = math.inf
    has_barrier: bool = True
    #: Whether the norms, like the barrier, are those of members shifted by the rates.
    discounted: bool = False

    @property
    def weights(self) -> np.ndarray:
        return self.plant.weights

    @property
    def loop(self) -> Stack:
        return self.plant.loop

    @cached_property
    def frequency(self) -> float:
        """The typical frequency of the closed loop, or else of the open one, per unit of time."""
        loop = self.loop
        rate = 1 / self.step if self.step else characteristic_frequency(loop.poles, loop.discrete)
        return rate / loop.period

    @property
    def entries(self) -> int:
        return len(self.plant) * (self.plant.n + len(self.R)) ** 2

    @property
    def batch(self) -> int:
        return max(1, BATCH // (len(self.plant) * self.loop.p**2))

    def take(self, members: np.ndarray, weights: np.ndarray | None = None) -> Self:
        return replace(self, plant=self.plant.take(members, weights))

    def close(self, block: Block, x: np.ndarray, rates: np.ndarray | None = None) -> ClosedLoops:
        return StateSpaceLoops(self, block, x, rates)

    def with_barrier(self) -> Self:
        return replace(self, has_barrier=True)


class StateSpaceLoops(ClosedLoops):
    """The loops, with Lyapunov equations solved at most once."""

    source = "state-space models"
    plants: StateSpacePlants

    def __init__(
        self, plants: StateSpacePlants, block: Block, x: np.ndarray, rates: np.ndarray | None
    ) -> None:
        self.plants, self.block, self.x, K = plants, block, x, block.gains(x)
        #: The gains by point, and then one for all members or one for each.
        self.K = K.reshape(len(x), -1, *K.shape[-2:])
        self.rates, self.discount = rates, rates if plants.discounted else None

    @cached_property
    def closed(self) -> Closed:
        """The matrices from w to z, by point and member."""
        return self.plants.plant.closed(self.K)

    def _solved(self, rates: np.ndarray | None, *weights: np.ndarray | None) -> list[Terms]:
        costs = lyapunov_costs(
            self.plants.plant, self.K, rates, self.plants.step, weights, self._shifted
        )
        return [self._terms(cost) for cost in costs]

    def _shifted(self, rates: np.ndarray | None) -> Closed:
        return self.closed if rates is None else self.plants.plant.closed(self.K, rates)

    def _terms(self, found: LyapunovCost | Peaks) -> Terms:
        values, gradients, *factors = found
        gradients = self.block.chain_rule(self.x, gradients)[:, :, None]
        hessian = Hessian(*factors) if factors else None
        return Terms(values[..., None], gradients, hessian, smooth=bool(factors))

    @cached_property
    def squared_h2_norm(self) -> Terms:
        """The squared H2 norm from w to z."""
        if not (self.plants.has_barrier and self.discount is self.rates):
            return self._solved(self.discount, None)[0]
        norm, self.regulation_cost = self._solved(self.rates, None, self.plants.R)
        return norm

    @cached_property
    def regulation_cost(self) -> Terms:
        """That of `lyapunov_costs`, for the members shifted by the rates."""
        return self._solved(self.rates, self.plants.R)[0]

    @cached_property
    def hinf_norm(self) -> Terms:
        """The H-infinity norm from w to z."""
        plant = self.plants.plant
        if plant.n < SWEPT_STATES or self.discount is not None:
            return self._terms(peak_gains(plant, self._shifted(self.discount), self.admissible))
        return weighted_peaks(LoopResponses(self, plant, self.K, self.plants.frequency), GAIN)

    def sensitivity_peaks(self, measure: Measure, *, swept: bool) -> Terms:
        units = self.block.scaling.left[self.block.order :]
        units = np.ones(len(units)) if measure.structured else units
        plant = at_controls(self.plants.plant, units, measure.centre)
        if not (swept or (measure.structured and len(units) > 1)):  # mu has no Hamiltonian test
            return self._terms(peak_gains(plant, plant.closed(self.K), self.admissible))
        responses = LoopResponses(self, plant, self.K, self.plants.frequency)
        return weighted_peaks(responses, measure._replace(centre=0.0))

    @property
    def stable(self) -> np.ndarray:
        cost = self.regulation_cost if self.plants.has_barrier else self.squared_h2_norm
        return np.isfinite(cost.values[..., 0])

    @cached_property
    def poles(self) -> np.ndarray:
        F = self.plants.plant.closed(self.K).F
        posed, poles = np.isfinite(F).all(axis=(2, 3)), np.full(F.shape[:3], np.inf, complex)
        poles[posed] = eigenvalues(F[posed])
        return poles

    @cached_property
    def mean_regulation_cost(self) -> Terms:
        """Its mean, with equal weights."""
        members = len(self.plants.plant)
        return self.regulation_cost.mean(np.full(members, 1 / members))

    @cached_property
    def _gain_term(self) -> tuple[np.ndarray, np.ndarray]:
        """The barrier's terms in K, and the factor that takes K to their gradient."""
        squares, ceiling = inner(self.K, self.K).mean(axis=1, keepdims=True), self.plants.ceiling
        return np.log1p(squares) / 2 + squares / ceiling**2, 1 / (1 + squares) + 2 / ceiling**2

    @property
    def _gain_barrier(self) -> Pieces:
        """Those terms, with their gradients in x."""
        term, factor = self._gain_term
        gradients = self.block.chain_rule(self.x, factor[..., None, None] * self.K)
        return Pieces(term, gradients.mean(axis=1, keepdims=True))

    def barrier(self) -> Pieces | None:
        if not self.plants.has_barrier:
            return None
        (J, gradient), (term, on_gain) = self.mean_regulation_cost.pieces, self._gain_barrier
        return Pieces(np.log(J) + term, gradient / J[..., None] + on_gain)

    def metric(self, point: int, cost: Terms, weights: np.ndarray, mu: float) -> Inverse:
        """Use the cost's `Hessian`, or if it has none the barrier's, scaled to the cost."""
        if own := cost.hessian:
            own = Hessian(own.R[point, None], own.L[point, None])
            own = own.summed(weights) if len(weights) > 1 else Hessian(own.R, weights[0] * own.L)
            R, L = own.R[0, 0], own.L[0, 0]
        if self.plants.has_barrier:
            J, _, barrier, *_ = self.mean_regulation_cost
            assert barrier
            unit = barrier.L[point, 0] / J[point, 0, 0]
            size = weights.sum() * cost.values[point].max()
            R, L = (R, L + mu * unit) if own else (barrier.R[point, 0], size * unit)
            # Without the curvature of its own term, a gain with no other effect would go far away.
            L = L + mu * self._gain_term[1][point] / (R.max() + TINY) * np.eye(len(L))
        floor = IDLE if self.block.order else EPS**2
        return self.block.metric(self.x[point], _definite(R, floor), _definite(L, floor))


def _definite(M: np.ndarray, floor: float) -> np.ndarray:
    M, diagonal = M.copy(), np.abs(M.diagonal())
    M.flat[:: len(M) + 1] = (1 + RIDGE) * diagonal + (floor * diagonal.max() or 1.0)
    return M
