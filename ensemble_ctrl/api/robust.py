"""Between the samples: stable ranges, the worst plant, and a design for whole ranges."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.conserved import hull_members
from ..analysis.report import Report
from ..analysis.search import worst_point
from ..analysis.segment import stable_interval
from ..errors import ConvergenceWarning, NoStabilizingGainError, warn
from ..numerics.settings import own_settings
from ..problem.ranges import MAX_MEMBERS, Ranges, sample_ranges
from ..support.arrays import nonnegative, positive_integer
from ..support.progress import progress_bar
from ..support.storage import Stored
from ..support.text import text_fields
from ..systems.reading import read_systems
from .argument_types import Feedback, IntegralAction, Matrix, Objective, Plant, Unreachable
from .designer import Designer
from .statesp import EnsembleStateSpace
from .static_design import Design, Gain, read_gain, read_plant_for

#: Plants in the global phase of a search.
SEARCH_SAMPLES = 512
#: Up to this many parameters `robust_lqr` starts from all corners, and beyond from Sobol points.
CORNER_START = 4
#: A plant is new if it costs this much more than the worst member.
NEW = 1e-4
#: Members are tuned this much faster than the asked decay rate, so the plants between keep it.
RATE_RESERVE = 1.002


@dataclass(frozen=True, repr=False)
class WorstCase(Stored):
    """The worst plant that a search found. A search is not a proof: a worse one may exist.

    Attributes
    ----------
    parameters : dict
        Its parameter values.
    stable : bool
        Whether it is stable. If it is, the search met no unstable plant.
    cost : float
        Its cost, ``inf`` if it is unstable.
    decay_rate : float
        Its slowest closed-loop decay rate. If it is stable, a cheaper plant may be slower.
    law : str
        The feedback law that was checked.

    Examples
    --------
    >>> worst = ec.worst_case(ec.models.oscillator, {"damping": (-3, 1)}, [1, 2])
    >>> worst.stable, worst.parameters
    (False, {'damping': -3.0})
    """

    parameters: dict[str, float]
    stable: bool
    cost: float
    decay_rate: float
    law: str

    def __repr__(self) -> str:
        rows = [
            (
                "parameters",
                ", ".join(f"{key} = {value:.6g}" for key, value in self.parameters.items()),
            ),
            ("stable", "yes" if self.stable else "NO"),
            ("its cost", f"{self.cost:.6g}"),
            ("its decay", f"{self.decay_rate:.4g}"),
        ]
        return text_fields(f"Worst plant found for {self.law} (by a search, not a proof)", rows)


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
    be infinite, and do not belong to the interval. The plants may have at most 40 states.

    Parameters
    ----------
    plant0, plant1 : StateSpace or tuple
        The plants at t = 0, which K must stabilize, and at t = 1.
    K : array_like or Design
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
    >>> ends = ec.stability_range(ec.models.oscillator(0), ec.models.oscillator(-1), [1, 2.5])
    >>> ends[0], round(ends[1], 12)
    (-inf, 2.5)
    """
    first, _ = read_plant_for(K, plant0, "plant0")
    read_plant_for(K, plant1, "plant1")
    stack, names = read_systems([plant0, plant1], argument="(plant0, plant1)")
    stack = replace(stack, dt=stack.dt or first.dt)
    law, gain = read_gain(K, stack, names, feedback, integral_action, unreachable)
    if law.feedback == "output" and stack.D.any():
        raise ValueError("stability_range needs D = 0 under output feedback")
    plants = hull_members(stack, law, "stability_range")
    return stable_interval(plants.A, plants.B, law.loop_gains(plants, gain)[0], stack.discrete)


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
    progress: bool = True,
) -> WorstCase:
    """Search parameter ranges for a plant that K leaves unstable, or else for the costliest.

    It tries the corners and Sobol points, then climbs from the worst few, first by decay rate
    and then by cost. This is a search and not a proof; for one, see `stability_range` and
    `EnsembleStateSpace.certify`.

    Parameters
    ----------
    plant : callable
        Takes the parameters as keywords, and returns a `control.StateSpace` or a tuple (A, B).
    ranges : dict
        Maps each parameter's name to ``(low, high)``.
    K, Q, R, N, x0, feedback, integral_action, unreachable
        As in `EnsembleStateSpace.evaluate`.
    samples : int, optional
        The number of Sobol points.
    seed : int, optional
        The same seed gives the same result.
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
    """
    box = Ranges.read(ranges, "worst_case")

    def judge(ensemble: EnsembleStateSpace) -> Report:
        return ensemble.evaluate(
            K,
            Q,
            R,
            N,
            x0=x0,
            feedback=feedback,
            integral_action=integral_action,
            unreachable=unreachable,
        )

    with progress_bar("worst_case", progress):
        return _search(plant, box, judge, samples, seed, 0.0)


