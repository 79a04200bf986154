"""One checked controller for many plants: a plugin for python-control."""

from . import blocks, goals, models, moved_modules
from .analysis.bounds import Bounds
from .analysis.reports.comparison import Comparison
from .analysis.reports.loop_report import LoopReport
from .analysis.reports.margins import Margins
from .analysis.reports.report import Report
from .analysis.stability.certificate import Certificate
from .analysis.stability.hautus import HautusResult
from .api.dynamic_tuning import tune_h2, tune_hinf, tune_lqg
from .api.functions import (
    averaged_lqr,
    ensemble_lqr,
    finite_horizon_lqr,
    guaranteed_lqr,
    nominal_lqr,
    scheduled_lqr,
    tune_lqr,
)
from .api.goal_tuning import check_goals, tune
from .api.loop_check import check_loop
from .api.meshes.reduced_ensemble import ReducedEnsemble
from .api.meshes.sparse_ensemble import SparseEnsemble
from .api.pid import tune_pid
from .api.range_search import StabilityMargin, WorstCase
from .api.results.diagram_design import DiagramDesign
from .api.results.dynamic_design import DynamicDesign
from .api.results.exporting import load_controller
from .api.results.finite_horizon_design import FiniteHorizonDesign
from .api.results.scheduled_design import ScheduledDesign
from .api.results.sparse_design import SparseDesign
from .api.results.static_design import Design
from .api.robust import robust_lqr, stability_margin, stability_range, worst_case
from .api.statesp import EnsembleStateSpace
from .errors import (
    AccuracyWarning,
    ConvergenceWarning,
    EnsembleError,
    EnsembleWarning,
    IllConditionedError,
    InsufficientDataError,
    NoStabilizingGainError,
    NotStabilizableError,
    UnstableMemberWarning,
)
from .goals.goal_report import GoalReport, GoalsNotMetError
from .plotting.figures import plot_control, plot_poles, plot_state_norm, plot_sweep
from .plotting.goal_plots import plot_goals
from .plotting.loop_responses import plot_bode, plot_nyquist
from .plotting.loop_steps import plot_step
from .problem.pid import PidGains
from .sparse.sparse_report import SparseReport
from .support.mode import Mode
from .systems.responses.reading import delayed, measured

moved_modules.install_aliases()

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Bounds",
    "Certificate",
    "Comparison",
    "ConvergenceWarning",
    "Design",
    "DiagramDesign",
    "DynamicDesign",
    "EnsembleError",
    "EnsembleStateSpace",
    "EnsembleWarning",
    "FiniteHorizonDesign",
    "GoalReport",
    "GoalsNotMetError",
    "HautusResult",
    "IllConditionedError",
    "InsufficientDataError",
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
    "StabilityMargin",
    "UnstableMemberWarning",
    "WorstCase",
    "averaged_lqr",
    "blocks",
    "check_goals",
    "check_loop",
    "delayed",
    "ensemble_lqr",
    "finite_horizon_lqr",
    "goals",
    "guaranteed_lqr",
    "load_controller",
    "measured",
    "models",
    "nominal_lqr",
    "plot_bode",
    "plot_control",
    "plot_goals",
    "plot_nyquist",
    "plot_poles",
    "plot_state_norm",
    "plot_step",
    "plot_sweep",
    "robust_lqr",
    "scheduled_lqr",
    "stability_margin",
    "stability_range",
    "tune",
    "tune_h2",
    "tune_hinf",
    "tune_lqg",
    "tune_lqr",
    "tune_pid",
    "worst_case",
]
