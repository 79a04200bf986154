"""Starts for a PID: a scan over the crossover, the controller's shape there, and its sign."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...blocks.single_pid import SinglePID
from ...errors import NoStabilizingGainError
from ...goals.goal import Goal
from ...goals.margins import Margin, MaxSensitivity
from ...goals.steps import Overshoot
from ...optimize.multistart import Starts
from ...optimize.penalty import MAX_VIOLATION, PENALTY_WEIGHTS
from ...plants.single_loops import SingleLoops
from ...plants.step_responses import Windows
from ...support.text import name_members

#: Crossovers per decade. Gains that keep a usual limit span a wider ratio than this leaves.
PER_DECADE = 5
#: At the crossover, the proportional term over the integral one, and the derivative over it. The
#: first is all but an integrator: any proportional term lifts a sharp resonance past one.
PROPORTIONAL, DERIVATIVE = (1e-5, 0.02, 0.15, 0.5, 1.5, 5.0, 20.0, 150.0), (0.2, 0.7, 2.5)
#: Candidates that are tried at once, so as to stay in the cache.
BATCH = 64
#: At this multiple of the highest of the scan's crossovers, a member is only its asymptote.
FAR = 10.0


class Scan(NamedTuple):
    """The block for the best candidate, and the best parameters for each share of derivative."""

    block: SinglePID
    starts: Starts


def scan(loops: SingleLoops, block: SinglePID, limits: Sequence[Goal], members: np.ndarray) -> Scan:
    """Rank the stabilizing candidates by their least IAE, ``1 / ki``, and their ratios."""
    x, omega, shapes = _candidates(loops, block, loops.band)
    stable, ratios = _tried(loops, block, limits, x)
    if np.isinf(ratios).all():
        raise _unstable(loops, block, members, stable)
    merits = np.maximum(ratios, 1) ** PENALTY_WEIGHTS[0] / x[:, 1] ** 2
    side, best = np.unravel_index(merits.argmin(), merits.shape)
    order = np.argsort(merits[side])[: np.isfinite(ratios[side]).sum()]
    block = replace(block, sign=1.0 - 2 * side, crossover=omega[best])
    groups = [order[shapes[order] == share] for share in np.unique(shapes[order])]
    for goal in (goal for goal in limits if isinstance(goal, Overshoot)):
        windows = Windows.of(loops, block.crossover)
        groups = [_within(goal, windows, block, x, group, ratios[side]) for group in groups]
    firsts = [group[0] for group in groups]
    return Scan(block, Starts(list(x[firsts]), cautious=(x[ratios[side].argmin()],)))


def _within(
    goal: Overshoot,
    windows: Windows,
    block: SinglePID,
    x: np.ndarray,
    ranked: np.ndarray,
    ratios: np.ndarray,
) -> np.ndarray:
    """Return the first of some candidates that keep all limits, or else the nearest to that.

    The IAE may span many decades, so no penalty on the overshoot would rank them.
    """
    ratios = ratios[ranked]
    for rows in np.array_split(np.arange(len(ranked)), 1 + len(ranked) // BATCH):
        errors = windows.errors(block.response(x[ranked[rows]], windows.s, block.dt))
        ratios[rows] = np.fmax(
            ratios[rows], goal.ratio(windows.overshoots(errors).max(axis=(1, 2)))
        )
        if (kept := ranked[rows][ratios[rows] <= 1]).size:
            return kept
    return ranked[[ratios.argmin()]]


def far_above(loops: SingleLoops, block: SinglePID, limits: Sequence[Goal]) -> Scan | None:
    """Return stabilizing starts whose crossover is far above all poles and zeros, if any are."""
    x, omega, _ = _candidates(loops, block, (FAR * loops.band[1],) * 2)
    ratios = _tried(loops, block, limits, x := x[: len(x) // 2])[1][int(block.sign < 0)]
    if not ratios.min() < MAX_VIOLATION:
        return None
    return Scan(replace(block, crossover=omega[0]), Starts(list(x[ratios < MAX_VIOLATION])))


def advice(loops: SingleLoops, block: SinglePID) -> str:
    """Return what to try if this form of controller is not enough."""
    if not block.derivative:
        return 'kind="pid"'
    return "a higher order by tune_hinf" + " with ct.pade for the dead time" * bool(
        loops.delay.any()
    )


def _candidates(
    loops: SingleLoops, block: SinglePID, band: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each shape at each crossover of the strongest member: x, the crossover, kd's share."""
    (low, high), derivatives = band, (0, *DERIVATIVE * block.derivative)
    omega = np.geomspace(low, high, 2 + int(PER_DECADE * math.log10(high / low)))
    shapes = [(PROPORTIONAL[0], 0), *itertools.product(PROPORTIONAL[1:], derivatives)]
    x = np.sqrt([[(1, w / kp, kd / w) for kp, kd in shapes] for w in omega])
    responses = [block.response(rows, 1j * w, loops.dt) for rows, w in zip(x, omega)]
    gains = np.abs(responses) * np.abs(loops.at(1j * omega)).max(axis=0)[:, None]
    x = (x / np.sqrt(gains)[..., None]).reshape(-1, 3)
    return x, np.repeat(omega, len(shapes)), np.tile([kd for _, kd in shapes], len(omega))


