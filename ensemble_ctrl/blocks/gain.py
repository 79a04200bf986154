"""A static gain."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .parameter import Free, Parameter, Setting
from .structure import make_structure
from .tunable import Signals, Tunable, Values, real_gain


class Gain(Tunable):
    """A static gain: ``outputs = K @ inputs``, with no implied minus sign.

    Parameters
    ----------
    inputs, outputs : str or list of str
        The signals that the block reads and drives. "y" also stands for "y[0]", "y[1]" and so on.
    K : array_like, Free or None, optional
        A matrix to hold, or None or `Free` to tune it.
    free : array_like of bool, optional
        The entries to tune. The others stay at K or its start, or at zero.
    name : str, optional
        The block's key in ``design.blocks``. The default is that of its class, and from the second
        such block on also a number, as in "Gain 2".

    Examples
    --------
    >>> plants = [ec.models.oscillator(damping) for damping in (-1, 1)]
    >>> block = ec.blocks.Gain(["position", "velocity"], "force", free=[0, 1])
    >>> design = ec.tune(plants, block, ec.goals.Poles(decay_rate=1))
    >>> design.blocks["Gain"].parameters["K"].round(2)
    array([[ 0.  , -1.83]])
    """

    _direct = "K"

    def __init__(
        self,
        inputs: Signals,
        outputs: Signals,
        *,
        K: Setting = None,
        free: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(inputs, outputs, name)
        self._K, self._free = K, free

    def _read(self) -> dict[str, Parameter]:
        shape, setting = (len(self.outputs), len(self.inputs)), self._K
        if self._free is None:
            return {"K": Parameter.read(setting, "K", shape)}
        mask = make_structure(self._free, None, shape).free
        K = Parameter.read(setting if isinstance(setting, Free) else Free(setting), "K", shape)
        value = np.where(mask, K.value, np.nan_to_num(K.value))
        return {"K": replace(K, value=value, free=K.free & mask)}

    def _matrices(self, values: Values) -> np.ndarray:
        return values["K"]

    def _sizes(self, inputs: np.ndarray, outputs: np.ndarray, frequency: float) -> Values:
        return {"K": outputs[:, None] / inputs}

    def _drawn(self, response: np.ndarray, frequency: float, random: np.random.Generator) -> Values:
        return {"K": real_gain(response) * (1 + random.standard_normal(response.shape) / 2)}
