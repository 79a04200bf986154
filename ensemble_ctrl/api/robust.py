"""Between the samples: stable ranges, the worst plant, and a design for whole ranges."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.growing_ranges import nearest_failure
from ..analysis.reports.quadratic_criterion import QuadraticCriterion
from ..analysis.reports.report import Report
from ..analysis.stability.conserved import hull_members
from ..analysis.stability.segment import stable_interval
from ..errors import AccuracyWarning, EnsembleWarning, InsufficientDataError, warn
from ..numerics.settings import own_settings
from ..problem.limits import Limits
from ..support.progress import progress_bar
from ..support.synonyms import with_synonyms
from ..systems.reading import read_systems
from ..tuning.request import Request
from .argument_types import (
    AnyPlant,
    Feedback,
    IntegralAction,
    Matrix,
    Objective,
    Plant,
    Unreachable,
)
from .designer import Designer
from .evaluation import evaluate_gain
from .gains import Gain, read_gain, reads_outputs, timebase_of
from .loop_check import CheckedLoop, read_loop
from .range_search import ROUNDS, SEARCH_SAMPLES, Family, StabilityMargin, WorstCase
from .results.other_plants import read_one
from .results.static_design import Design
from .rounding_check import check_rounding
from .statesp import EnsembleStateSpace

#: The Sobol points in each search for a stability margin.
MARGIN_SAMPLES = 64


@with_synonyms
@own_settings()
def stability_range(
    plant0: Plant,
    plant1: Plant,
    K: Gain,
    *,
    feedback: Feedback = "state",
    integral_action: IntegralAction | None = None,
    unreachable: Unreachable = "raise",
) -> tuple[float, float]:
    """Return the largest interval around t = 0 on which K stabilizes ``(1 - t) plant0 + t plant1``.

    The ends are eigenvalues of a matrix problem, so no narrow unstable pocket is missed. They may
    be infinite, and do not belong to the interval. The loop may have at most 40 states.

    Parameters
    ----------
    plant0, plant1 : StateSpace or tuple
        The plants at t = 0, which K must stabilize, and at t = 1.
    K : array_like, design or system
        As in `EnsembleStateSpace.evaluate`.
    feedback, integral_action, unreachable : optional
        As in `EnsembleStateSpace.evaluate`.

    Returns
    -------
    low, high : float

    Raises
    ------
    IllConditionedError
        If rounding would decide the ends, and the plants have more than the 16 states up to which
        they are then found in exact arithmetic.

    Examples
    --------
    >>> ends = ec.stability_range(*map(ec.models.oscillator, (0, -1)), [1, 2.5])
    >>> ends[0], round(ends[1], 12)
    (-inf, 2.5)
    """
    first, _ = read_one(plant0, "plant0", timebase_of(K))
    read_one(plant1, "plant1", timebase_of(K))
    stack, names = read_systems([plant0, plant1], argument="(plant0, plant1)")
    stack = replace(stack, dt=stack.dt or first.dt)
    law, gain = read_gain(K, stack, names, feedback, integral_action, unreachable)
    law.require_affine(law.augment(stack), gain, "stability_range")
    plants = hull_members(stack, law, "stability_range")
    return stable_interval(plants.A, plants.B, law.loop_gains(plants, gain)[0], stack.discrete)


@with_synonyms
@own_settings()
def worst_case(
    plant: Callable[..., Plant],
    ranges: Mapping[str, ArrayLike],
    K: Gain,
    Q: Matrix | None = None,
    R: Matrix | None = None,
    N: Matrix | None = None,
    *,
    x0: Matrix | None = None,
    feedback: Feedback = "state",
    integral_action: IntegralAction | None = None,
    unreachable: Unreachable = "raise",
    samples: int = SEARCH_SAMPLES,
    seed: int = 0,
    n_jobs: int | None = 1,
    progress: bool = True,
) -> WorstCase:
    """Search parameter ranges for a plant that K leaves unstable, or else for the costliest.

    It tries the corners and Sobol points, then climbs from the worst few, first by decay rate
    and then by cost. This is a search and not a proof; for one, see `stability_range` and
    `EnsembleStateSpace.certify`.

    The cost is that of `EnsembleStateSpace.evaluate`. But the states of a transfer function mean
    nothing, so unless K is a design whose own cost fits, such plants are ranked by the peak of the
    sensitivity, `LoopReport.max_sensitivity`. The result's ``measure`` names the cost.

    Parameters
    ----------
    plant : callable
        Takes the parameters as keywords, and returns a `control.StateSpace` or a tuple (A, B).
        If K reads outputs, it may also return transfer functions of any orders.
    ranges : dict
        Maps each parameter's name to ``(low, high)``.
    K, Q, R, N, x0, feedback, integral_action, unreachable
        As in `EnsembleStateSpace.evaluate`.
    samples : int, optional
        The number of Sobol points.
    seed : int, optional
        The same seed gives the same result.
    n_jobs : int or None, optional
        As in `EnsembleStateSpace.from_function`. The climbs call ``plant`` one point at a time.
    progress : bool, optional
        As in `EnsembleStateSpace.ensemble_lqr`.

    Returns
    -------
    WorstCase

    Examples
    --------
    >>> ec.worst_case(ec.models.oscillator, {"damping": (-1, 1)}, [1, 2])
    Worst plant found for u = -K x (by a search, not a proof)
      parameters  damping = -1
      stable      yes
      its cost    7.5
      its decay   0.5
      cost        Q = I, R = I
    """
    any_states = reads_outputs(K) or feedback == "output"
    family = Family(
        plant, ranges, "worst_case", samples, seed, any_states=any_states, n_jobs=n_jobs
    )

    def report_on(ensemble: EnsembleStateSpace) -> Report:
        loop = feedback, integral_action, unreachable
        return evaluate_gain(ensemble, K, Q, R, N, x0, math.inf, *loop, like=K)

    with progress_bar("worst_case", progress):
        diagonal = np.outer([0, 0.5, 1], np.ones(len(family.box)))
        report = report_on(family.at(family.box.at(diagonal)))
        quadratic = isinstance(report.criterion, QuadraticCriterion)
        arbitrary = quadratic and report.stack.unused is not None
        if (asked := any(part is not None for part in (Q, R, N, x0))) and arbitrary:
            warn(
                "Q, R, N and x0 define a cost from the plants' states, which mean nothing for "
                "transfer functions or different orders. Leave them out to rank the plants by the "
                "peak of the sensitivity.",
                EnsembleWarning,
            )
        worst = family.worst(report_on, 0.0, by_peak=arbitrary and not asked)
        check_rounding(found := family.at([worst.parameters]), report_on(found), K)
        return worst


@with_synonyms
@own_settings()
def stability_margin(
    plant: Callable[..., AnyPlant],
    ranges: Mapping[str, ArrayLike],
    controller: Gain,
    *,
    feedback: Feedback | None = None,
    integral_action: IntegralAction | None = None,
    unreachable: Unreachable = "raise",
    samples: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> StabilityMargin:
    """Search for the factor by which all ranges may grow about their centres, and stay stable.

    It grows the ranges until the search of `worst_case` meets an unstable plant, and then shrinks
    them until that meets none. This is a search and not a proof: the true margin may be smaller.

    Parameters
    ----------
    plant : callable
        Takes the parameters as keywords, and returns a member as `check_loop` takes it. Where it
        raises a ValueError or an ArithmeticError outside the ranges, that plant counts as failed.
        So does one whose data do not decide its loop.
    ranges, samples, seed
        As in `worst_case`. Each of the several searches has 64 samples by default.
    controller, feedback, integral_action, unreachable, progress
        As in `check_loop`.

    Returns
    -------
    StabilityMargin

    Examples
    --------
    >>> ec.stability_margin(lambda k: ct.tf(k, [1, 3, 3, 1]), {"k": (3, 5)}, ct.tf(1, 1))
    Stability margin of u = -K y (by a search, not a proof)
      margin       4: the ranges may grow by this factor
      fails first  k = 8
    """
    family = Family(
        plant,
        ranges,
        "stability_margin",
        MARGIN_SAMPLES if samples is None else samples,
        seed,
        responses=True,
    )
    ends = np.array(list(family.box.spans.values()))
    centre, half = ends.mean(axis=1), np.ptp(ends, axis=1) / 2
    undefined = dict[bytes, str]()

    def values_at(points: np.ndarray) -> list[dict[str, float]]:
        return [dict(zip(family.box.spans, row)) for row in (centre + half * points).tolist()]

    def loop_at(points: np.ndarray) -> CheckedLoop:
        options = None, feedback, integral_action, unreachable
        return read_loop(family.at(values_at(points)), controller, *options, improper=True)

    def stability(points: np.ndarray) -> np.ndarray:
        try:
            return loop_at(points).verdict._stability
        except (ValueError, ArithmeticError) as error:
            if len(points) > 1:
                return np.concatenate([stability(point[None]) for point in points])
            if np.abs(points).max() <= 1 and not isinstance(error, InsufficientDataError):
                raise
            undefined[points.tobytes()] = str(error)
            return np.full(1, -np.inf)

    with progress_bar("stability_margin", progress), warnings.catch_warnings():
        law = loop_at(np.zeros((1, len(half)))).verdict.law.described
        warnings.simplefilter("ignore", AccuracyWarning)  # at the boundary, rounding does decide
        point = nearest_failure(stability, len(half), family.samples, seed)
    if point is None:
        return StabilityMargin(math.inf, None, law)
    fault = undefined.get(point[None].tobytes(), "")
    return StabilityMargin(float(np.abs(point).max()), values_at(point[None])[0], law, fault)


@own_settings()
def robust_lqr(
    plant: Callable[..., Plant],
    ranges: Mapping[str, ArrayLike],
    Q: Matrix | None = None,
    R: Matrix | None = None,
    N: Matrix | None = None,
    *,
    samples: int = SEARCH_SAMPLES,
    seed: int = 0,
    n_jobs: int | None = 1,
    max_rounds: int = ROUNDS,
    objective: Objective = "mean",
    x0: Matrix | None = None,
    K0: Gain | None = None,
    decay_rate: float = 0.0,
    max_sensitivity: float | None = None,
    min_disk_margin: float | None = None,
    feedback: Feedback = "state",
    free: ArrayLike | None = None,
    integral_action: IntegralAction | None = None,
    unreachable: Unreachable = "raise",
    starts: int | None = None,
    maxiter: int = 1000,
    progress: bool = True,
) -> Design:
    """Tune one gain for whole parameter ranges.

    It tunes on the centre and the corners (16 Sobol points beyond four parameters), adds the
    plant that `worst_case` finds, and tunes again, until that plant is stable and no costlier
    than a member. As with `worst_case`, that is evidence and not proof.

    Parameters
    ----------
    plant, ranges, samples, seed, n_jobs
        As in `worst_case`.
    Q, R, N, x0, K0, feedback, free, integral_action, unreachable, starts, maxiter, progress
        As in `EnsembleStateSpace.tune_lqr`.
    max_rounds : int, optional
        The most rounds of tuning and searching.
    objective : {"mean", "worst"}, optional
        "worst" minimizes the largest cost over the ranges, and "mean" the mean over the final
        members.
    decay_rate, max_sensitivity, min_disk_margin : float, optional
        As in `EnsembleStateSpace.tune_lqr`, but sought over the whole ranges.

    Returns
    -------
    Design
        Its ``ensemble`` is the one that the rounds ended with.

    Raises
    ------
    NoStabilizingGainError
        If tuning fails, or the last round still finds a plant that is unstable or past a limit.

    Warns
    -----
    ConvergenceWarning
        If the last round still finds a costlier plant.

    Examples
    --------
    >>> design = ec.robust_lqr(ec.models.two_mass_spring, {"stiffness": (0.5, 2)})
    >>> design.report.stable, design.ensemble.nmembers
    (True, 3)
    """

    def tune(
        ensemble: EnsembleStateSpace, rate: float, limits: Limits, last: Design | None
    ) -> Design:
        designer = Designer(ensemble, Q, R, N, integral_action, x0, feedback, unreachable)
        request = Request.read(ensemble.stack, objective, rate, maxiter, starts, limits)
        return designer.tuned(request, K0 if last is None else last, free)

    evaluate = functools.partial(EnsembleStateSpace.evaluate, Q=Q, R=R, N=N, x0=x0)
    family = Family(plant, ranges, "robust_lqr", samples, seed, n_jobs=n_jobs)
    with progress_bar("robust_lqr", progress):
        limits = Limits.read(max_sensitivity, min_disk_margin)
        design = family.tuned(tune, evaluate, decay_rate, limits, max_rounds)
        return replace(design, method="robust_lqr")
