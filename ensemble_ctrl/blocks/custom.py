"""A block that the user writes as a function of its parameters."""

from collections.abc import Callable, Mapping

import numpy as np

from ..numerics.settings import callers_errors
from ..problem.parameters import is_function
from ..problem.stack import Timebase
from ..support.text import shape_text
from ..systems.reading import plain_realization, same_timebase
from .parameter import Free, Parameter, Setting
from .tunable import Signals, Tunable, Values


class Custom(Tunable):
    """Any system that a function makes of named parameters: a notch, a lead, an observer.

    Parameters
    ----------
    function : callable
        Takes the parameters as keywords, and returns a StateSpace, a TransferFunction or a gain.
        The order must not change, and the matrices or coefficients must depend smoothly on them.
    inputs, outputs, name
        As in `Gain`.
    parameters : dict
        For each name a value to hold, or None or `Free` to tune it. Give `Free` a start or bounds
        if the parameter is far from one in size, or if it is an array.

    Examples
    --------
    >>> def lead(k, zero):
    ...     return ct.tf([-k, -k * zero], [1, 9])
    >>> block = ec.blocks.Custom(lead, "y", "u", {"k": None, "zero": None})
    >>> design = ec.tune(ct.tf(1, [1, 0, 0]), block, ec.goals.Poles(decay_rate=1))
    >>> list(design.blocks["Custom"].parameters), design.report.decay_rate.round(1)
    (['k', 'zero'], array([3.]))
    """

    def __init__(
        self,
        function: Callable[..., object],
        inputs: Signals,
        outputs: Signals,
        parameters: Mapping[str, Setting],
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(inputs, outputs, name)
        if not is_function(function):
            raise TypeError(
                "function must make a system of the parameters; a system needs no block"
            )
        if not (isinstance(parameters, Mapping) and parameters):
            raise TypeError('parameters must be a dict such as {"gain": None}')
        self.function, self._settings = function, dict(parameters)

    def _read(self) -> dict[str, Parameter]:
        found = {}
        for key, setting in self._settings.items():
            parts = setting if isinstance(setting, Free) else [setting]
            shape = max((np.shape(np.asarray(part)) for part in parts), key=len)
            found[key] = Parameter.read(setting, key, shape)
        self._nominal = {key: _nominal(parameter) for key, parameter in found.items()}
        matrix, order, dt = self._called(self._nominal)
        if order and not same_timebase(dt or 0, self._dt):
            raise ValueError(
                f"mixed time bases: function gives dt = {dt}, but the plants have dt = {self._dt:g}"
            )
        self._shape = order + len(self.outputs), order + len(self.inputs)
        if matrix.shape != self._shape or not np.isfinite(matrix).all():
            raise ValueError(
                f"function must return a finite system that is "
                f"{shape_text((len(self.outputs), len(self.inputs)))} (outputs by inputs), but at "
                f"{self._nominal} its D is {matrix[order:, order:].tolist()}"
            )
        return found

    def _called(self, values: Values) -> tuple[np.ndarray, int, Timebase]:
        arguments = {k: v.copy() if v.ndim else float(v) for k, v in values.items()}
        with callers_errors():
            system = self.function(**arguments)
        return plain_realization(system, "the result of function")

    def _matrices(self, values: Values) -> np.ndarray:
        rows = list(zip(*values.values()))
        keys = [b"".join(map(np.ndarray.tobytes, map(np.asarray, row))) for row in rows]
        found = {}
        for key, row in dict(zip(keys, rows)).items():
            try:
                matrix = self._called(dict(zip(values, row)))[0]
            except (ArithmeticError, ValueError):  # the search has left the function's domain
                matrix = np.zeros(0)
            found[key] = matrix if matrix.shape == self._shape else np.full(self._shape, np.nan)
        return np.array([found[key] for key in keys])

    def _sizes(self, inputs: np.ndarray, outputs: np.ndarray, frequency: float) -> Values:
        spans = {key: np.minimum(p.high - p.low, 1) for key, p in self._parameters.items()}
        return {key: np.where(v, np.abs(v), spans[key]) for key, v in self._nominal.items()}

    def _drawn(self, response: np.ndarray, frequency: float, random: np.random.Generator) -> Values:
        """Scatter the values by a factor. Those with no start may be far off, and of any sign."""
        found = {}
        for key, nominal in self._nominal.items():
            vague = _vague(self._parameters[key])
            factor = np.exp(np.where(vague, 2, 0.5) * random.standard_normal(nominal.shape))
            turned = vague & (self._parameters[key].low < 0) & (random.random(nominal.shape) < 0.3)
            found[key] = np.where(turned, -1, 1) * np.sign(nominal) * factor
        return found


def _vague(parameter: Parameter) -> np.ndarray:
    """Tell which entries have no start, or zero: that has no size, and may lower the order."""
    return parameter.free & (np.nan_to_num(parameter.value) == 0)


def _nominal(parameter: Parameter) -> np.ndarray:
    """Return the start; or else the geometric mean of the bounds, or what they leave near one."""
    low, high = parameter.low, parameter.high
    with np.errstate(invalid="ignore"):
        mean = np.sign(low) * np.sqrt(low * high)
        near_one = np.where(high > 0, np.minimum(high / 2, np.maximum(1, 2 * low)), 2 * high - 1)
    guess = np.where(np.isfinite(mean) & (mean != 0), mean, np.maximum(near_one, low / 2))
    return np.where(_vague(parameter), guess, parameter.value)
