"""A static gain, fixed or scheduled, for a quadratic cost. It starts from the Riccati gains."""

import math
from collections.abc import Iterator

import numpy as np

from ..analysis.stability.hautus import ignoring_hint
from ..blocks.free_entries import FreeEntries
from ..design.existence import INTEGRATOR_HINT
from ..design.found_gain import FoundGain
from ..numerics.linalg import inner
from ..optimize.multistart import Starts
from ..optimize.objective import Attempt, Escape, Objective
from ..plants.state_space import StateSpacePlants
from ..problem.cost import is_singular
from ..problem.law import Law
from .fixed_modes import FixedModes
from .starts.baselines import Baselines
from .state_scaling import Regulator, ScaledRegulator
from .tuner import Tuned, Tuner, constrained_if_needed
from .tuning_problem import TuningProblem
from .verifier import Verifier
from .working_set import WIDE, sample

#: A gain clearly beats a quick baseline by this part of its cost, which the errors of the baseline
#: and of the tuner's arithmetic cannot make up.
CLEARLY = 1e-6

BOUNDARY_NOTE = (
    "The cost falls further towards the stability boundary, because x0 or Q overlooks a mode; "
    "the gain stops just short of it. Set a decay_rate to keep a margin."
)


def tuned_gain(
    regulator: Regulator,
    block: FreeEntries,
    verifier: Verifier,
    given: list[np.ndarray],
    law: Law,
    *,
    near: bool = False,
) -> FoundGain:
    """Return a gain that is verified to cost no more than a ``given`` one or a baseline, or raise.

    If the first given gain is known to be ``near`` the minimum, others are only a fallback.
    """

    def tuned(verifier: Verifier, unconstrained: list[np.ndarray]) -> Tuned:
        return _tuned(regulator, block, verifier, unconstrained + given, law)

    result = _went_on(regulator, block, verifier, given[0]) if near else None
    result = result or constrained_if_needed(verifier, tuned)
    return FoundGain(
        K=result.matrix,
        method="tune_lqr",
        solver="quasi-newton",
        error=result.error,
        converged=result.converged,
        notes=(BOUNDARY_NOTE,) * (result.escape is Escape.BOUNDARY),
        limits=verifier.request.limits,
    )


def _tuned(
    regulator: Regulator,
    unscaled: FreeEntries,
    verifier: Verifier,
    given: list[np.ndarray],
    law: Law,
) -> Tuned:
    stack, cost, request = regulator.stack, regulator.cost, verifier.request
    members = np.flatnonzero(weights := sample(stack.weights, WIDE))
    baselines = Baselines(stack.take(members, weights := weights[members]), cost.typical)
    masked, given = not unscaled.allowed.free.all(), list(map(unscaled.allowed.impose, given))
    scaled = ScaledRegulator.of(regulator, masked, baselines.cost_to_go)
    problem = _problem(scaled.regulator, block := unscaled.scaled(scaled.scaling), verifier)

    def constant(gains: list[np.ndarray]) -> list[np.ndarray]:
        gains = list(map(unscaled.constant, regulator.measured(np.array(gains))))
        return [K for K in gains if np.isfinite(K).all()]

    own = unscaled.through(regulator.measured(baselines.own[0][1:], members), members)
    points = list(map(block.from_user, given + own + constant(baselines.starts())))
    if request.rate or not baselines.complete:  # the tuner's own states may serve better
        shifted = scaled.regulator.stack.take(members, weights).discounted(-2 * request.rate)
        others = np.array(Baselines(shifted, scaled.regulator.cost.typical).starts())
        points += [block.parameters(block.constant(K)) for K in scaled.regulator.measured(others)]
    points = list({x.tobytes(): x for x in points if np.isfinite(x).all()}.values())
    X = regulator.covariance
    optima = inner(baselines.own[1][1:], X if X.ndim == 2 else X[members])
    bound = float(np.nan_to_num(optima.max() if request.worst else weights @ optima))
    starts = Starts(points, _random_gains(points, block), bound * (cost.Q.ndim == 2))

    tuner = Tuner(problem, verifier, lambda _: starts)
    result = tuner.tune()
    sure = len(members) == len(stack) and baselines.complete
    if not (sure and _clearly_ahead(tuner, result, constant(baselines.quick), block)):
        careful = Baselines(stack, cost.typical)
        settled = isinstance(result, Tuned) and result.converged
        gains = careful.careful(every=careful.cheap or not settled)
        given += map(block.allowed.impose, constant(gains))
    result = tuner.no_worse_than([Tuned(block.from_user(K), K) for K in given], result)
    if isinstance(result, Attempt):
        fixed, restricted = tuner.fixed_modes(result.x), regulator.output or masked
        raise tuner.failure(result, "gain", *_advice(fixed, law, stack.discrete, restricted))
    return result


