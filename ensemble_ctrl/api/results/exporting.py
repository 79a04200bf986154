"""The way of a controller into a file, and back."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import control as ct
import numpy as np

from ...analysis.reports.loop_figures import LoopFigures
from ...files.c_header import PRECISIONS, Header
from ...files.controller_file import controller_bytes, read_controller_file
from ...numerics.settings import default_errors
from ...problem.arrays import one_of
from ...problem.fitting import make_timebase
from ...problem.signal_units import characteristic_frequency
from ...support.files import blaming, read_path, write_whole
from ...systems.controller import Controller
from ...systems.runtime.actuator_limits import read_output_limits, read_rate_limits
from ...systems.runtime.anti_windup import design_anti_windup
from ...systems.runtime.bumpless import design_bumpless
from ...systems.runtime.limited_controller import LimitedController


@default_errors()
def load_controller(path: str | os.PathLike[str]) -> ct.StateSpace | ct.NonlinearIOSystem:
    """Read a controller that a design's ``export`` wrote, exactly to the last bit.

    Unlike a pickle, the file holds only numbers, names and arithmetic: loading runs no code of it.

    Parameters
    ----------
    path : str or path
        A ``.json`` or ``.mat`` file.

    Returns
    -------
    control.StateSpace or control.NonlinearIOSystem
        What `Design.controller` returns for the same arguments; sampled, if it was.

    Examples
    --------
    >>> design = ec.tune_lqr([ec.models.oscillator(damping) for damping in (-1, 1)])
    >>> design.export("gain.json")
    >>> controller = ec.load_controller("gain.json")
    >>> controller.input_labels, np.array_equal(controller.D, design.K)
    (['position', 'velocity'], True)
    """
    file, suffix = read_path(path, (".json", ".mat"))
    with file.open("rb") as content, blaming(file):
        return read_controller_file(content, suffix).system()


@dataclass(frozen=True)
class Target:
    """A file to write, or without a ``path`` a simulation; and how the controller runs there."""

    path: Path | None
    suffix: str
    sign: int
    precision: str = "double"
    output_limits: object = None
    rate_limits: object = None
    anti_windup: bool = True
    manual: bool = False

    @classmethod
    def read(
        cls,
        path: object,
        sign: int | None,
        precision: object,
        output_limits: object,
        rate_limits: object = None,
        anti_windup: bool = True,
    ) -> Target:
        """Validate the arguments of ``export``."""
        file, suffix = read_path(path, (".json", ".mat", ".h"))
        kind, limits = one_of(precision, "precision", PRECISIONS), (output_limits, rate_limits)
        if suffix != ".h" and (kind != "double" or any(each is not None for each in limits)):
            raise ValueError(
                f"precision, output_limits and rate_limits are for a .h file; a {suffix} file "
                "holds the exact controller without limits"
            )
        default = -1 if suffix == ".h" else 1
        return cls(file, suffix, default if sign is None else sign, kind, *limits, anti_windup)

    @property
    def stepwise(self) -> bool:
        """Whether the controller runs as a header does."""
        limited = self.output_limits is not None or self.rate_limits is not None
        return self.suffix == ".h" or limited or self.manual

    def require_period(self, controller: Controller) -> None:
        """Refuse a continuous controller where it has to run in steps."""
        if controller.dt:
            return
        if self.stepwise and controller.states:
            raise ValueError(
                "this controller has states in continuous time, so "
                f"{'a .h file' if self.path else 'with limits or a manual mode it'} needs dt, the "
                "period at which it will run"
            )
        if self.rate_limits is not None or self.manual:
            argument = "manual" if self.manual else "rate_limits"
            raise ValueError(f"{argument} needs dt, the period at which the controller will run")

    def limited(
        self, controller: Controller, loops: LoopFigures | None = None
    ) -> LimitedController:
        """Put a controller behind the limits. One with any states needs its ``loops``."""
        controller = replace(controller, dt=make_timebase(controller.dt))  # no NumPy number
        signals = controller.outputs, controller.sign
        bounds = read_output_limits(self.output_limits, *signals)
        steps = read_rate_limits(self.rate_limits, *signals, float(controller.dt or 0))
        windup = bumpless = None
        if loops and controller.states and self.anti_windup:
            windup = None if bounds is steps is None else design_anti_windup(controller, loops)
        if loops and (
            self.manual or (self.suffix == ".h" and (controller.states or steps is not None))
        ):
            bumpless = design_bumpless(
                controller, characteristic_frequency(loops.loops.poles, True)
            )
        if bumpless and not controller.states and steps is None:  # its header keeps nothing
            bumpless = bumpless._replace(fade=1.0)
        return LimitedController(controller, bounds, steps, windup, bumpless)

    def rounded(self, controller: Controller) -> Controller:
        """Return the controller with the coefficients that the file will have."""
        if self.precision == "double":
            return controller
        identity = controller.identity
        with np.errstate(over="ignore"):
            rate, B, C, D = (
                M.astype(np.float32).astype(float)
                for M in (controller.A - identity, controller.B, controller.C, controller.D)
            )
        if not all(np.isfinite(M).all() for M in (rate, B, C, D)):
            raise ValueError('a coefficient overflows a float; use precision="double"')
        return replace(controller, A=rate + identity, B=B, C=C, D=D)

    def write(self, limited: LimitedController, about: Sequence[str]) -> None:
        """Write the file. ``about`` tells people where the controller is from."""
        assert self.path
        controller = limited.controller
        controller.system()  # python-control refuses some names, and then the file would not load
        if self.suffix != ".h":
            content = controller_bytes(controller, about, self.suffix)
            try:
                read_controller_file(io.BytesIO(content), self.suffix)
            except ValueError as error:
                raise ValueError(
                    f"{str(self.path)!r} is not written, since it would not load: {error}"
                ) from None
            return write_whole(self.path, content)
        header = Header(limited, controller.name or self.path.stem, self.precision)
        return write_whole(self.path, header.text(about).encode("ascii"))
