"""Costs that are a norm of the closed loop from disturbances w to errors z."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ...numerics.linalg import graded_root, inner
from ...numerics.settings import own_settings
from ...problem.arrays import one_of, real_array
from ...problem.cost import Cost, semidefinite
from ...problem.generalized_plant import GeneralizedPlant
from ...problem.law import Law
from ...problem.signal_units import ScaledPlant
from ...problem.stack import Stack, is_shared, repeated
from ...riccati.bisection import hinf_controller
from ...riccati.member_controllers import h2_controller, own_controller
from ...support.text import count, shape_text
from ..frequency.peak import hinf_norm
from ..stability.loops import Loops
from .report import Criterion, Report


class NormCriterion(Criterion):
    """A norm to some ``power``, between the signals that the law leaves out of its loop."""

    title: ClassVar[str]
    power: ClassVar[int]

    def norms(self, plant: GeneralizedPlant, K: np.ndarray) -> np.ndarray:
        """Return the cost of each loop, all of which are stable."""
        raise NotImplementedError

    def synthesis(self, member: GeneralizedPlant, frequency: float) -> np.ndarray | None:
        """Return the optimal controller of one regular member."""
        raise NotImplementedError

    def plant(self, stack: Stack, law: Law) -> GeneralizedPlant:
        """Return the members with the law's states, so that its K is a static gain on them."""
        return GeneralizedPlant.of(stack, law)

    def name(self, report: Report) -> list[tuple[str, str]]:
        return [("cost", self.title)]

    @own_settings()
    def cost(self, report: Report) -> np.ndarray:
        plant = self.plant(report.stack, report.law)
        values = np.full(len(plant), np.inf)
        if (stable := np.delete(np.arange(len(plant)), report.unstable)).size:
            values[stable] = self.norms(plant.take(stable), report.K)
        return values

    @own_settings()
    def cost_matrices(self, report: Report) -> np.ndarray:
        return _observability_gramians(self.plant(report.stack, report.law), report.K)

    @own_settings()
    def optimal_cost(self, report: Report) -> np.ndarray:
        plant = self.plant(report.stack, report.law.static)
        values = np.full(len(plant), np.inf)
        for index in range(len(plant)):
            member = ScaledPlant.of(plant.take(np.array([index])))
            if (K := own_controller(member.plant, member.frequency, self.synthesis)) is not None:
                loop = member.plant.with_states(plant.n, member.frequency)
                values[index] = self.norms(loop, K)[0] * member.norm**self.power
        return np.minimum(values, report.cost)

    def applied(self, designed: Report, other: Report) -> Report:
        ours, theirs = (
            (each.stack.m, each.stack.p, each.law.feedback, each.law.controls, each.law.sensors)
            for each in (designed, other)
        )
        return other._by(self) if ours == theirs else other


class H2Criterion(NormCriterion):
    """``trace(B' P B)`` for the observability Gramian P, plus ``trace(D' D)`` in discrete time."""

    title, power, synthesis = "squared H2 norm", 2, staticmethod(h2_controller)

    def norms(self, plant: GeneralizedPlant, K: np.ndarray) -> np.ndarray:
        _, B, _, D, *_ = plant.closed(K)
        with np.errstate(invalid="ignore"):
            values = np.maximum(inner(_observability_gramians(plant, K), B @ B.mT), 0)
        direct = inner(D, D) if plant.dt else np.where(plant.direct_path(K), np.inf, 0)
        return np.where(np.isnan(values), np.inf, values + direct)


class HinfCriterion(NormCriterion):
    """The peak over frequency of the largest singular value."""

    title, power = "H-infinity norm", 1

    def synthesis(self, member: GeneralizedPlant, frequency: float) -> np.ndarray | None:
        return hinf_controller(member, frequency, self.norms)

    def norms(self, plant: GeneralizedPlant, K: np.ndarray) -> np.ndarray:
        loops = (repeated(M, len(plant)) if len(M) == 1 else M for M in plant.closed(K)[:4])
        return np.array([hinf_norm(A, B, C, D, bool(plant.dt)) for A, B, C, D in zip(*loops)])