def _went_on(
    regulator: Regulator, unscaled: FreeEntries, verifier: Verifier, K: np.ndarray
) -> Tuned | None:
    cost_to_go = Baselines(regulator.stack.mean(), regulator.cost.typical).cost_to_go
    scaled = ScaledRegulator.of(regulator, not unscaled.allowed.free.all(), cost_to_go)
    problem = _problem(scaled.regulator, block := unscaled.scaled(scaled.scaling), verifier)
    earlier = Tuned(block.from_user(K := unscaled.allowed.impose(K)), K)
    return Tuner(problem, verifier, lambda _: Starts([earlier.x])).went_on(earlier)


def _problem(scaled: Regulator, block: FreeEntries, verifier: Verifier) -> TuningProblem:
    """A cost that sees every mode, from every state, is its own barrier."""
    plant, request = block.augmented(scaled.plant, 1.0), verifier.request
    unseen = is_singular(scaled.covariance) or is_singular(scaled.cost.joint)
    needed = request.rate > 0 or unseen or plant.direct
    plants = StateSpacePlants(plant, scaled.cost.R, 0.0, has_barrier=needed)
    return TuningProblem.of(plants, block, verifier, coercive=True)


def _clearly_ahead(
    tuner: Tuner, result: Tuned | Attempt, quick: list[np.ndarray], block: FreeEntries
) -> bool:
    """Tell whether the quick baselines make the careful ones needless."""
    if isinstance(result, Attempt) or not result.converged or tuner.problem.request.constraints:
        return False
    points = [result.x, *map(block.from_user, quick)]
    cost, *others = Objective(tuner.problem).costs(points)
    agreed = math.isclose(tuner.verifier.objective(result.matrix), cost, rel_tol=CLEARLY / 100)
    return agreed and all(other > (1 + CLEARLY) * cost for other in others)


def _random_gains(around: list[np.ndarray], block: FreeEntries) -> Iterator[np.ndarray]:
    """Yield a fixed sequence of parameters, scattered ever more widely on the scale of these."""
    random = np.random.default_rng(0)
    typical = np.median(np.abs(block.gains(np.array(around))), axis=0)
    scale = typical + (typical.mean() or 1.0)
    while True:
        for spread in (1.0, 0.3, 3.0, 10.0):
            yield block.parameters(spread * scale * random.standard_normal(scale.shape))


def _advice(fixed: FixedModes, law: Law, discrete: bool, restricted: bool) -> tuple[list[str], str]:
    """Return the hints of `Tuner.failure`, and its further advice."""
    hints = ["schedule the gain on a measured parameter with scheduled_lqr"]
    if law.scheduled:
        hints = ["raise degree, or schedule on more parameters"]
    further = INTEGRATOR_HINT * bool(law.integrators)
    if fixed.unreachable and law.unreachable != "ignore":
        further += ignoring_hint(fixed.unreachable, discrete)
    return ["measure more or free more entries"] * restricted + hints, further
