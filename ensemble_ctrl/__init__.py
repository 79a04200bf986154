"""One checked controller for many plants: a plugin for python-control."""

from . import models, moved_modules
from .analysis.bounds import Bounds
from .analysis.certificate import Certificate
from .analysis.comparison import Comparison
from .analysis.hautus import HautusResult, Mode
from .analysis.loop_report import LoopReport
from .analysis.report import Report
from .analysis.sparse_report import SparseReport
from .api.dynamic_design import DynamicDesign
from .api.dynamic_tuning import tune_h2, tune_hinf, tune_lqg
from .api.exporting import load_controller
from .api.finite_horizon_design import FiniteHorizonDesign
from .api.functions import (
    averaged_lqr,
    ensemble_lqr,
    finite_horizon_lqr,
    guaranteed_lqr,
    nominal_lqr,
    scheduled_lqr,
    tune_lqr,
)
from .api.loop_check import check_loop
from .api.pid import tune_pid
from .api.range_search import WorstCase
from .api.reduced_ensemble import ReducedEnsemble
from .api.robust import robust_lqr, stability_range, worst_case
from .api.scheduled_design import ScheduledDesign
from .api.sparse_design import SparseDesign
from .api.sparse_ensemble import SparseEnsemble
from .api.statesp import EnsembleStateSpace
from .api.static_design import Design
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
from .plotting.figures import plot_control, plot_poles, plot_state_norm, plot_sweep
from .plotting.loop_responses import plot_bode, plot_nyquist
from .plotting.loop_steps import plot_step
from .problem.pid import PidGains
from .systems.margins import Margins

moved_modules.install_aliases()

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Bounds",
    "Certificate",
    "Comparison",
    "ConvergenceWarning",
    "Design",
    "DynamicDesign",
    "EnsembleError",
    "EnsembleStateSpace",
    "EnsembleWarning",
    "FiniteHorizonDesign",
    "HautusResult",
    "IllConditionedError",
    "LoopReport",
    "Margins",
    "Mode",
    "NoStabilizingGainError",
    "NotStabilizableError",
    "PidGains",
    "ReducedEnsemble",
    "Report",
    "ScheduledDesign",
    "SparseDesign",
    "SparseEnsemble",
    "SparseReport",
    "UnstableMemberWarning",
    "WorstCase",
    "averaged_lqr",
    "check_loop",
    "ensemble_lqr",
    "finite_horizon_lqr",
    "guaranteed_lqr",
    "load_controller",
    "models",
    "nominal_lqr",
    "plot_bode",
    "plot_control",
    "plot_nyquist",
    "plot_poles",
    "plot_state_norm",
    "plot_step",
    "plot_sweep",
    "robust_lqr",
    "scheduled_lqr",
    "stability_range",
    "tune_h2",
    "tune_hinf",
    "tune_lqg",
    "tune_lqr",
    "tune_pid",
    "worst_case",
]
