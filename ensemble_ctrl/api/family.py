"""The ways to build an ensemble, and to derive one from another."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.linalg

from ..problem.parameters import make_plants, read_parameters, sample_ranges
from ..problem.stack import make_stack, make_weights
from ..support.arrays import nonnegative
from ..systems import adapters
from ..systems.extended import ExtendedSystem
from ..systems.signals import Names, read_systems
from .static_design import read_gain


class Family(ExtendedSystem):
    """The constructors of `EnsembleStateSpace`, and its methods that return ensembles."""

    def __init__(
        self, systems: Any, *, weights: Any = None, parameters: Any = None, name: str | None = None
    ) -> None:
        if isinstance(systems, ExtendedSystem):
            stack, names = systems.stack, systems._names
            if weights is not None:
                stack = replace(stack, weights=make_weights(weights, len(stack)))
            parameters = systems.parameters if parameters is None else parameters
        else:
            stack, names = read_systems(systems, weights)
        dependence = getattr(systems, "_dependence", "")
        self._setup(stack, names, read_parameters(parameters), name, dependence)

    @classmethod
    def from_matrices(
        cls,
        A: Any,
        B: Any,
        C: Any = None,
        D: Any = None,
        *,
        dt: float | bool | None = 0,
        axis: int = 0,
        weights: Any = None,
        parameters: Any = None,
        states: Any = None,
        inputs: Any = None,
        outputs: Any = None,
        name: str | None = None,
    ) -> Self:
        """Build an ensemble from stacked matrices.

        Parameters
        ----------
        A, B, C, D : array_like
            Each a three-dimensional stack, or one matrix that all members share. C defaults to
            the identity and D to zero. A vector B is one column.
        dt : float, True or None, optional
            The time base; 0 is continuous time.
        axis : int, optional
            The axis along which the members lie: -1 for MATLAB's n-by-n-by-N.
        weights, parameters, name : optional
            As in `EnsembleStateSpace`.
        states, inputs, outputs : list of str, optional
            One member's signal names. Without C the outputs are named like the states.

        Returns
        -------
        EnsembleStateSpace

        Examples
        --------
        >>> A = [[[0, 1], [-1, -damping]] for damping in (0.1, 0.2, 0.3)]
        >>> ec.EnsembleStateSpace.from_matrices(A, [0, 1]).stack
        <Stack: 3 members, each with 2 states, 1 input, 2 outputs; continuous time>
        """
        stack = make_stack(A, B, C, D, dt=dt, axis=axis, weights=weights)
        names = Names.make(stack, states=states, inputs=inputs, outputs=outputs)
        if C is None and outputs is None and states is not None:
            names = replace(names, outputs=names.states)
        return cls._assemble(stack, names, read_parameters(parameters), name)

    @classmethod
    def from_function(
        cls,
        plant: Callable[..., Any],
        parameters: Iterable[Any],
        *,
        weights: Any = None,
        name: str | None = None,
    ) -> Self:
        """Build an ensemble by calling a function on each parameter value.

        Parameters
        ----------
        plant : callable
            Returns a `control.StateSpace`, or a tuple ``(A, B)`` in continuous time.
        parameters : iterable
            One value per member. A dict is passed as keywords, anything else as one argument.
        weights, name : optional
            As in `EnsembleStateSpace`.

        Returns
        -------
        EnsembleStateSpace

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(lambda a: (a, 1), [-1, 0, 1])
        >>> ens.parameters, ens.nmembers
        ((-1, 0, 1), 3)
        """
        values = read_parameters(parameters)
        if not values:
            raise ValueError("parameters is empty: an ensemble needs at least one member")
        stack, names = read_systems(make_plants(plant, values), weights, "the results of plant")
        return cls._assemble(stack, names, values, name)

    @classmethod
    def from_ranges(
        cls,
        plant: Callable[..., Any],
        ranges: Mapping[str, Any],
        samples: int | None = None,
        *,
        method: str = "sobol",
        seed: Any = 0,
        name: str | None = None,
    ) -> Self:
        """Build an ensemble of at most 1,000,000 members by sampling named parameter ranges.

        Parameters
        ----------
        plant : callable
            As in `from_function`; it gets the parameters as keywords.
        ranges : dict
            Maps each name to ``(low, high)``, or for "sobol" and "random" also to a frozen
            `scipy.stats` distribution.
        samples : int
            The number of members for "sobol" and "random"; the points *per parameter* for "grid"
            and "gauss"; unused for "corners".
        method : {"sobol", "random", "grid", "corners", "gauss"}, optional
            "gauss" weights the members so that means over them are Gauss-Legendre quadratures.
        seed : int, optional
            The same seed gives the same members.
        name : str, optional
            The system's name.

        Returns
        -------
        EnsembleStateSpace

        Examples
        --------
        >>> ranges = {"pole_mass": (0.1, 0.3), "length": (0.15, 0.45)}
        >>> ens = ec.EnsembleStateSpace.from_ranges(ec.models.cart_pole, ranges, 3, method="grid")
        >>> ens.nmembers, ens.parameters[0]
        (9, {'pole_mass': 0.1, 'length': 0.15})
        """
        values, weights = sample_ranges(ranges, samples, method, seed)
        ensemble = cls.from_function(plant, values, weights=weights, name=name)
        ensemble._dependence = "" if method == "random" else f"were placed by method={method!r}"
        return ensemble

    def select(self, indices: Any) -> Self:
        """Return an ensemble of some members, with their weights scaled to sum 1.

        Parameters
        ----------
        indices : int, slice, or array of int or bool
            The members, as in NumPy indexing.

        Returns
        -------
        EnsembleStateSpace

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, [1, 2, 3])
        >>> ens.select([0, -1]).parameters
        (1, 3)
        """
        if isinstance(indices, Iterable):
            indices = list(indices)
        try:
            chosen = np.arange(self.nmembers)[indices].ravel()
        except IndexError as error:
            raise ValueError(
                f"indices must pick from the {self.nmembers:,} members: {error}"
            ) from None
        if not chosen.size:
            raise ValueError("indices picks nothing: an ensemble needs at least one member")
        values = self.parameters and tuple(self.parameters[index] for index in chosen)
        return self._assemble(self.stack.take(chosen), self._names, values, None, self._dependence)

    def sample(
        self,
        Ts: float,
        method: str = "zoh",
        alpha: float | None = None,
        prewarp_frequency: float | None = None,
        name: str | None = None,
        copy_names: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Return the ensemble of the members in discrete time.

        Parameters
        ----------
        Ts : float
            The sampling time.
        method, alpha, prewarp_frequency, name, copy_names : optional
            As in `control.StateSpace.sample`.
        **kwargs
            New names for one member's ``states``, ``inputs`` or ``outputs``.

        Returns
        -------
        EnsembleStateSpace

        Examples
        --------
        >>> ec.EnsembleStateSpace([(0, 1), (0, 2)]).sample(0.1).stack.B.ravel()
        array([0.1, 0.2])
        """
        stack = self.stack
        if stack.discrete:
            raise ValueError(f"only continuous time can be sampled, but dt = {stack.dt}")
        if not (Ts := nonnegative(Ts, "Ts")):
            raise ValueError("Ts must be positive")
        if unknown := kwargs.keys() - vars(self._names):
            raise TypeError(f"sample got unknown keywords: {', '.join(sorted(unknown))}")
        if method == "zoh" and prewarp_frequency is None:
            joined = np.pad(
                np.concatenate([stack.A, stack.B], axis=2), ((0, 0), (0, stack.m), (0, 0))
            )
            A, B = np.split(scipy.linalg.expm(Ts * joined)[:, : stack.n], [stack.n], axis=2)
            stack = replace(make_stack(A, B, dt=Ts), C=stack.C, D=stack.D, weights=stack.weights)
        else:
            sampled = [plant.sample(Ts, method, alpha, prewarp_frequency) for plant in self.members]
            stack = replace(read_systems(sampled)[0], weights=stack.weights)
        names = Names.make(stack, **(vars(self._names) if copy_names else {}) | kwargs)
        return self._assemble(stack, names, self.parameters, name, self._dependence)

    def closed_loop(
        self,
        K: Any,
        *,
        feedback: str = "state",
        integral_action: Any = None,
        reference: bool = False,
    ) -> Self:
        """Return the ensemble under ``u = -K x + v``, from v to the members' own outputs.

        Parameters
        ----------
        K : array_like or Design
            The gain.
        feedback, integral_action : optional
            As in `tune_lqr`. A design brings its own.
        reference : bool, optional
            With integral action, add inputs ``r[i]``, after v, that the integrators subtract.

        Returns
        -------
        EnsembleStateSpace

        Examples
        --------
        >>> ec.EnsembleStateSpace([(1, 1), (2, 1)]).closed_loop(3).poles().real
        array([-2., -1.])
        """
        law, K = read_gain(K, self.stack, self._names, feedback, integral_action)
        stack, names = adapters.close_loop(self.stack, self._names, law, K, reference)
        return self._assemble(stack, names, self.parameters, None, self._dependence)