@dataclass(frozen=True, eq=False)
class LqgCriterion(H2Criterion):
    """z is the root of the weights, and white w enters x by ``process`` and y by ``sensor``.

    With ``at_inputs``, ``process`` leads to the inputs, and each member's B from there on.
    """

    title = "steady mean of x'Qx + u'Ru"

    cost_weights: Cost
    process: np.ndarray
    sensor: np.ndarray
    at_inputs: bool = False

    @classmethod
    def read(cls, stack: Stack, cost: Cost, QN: object, RN: object, G: object) -> LqgCriterion:
        """Validate the noise of ``x' = A x + B u + G w`` and ``y = C x + D u + v``."""
        at_inputs = isinstance(G, str) and bool(one_of(G, "G", ["input"]))
        spread = np.eye(stack.m)[None] if at_inputs else _noise_inputs(G, stack)
        meaning = "states" if G is None else "noise inputs, the columns of G"
        process = spread @ graded_root(semidefinite(QN, "QN", spread.shape[2], meaning))
        if not process.any():
            raise ValueError(
                "G QN G' is zero, so nothing disturbs the plant and the best controller does "
                "nothing; give QN the covariance of the disturbances"
            )
        return cls(
            cost, process, graded_root(semidefinite(RN, "RN", stack.p, "outputs")), at_inputs
        )

    def plant(self, stack: Stack, law: Law) -> GeneralizedPlant:
        cost, noises = self.cost_weights.padded(law.order - law.integrators), self.process.shape[2]
        process = stack.B @ self.process if self.at_inputs else self.process
        B1 = np.pad(process, ((0, 0), (0, 0), (0, stack.p)))
        D21 = np.pad(self.sensor, ((0, 0), (noises, 0)))[None]
        C1, D12 = np.split(graded_root(cost.joint).T[None], [len(cost.Q)], axis=2)
        D11 = np.zeros((1, C1.shape[1], B1.shape[2]))
        return GeneralizedPlant.around(stack, law, B1, C1, D11, D12, D21)

    def part(self, report: Report, states: float, controls: float) -> np.ndarray:
        return replace(self, cost_weights=self.cost_weights.part(states, controls)).cost(report)

    def applied(self, designed: Report, other: Report) -> Report:
        stack, law = other.stack, other.law
        same_states = (
            stack.unused is None
            and stack.n == designed.stack.n
            and (len(self.process) == 1 or stack.matches(designed.stack))
            and len(self.cost_weights.Q) == stack.n + law.integrators
            and (law.integrates_outputs or not law.order)
        )
        return super().applied(designed, other) if same_states else other


def _observability_gramians(plant: GeneralizedPlant, K: np.ndarray) -> np.ndarray:
    F, _, C = plant.closed(K)[:3]
    return observability_gramians(F, C, plant.dt)


def observability_gramians(F: np.ndarray, C: np.ndarray, dt: float) -> np.ndarray:
    """Return them as the quadratic costs of loops whose "input" z moves nothing."""
    errors, none = C.shape[1], np.zeros((*F.shape[:2], 0))
    inert = repeated(np.zeros((F.shape[1], errors)), len(F))
    loops = Stack(F, inert, none.mT, inert[:, :0], np.ones(len(F)), dt)
    cost = Cost(np.zeros(F.shape[1:]), np.eye(errors), inert[0])
    return Loops(loops, C, cost).cost_matrices(cost, np.inf)


def _noise_inputs(G: object, stack: Stack) -> np.ndarray:
    """Return G as a stack of one matrix, or of one for each member if they differ."""
    if callable(G):
        raise TypeError('G cannot be a function; G="input" follows each member\'s own B')
    spread = np.eye(stack.n) if G is None else real_array(G, "G")
    spread = spread.reshape(-1, 1) if spread.ndim < 2 else spread
    spread = spread[None] if spread.ndim == 2 else spread
    fitting = spread.ndim == 3 and spread.shape[:2] in ((1, stack.n), (len(stack), stack.n))
    if not (fitting and spread.size):
        shape = shape_text(spread.shape[len(spread) == 1 :])
        raise ValueError(
            f"G must have a row for each of the {count(stack.n, 'state')}, or be a stack of "
            f"{len(stack):,} such matrices, one per member, but it is {shape}"
        )
    return spread[:1] if is_shared(spread) else spread
