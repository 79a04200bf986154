"""Pictures of a gain on all members. Only this layer uses matplotlib."""

from .figures import plot_control, plot_poles, plot_state_norm, plot_sweep
from .loop_responses import plot_bode, plot_nyquist
from .loop_steps import plot_step

__all__ = [
    "plot_bode",
    "plot_control",
    "plot_nyquist",
    "plot_poles",
    "plot_state_norm",
    "plot_step",
    "plot_sweep",
]