def _tried(
    loops: SingleLoops, block: SinglePID, limits: Sequence[Goal], x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For either sign: which members each candidate stabilizes, and if all, its worst ratio."""
    margins = [goal for goal in limits if isinstance(goal, Margin)] or [MaxSensitivity(4.0)]
    swept, block = loops.swept(1), replace(block, sign=1.0)
    stable, ratios = np.empty((2, len(x), len(loops.delay)), bool), np.full((2, len(x)), np.inf)
    for rows in np.array_split(np.arange(len(x)), 1 + len(x) // BATCH):
        controllers = block.response(x[rows], 1j * swept.omega, loops.dt)
        for side, L in enumerate(map(swept.loops, (controllers, -controllers))):
            stable[side, rows] = found = swept.stable(L)
            S = 1 / (1 + L[good := found.all(axis=1)])
            peaks = [
                np.abs(S - each.measure.centre).max(axis=(1, 2)) / each.bound for each in margins
            ]
            ratios[side, rows[good]] = np.max(peaks, axis=0)
    return stable, ratios


def _unstable(
    loops: SingleLoops, block: SinglePID, members: np.ndarray, stable: np.ndarray
) -> NoStabilizingGainError:
    """Explain a failed scan, by a scan of each member alone."""
    signs, stable = [], np.concatenate(stable)
    for alone in map(loops.take, np.arange(len(members))[:, None]):
        found = _tried(alone, block, (), _candidates(alone, block, alone.band)[0])[0]
        signs.append(found.any(axis=(1, 2)))
    (positive, negative), other = np.transpose(signs), advice(loops, block)
    if (hopeless := ~(positive | negative)).any():
        failed = members[hopeless]
        reason = (
            f"None was found for {name_members(failed)} even alone. No controller with an "
            "integrator suits a plant whose steady gain is zero, and an unstable one allows only "
            f"a short dead time; otherwise try {other}"
        )
    elif not (positive.all() or negative.all()):
        failed = members[positive != negative]
        reason = (
            f"It takes positive gains for {name_members(members[~negative])}, and negative ones "
            f"for {name_members(members[~positive])}: check the signs, or split the family"
        )
    else:
        failed = members[~stable[stable.sum(axis=1).argmax()]]
        reason = f"The best fails on {name_members(failed)}: split the family, or try {other}"
    return NoStabilizingGainError(
        f"the search found no PI{'D' * block.derivative} that stabilizes every member. {reason}.",
        None,
        failed,
    )
