"""One checked feedback gain for many plants: a plugin for python-control."""

from . import models
from .analysis.bounds import Bounds
from .analysis.certificate import Certificate
from .analysis.comparison import Comparison
from .analysis.hautus import HautusResult, Mode
from .analysis.report import Report
from .errors import (
    AccuracyWarning,
    ConvergenceWarning,
    EnsembleError,
    EnsembleWarning,
    IllConditionedError,
    NoStabilizingGainError,
    NotStabilizableError,
    UnstableMemberWarning,
)
from .functions import averaged_lqr, ensemble_lqr, nominal_lqr, tune_lqr
from .margins import Margins
from .plotting import plot_control, plot_poles, plot_state_norm, plot_sweep
from .results import Design
from .robust import WorstCase, robust_lqr, stability_range, worst_case
from .statesp import EnsembleStateSpace
from .time_varying import FiniteHorizonDesign

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Bounds",
    "Certificate",
    "Comparison",
    "ConvergenceWarning",
    "Design",
    "EnsembleError",
    "EnsembleStateSpace",
    "EnsembleWarning",
    "FiniteHorizonDesign",
    "HautusResult",
    "IllConditionedError",
    "Margins",
    "Mode",
    "NoStabilizingGainError",
    "NotStabilizableError",
    "Report",
    "UnstableMemberWarning",
    "WorstCase",
    "averaged_lqr",
    "ensemble_lqr",
    "models",
    "nominal_lqr",
    "plot_control",
    "plot_poles",
    "plot_state_norm",
    "plot_sweep",
    "robust_lqr",
    "stability_range",
    "tune_lqr",
    "worst_case",
]
