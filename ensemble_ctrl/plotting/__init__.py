"""Pictures of a gain on all members. Only this layer uses matplotlib."""

from .figures import plot_control, plot_poles, plot_state_norm, plot_sweep

__all__ = ["plot_control", "plot_poles", "plot_state_norm", "plot_sweep"]
