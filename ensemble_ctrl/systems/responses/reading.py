"""Read members with dead time, and measured ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...errors import AccuracyWarning, warn
from ...numerics.settings import own_settings
from ...problem.arrays import real_array, whole_number
from ...problem.response import PlantResponse
from ...problem.stack import Stack
from ...support.text import shape_text
from ..reading import is_transfer_function, perturbed_system, read_plant, read_systems
from ..realization import LOW_ORDER, UNDETERMINED
from ..signal_names import Names, make_system
from .delayed import Delayed
from .measured import Measured


@own_settings()
def delayed(system: ct.LTI | PlantResponse, delay: ArrayLike) -> PlantResponse:
    """Return a member with an exact dead time: each entry of the system times ``exp(-s delay)``.

    `tune`, `tune_pid`, `check_goals`, `check_loop`, `stability_margin` and the plots of loops and
    goals take it. :doc:`/responses` gives the methods.

    Parameters
    ----------
    system : StateSpace, TransferFunction or FrequencyResponseData
        The plant without its dead time. The member keeps its signal names.
    delay : float or array_like
        One dead time, one for each input, or a matrix of outputs by inputs. It is a time for a
        sampled system too, and may be a fraction of dt.

    Returns
    -------
    member

    Examples
    --------
    >>> plants = [ec.delayed(ct.tf(1, [1, 0]), delay) for delay in (1.5, 1.6)]
    >>> ec.check_loop(plants, ct.tf(1, 1)).unstable  # the limit is pi / 2
    array([1])
    """
    member = as_response(system, "system")
    model = member.system if isinstance(member, Delayed) else member.model
    times = real_array(delay, "delay")
    if times.size > 1 and times.shape not in ((model.m,), (model.p, model.m)):
        raise ValueError(
            f"delay must be one dead time, one for each of the {model.m} inputs, or "
            f"{shape_text((model.p, model.m))} (outputs by inputs), not {shape_text(times.shape)}"
        )
    if not times.size or times.min() < 0:
        raise ValueError(f"delay is a time and must be >= 0, not {delay!r}")
    return member.delayed(times.reshape(()) if times.size == 1 else times)


@own_settings()
def measured(
    frd: ct.FrequencyResponseData, *, unstable_poles: int = 0, integrators: int = 0
) -> PlantResponse:
    """Return a member that is known by its frequency response, with what data cannot tell.

    The calls that take `delayed` members take it, and judge stability by Nyquist's criterion. They
    also take a bare `control.frd`, which counts as stable. :doc:`/responses` says what the data
    must cover.

    Parameters
    ----------
    frd : FrequencyResponseData
        At 4 to 50,000 positive frequencies. The member keeps its signal names and its dt.
    unstable_poles : int, optional
        The plant's poles in the open right half-plane, or outside the unit circle.
    integrators : int, optional
        Its poles at ``s = 0`` or ``z = 1``.

    Returns
    -------
    member

    Raises
    ------
    InsufficientDataError
        If the data do not begin on the asymptote of a plant with so many integrators.

    Examples
    --------
    >>> data = ct.frd(ct.tf(1, [1, -1]), np.geomspace(0.01, 100, 200))
    >>> plant = ec.measured(data, unstable_poles=1)
    >>> [ec.check_loop(plant, ct.tf(gain, 1)).stable for gain in (0.5, 2)]
    [False, True]
    """
    if not isinstance(frd, ct.FrequencyResponseData):
        raise TypeError(f"frd must be a FrequencyResponseData, not {type(frd).__name__}")
    poles = whole_number(unstable_poles, "unstable_poles"), whole_number(integrators, "integrators")
    return Measured.read(frd, "frd", *poles, bare=False)


def as_response(system: object, who: str) -> Delayed | Measured:
    """Return any one member as a response."""
    if isinstance(system, Delayed | Measured):
        return system
    if isinstance(system, ct.FrequencyResponseData):
        return Measured.read(system, who, 0, 0, bare=True)
    stack, names = read_plant(system, who, any_states=True)
    member = Delayed(stack, np.zeros((stack.p, stack.m)), names)
    if is_transfer_function(system) and (stack.discrete or stack.n > LOW_ORDER):
        other = read_plant(perturbed_system(system), who, any_states=True)[0]
        s = 1j * np.geomspace(*member.band, 30)
        G, moved = member.at(s), replace(member, system=other).at(s)
        if np.abs(moved - G).max() > UNDETERMINED * np.abs(G).max():
            warn(
                f"the coefficients of {who} do not determine its response: a change in their last "
                "digit changes it. Build it as a StateSpace from physical or modal states.",
                AccuracyWarning,
            )
    return member


def model_system(member: Delayed | Measured) -> ct.StateSpace:
    """Return a member's `PlantResponse.model`, with its signals' names."""
    return make_system(
        member.model, 0, Names.make(member.model, member.names, states=member.model.n)
    )


def read_responses(
    systems: Sequence[object], weights: object, argument: str
) -> tuple[Stack, Names]:
    """Stack members of any kind, with their models as the matrices."""
    members = [as_response(each, f"member {k} of {argument}") for k, each in enumerate(systems)]
    models = list(map(model_system, members))
    stack, names = read_systems(models, weights, argument, any_states=True)
    for index, each in enumerate(members):
        if not math.isclose(each.model.sampling_time, stack.sampling_time, rel_tol=1e-6):
            raise ValueError(f"member {index} of {argument} must state its dt, which is {stack.dt}")
    unused = np.zeros(len(stack), dtype=int) if stack.unused is None else stack.unused
    return replace(stack, unused=unused, responses=tuple(members)), names


def without_dead_time(stack: Stack) -> tuple[Stack, Names, np.ndarray] | None:
    """Return the members' systems and one dead time for each, if that describes them."""
    members = [each for each in stack.responses if isinstance(each, Delayed)]
    if len(members) < len(stack) or any(np.ptp(each.delay) for each in members):
        return None
    systems = [make_system(each.system, 0, each.names) for each in members]
    plain, names = read_systems(systems, stack.weights, any_states=True)
    if plain.unused is None and any(each.system.unused is not None for each in members):
        plain = replace(plain, unused=np.zeros(len(plain), dtype=int))
    return plain, names, np.array([each.delay.max() for each in members])
