"""Reports on gains as users pass them: bare, as designs, or several by name."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..analysis.reports.comparison import Comparison
from ..analysis.reports.quadratic_criterion import QuadraticCriterion
from ..analysis.reports.report import Report
from ..systems.extended import ExtendedSystem
from .gains import Gain, read_gain
from .results.checked_design import CheckedDesign
from .results.diagram_design import DiagramDesign
from .results.dynamic_design import DynamicDesign
from .results.other_plants import check_dead_time

#: Why a design's own members say nothing about the probability of instability.
TRAINED = "are the ones that the gain was designed for"


def evaluate_gain(
    ensemble: ExtendedSystem,
    K: Gain,
    Q: object = None,
    R: object = None,
    N: object = None,
    x0: object = None,
    horizon: float = math.inf,
    feedback: str = "state",
    integral_action: object = None,
    unreachable: str | float = "raise",
    like: Gain | None = None,
) -> Report:
    """Validate the arguments of `EnsembleStateSpace.evaluate`, and return its report.

    If no cost is given, and ``like`` is a design whose own cost fits, that is the cost.
    """
    stack, dependence = ensemble.stack, ensemble._dependence
    model = like.report if isinstance(like, DynamicDesign) else None
    loop = model.law if model and (stack.m, stack.p) == (model.stack.m, model.stack.p) else None
    law, gain = read_gain(
        K, stack, ensemble._names, feedback, integral_action, unreachable, loop, ensemble
    )
    if isinstance(K, CheckedDesign) and all(
        np.array_equal(getattr(K.ensemble.stack, M), getattr(stack, M)) for M in "AB"
    ):
        dependence = TRAINED
    criterion = QuadraticCriterion.read(stack, law, Q, R, N, x0, horizon)
    outside = K._outside(ensemble) if isinstance(K, CheckedDesign) else ()
    report = Report(stack, law, gain, criterion, dependence, outside)
    unasked = all(part is None for part in (Q, R, N, x0)) and math.isinf(report.horizon)
    if model and unasked and law.unreachable == "raise":
        report = model.criterion.applied(model, report)
        if isinstance(K, DiagramDesign) and K.report is model:
            report = K._judged(report, ensemble)
    if isinstance(K, DynamicDesign):
        check_dead_time(K.report, stack, report._delay)
    return report


def comparison(
    ensemble: ExtendedSystem, gains: Mapping[str, Gain], *cost: object, horizon: float
) -> Comparison:
    """Evaluate named gains under one cost, and name the one at fault in an error."""
    if not isinstance(gains, Mapping) or not gains:
        raise TypeError('gains must be a dict such as {"name": K_or_design}')
    like = next((K for K in gains.values() if isinstance(K, DynamicDesign)), None)
    (Q, R, N, x0), reports = cost, {}
    for name, K in gains.items():
        try:
            reports[name] = evaluate_gain(ensemble, K, Q, R, N, x0, horizon, like=like)
        except ValueError as error:
            raise ValueError(f"for gains[{name!r}]: {error}") from None
    if len({type(report.criterion) for report in reports.values()}) > 1:
        for name, report in reports.items():
            check_dead_time(report, report.stack)
            quadratic = QuadraticCriterion.read(report.stack, report.law)
            reports[name] = replace(report, criterion=quadratic, delay=None)
    return Comparison(reports)