def _search(
    plant: Callable[..., Plant],
    box: Ranges,
    judge: Callable[[EnsembleStateSpace], Report],
    samples: int,
    seed: int,
    rate: float,
) -> WorstCase:
    if (samples := positive_integer(samples, "samples")) > MAX_MEMBERS:
        raise ValueError(f"samples is {samples:,}, and the limit is {MAX_MEMBERS:,}")

    def at(points: np.ndarray) -> Report:
        return judge(EnsembleStateSpace.from_function(plant, box.at(points)))

    point = worst_point(at, len(box), samples, seed, rate)[None]
    report = at(point)
    decay = float(report.decay_rate[0])
    return WorstCase(
        box.at(point)[0], report.stable, report.worst_cost, decay, report.law.described
    )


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
    max_rounds: int = 30,
    objective: Objective = "mean",
    x0: Matrix | None = None,
    K0: Gain | None = None,
    decay_rate: float = 0.0,
    feedback: Feedback = "state",
    free: ArrayLike | None = None,
    integral_action: IntegralAction | None = None,
    unreachable: Unreachable = "raise",
    maxiter: int = 1000,
    progress: bool = True,
) -> Design:
    """Tune one gain for whole parameter ranges.

    It tunes on the centre and the corners (16 Sobol points beyond four parameters), adds the
    plant that `worst_case` finds, and tunes again, until that plant is stable and no costlier
    than a member. As with `worst_case`, that is evidence and not proof.

    Parameters
    ----------
    plant, ranges, samples, seed
        As in `worst_case`.
    Q, R, N, x0, K0, feedback, free, integral_action, unreachable, maxiter, progress
        As in `EnsembleStateSpace.tune_lqr`.
    max_rounds : int, optional
        The most rounds of tuning and searching.
    objective : {"mean", "worst"}, optional
        "worst" minimizes the largest cost over the ranges, and "mean" the mean over the final
        members.
    decay_rate : float, optional
        As in `EnsembleStateSpace.tune_lqr`, but sought over the whole ranges.

    Returns
    -------
    Design
        Its ``ensemble`` is the one that the rounds ended with.

    Raises
    ------
    NoStabilizingGainError
        If tuning fails, or the last round still finds an unstable plant.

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
    box, rate = Ranges.read(ranges, "robust_lqr"), nonnegative(decay_rate, "decay_rate")
    method = "corners" if len(box) <= CORNER_START else "sobol"
    members = box.at(np.full((1, len(box)), 0.5))
    members += sample_ranges(ranges, 2**CORNER_START, method, seed)[0]
    with progress_bar("robust_lqr", progress):
        for _ in range(positive_integer(max_rounds, "max_rounds")):
            ensemble = EnsembleStateSpace.from_function(plant, members)
            designer = Designer(ensemble, Q, R, N, integral_action, x0, feedback, unreachable)
            K0 = design = designer.tuned(objective, K0, RATE_RESERVE * rate, free, maxiter)
            judge = functools.partial(EnsembleStateSpace.evaluate, K=design, Q=Q, R=R, N=N, x0=x0)
            worst = _search(plant, box, judge, samples, seed, rate)
            holds = worst.stable and worst.decay_rate > rate
            settled = holds and worst.cost <= (1 + NEW) * design.report.worst_cost
            if settled:
                break
            members.append(worst.parameters)
    if not holds:
        raise NoStabilizingGainError(
            f"after {max_rounds} rounds the gain still fails at {worst.parameters}, where the "
            f"decay rate is {worst.decay_rate:.3g}; raise max_rounds or narrow the ranges",
            design.K,
        )
    if not (converged := settled and design.converged):
        warn(
            "robust_lqr stopped before it converged: it found no unstable plant, but a cheaper "
            "gain may be near. Raise max_rounds or maxiter.",
            ConvergenceWarning,
        )
    return replace(design, method="robust_lqr", converged=converged)
