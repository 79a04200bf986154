"""Reports on gains as users pass them: bare, as designs, or several by name."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from ..analysis.comparison import Comparison
from ..analysis.report import Report, make_horizon
from ..systems.extended import ExtendedSystem
from .static_design import Design, Gain, read_gain

#: Why a design's own members say nothing about the probability of instability.
TRAINED = "are the ones that the gain was designed for"


def judge(
    ensemble: ExtendedSystem,
    K: Gain,
    Q: object,
    R: object,
    N: object,
    x0: object,
    horizon: float,
    feedback: str,
    integral_action: object,
    unreachable: str,
) -> Report:
    """Validate the arguments of `EnsembleStateSpace.evaluate`, and return its report."""
    stack, dependence = ensemble.stack, ensemble._dependence
    law, gain = read_gain(K, stack, ensemble._names, feedback, integral_action, unreachable)
    if isinstance(K, Design) and all(
        np.array_equal(getattr(K.ensemble.stack, M), getattr(stack, M)) for M in "AB"
    ):
        dependence = TRAINED
    cost, covariance = law.make_cost(Q, R, N, stack), law.make_covariance(x0, stack)
    return Report(stack, law, gain, cost, covariance, make_horizon(horizon, stack), dependence)


def comparison(gains: Mapping[str, Gain], evaluate: Callable[[Gain], Report]) -> Comparison:
    """Evaluate named gains, and name the one at fault in an error."""
    if not isinstance(gains, Mapping) or not gains:
        raise TypeError('gains must be a dict such as {"name": K_or_design}')
    reports = {}
    for name, K in gains.items():
        try:
            reports[name] = evaluate(K)
        except ValueError as error:
            raise ValueError(f"for gains[{name!r}]: {error}") from None
    return Comparison(reports)
