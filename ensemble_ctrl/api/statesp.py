"""`EnsembleStateSpace` and its design methods."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..analysis.report import Report
from ..design.finite_horizon import finite_horizon_gain, make_times
from ..design.found_gain import FoundGain
from ..design.guaranteed import guaranteed_gain
from ..design.riccati_gains import averaged_gain, ensemble_gain, nominal_gain
from ..numerics.parallel import single_threaded_blas
from ..problem.cost import Cost, semidefinite
from ..problem.law import Law, make_law
from ..problem.stack import Stack
from ..riccati.choice import SOLVERS
from ..support.arrays import one_of, positive_integer
from ..support.progress import progress_bar
from ..tuning.tuner import make_free, tuned_gain
from .checks import TRAINED, Checks
from .finite_horizon_design import FiniteHorizonDesign
from .static_design import Design, checked_design


class EnsembleStateSpace(Checks):
    """A family of plants ``x' = A_i x + B_i u`` for which one gain is wanted.

    It *is* a `control.StateSpace`: the extended system, in which one input drives all members and
    their states and outputs are stacked. Inherited operations keep python-control's meaning and
    return plain systems. The dense A, B, C and D are read-only and built on first use, up to
    20,000 states; nothing in this package needs them.

    Parameters
    ----------
    systems : iterable of StateSpace
        The members, with equal sizes, one time base and the same meaning for each state. A
        member may also be a tuple ``(A, B)`` or ``(A, B, C, D)``.
    weights : array_like, optional
        Positive weights, scaled to sum 1. The default is equal weights.
    parameters : iterable, optional
        A value per member, by which plots colour it.
    name : str, optional
        The system's name.

    Examples
    --------
    >>> ens = ec.EnsembleStateSpace([ec.models.oscillator(damping) for damping in (-1, 0, 1)])
    >>> isinstance(ens, ct.StateSpace), ens.nmembers, ens.A.shape
    (True, 3, (6, 6))
    >>> ens.state_labels[:3]
    ['m0_position', 'm0_velocity', 'm1_position']
    """

    def _pose(
        self, Q: Any, R: Any, N: Any, integral_action: Any, feedback: str = "state"
    ) -> tuple[Law, Stack, Cost]:
        law = make_law(self.stack, feedback, integral_action, self._names.outputs)
        return law, law.augment(self.stack), law.make_cost(Q, R, N, self.stack)

    def _checked(self, result: FoundGain, law: Law, cost: Cost, x0: Any = None) -> Design:
        covariance = law.make_covariance(x0, self.stack)
        report = Report(self.stack, law, result.K, cost, covariance, math.inf, TRAINED)
        return checked_design(result, self, report)

    @single_threaded_blas()
    def ensemble_lqr(
        self,
        Q: Any = None,
        R: Any = None,
        N: Any = None,
        *,
        solver: str = "auto",
        discount: float = 0.0,
        integral_action: Any = None,
        progress: bool = True,
    ) -> Design:
        """Design the ensemble gain of Guth, Kunisch and Rodrigues.

        It solves the Riccati equation of the pair ``blockdiag(A_i)``, ``vstack(B_i)`` with the
        weights ``blockdiag(w_i Q)``, R and ``vstack(w_i N)``. K is the sum of the optimal gain's
        m-by-n blocks. It need not stabilize the members; `tune_lqr` gives a gain that does.

        Parameters
        ----------
        Q, R : array_like, optional
            One member's weights in the cost ``x'Qx + u'Ru + 2x'Nu``: a matrix, a diagonal, or a
            multiple of the identity. The default is the identity.
        N : array_like, optional
            The cross weight, states by inputs.
        solver : {"auto", "sb02md", "sb02od", "scipy", "krylov", "multiprecision"}, optional
            "auto" returns K within 1e-6 of the exact gain, or raises.
        discount : float, optional
            Weights the design cost by ``exp(-discount * t)``, which admits shared integrators.
        integral_action : array_like, optional
            A matrix C. Integrators ``z' = C x`` (``z+ = z + C x``) are appended to the states,
            as in `control.lqr`, and Q and K cover them too.
        progress : bool, optional
            Whether a long run shows a progress bar on a terminal or in a notebook.

        Returns
        -------
        Design

        Raises
        ------
        NotStabilizableError
            If the gain does not exist, as when members share an integrator.
        IllConditionedError
            If it cannot be computed accurately within the size limits.

        Warns
        -----
        UnstableMemberWarning
            If the gain leaves a member unstable.
        AccuracyWarning
            If a solver chosen by name misses 1e-6.

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, [-4, -2, 0, 2, 4])
        >>> design = ens.ensemble_lqr(R=0.1)
        >>> design.K, design.report.stable
        (array([[ 2.31662479, 14.88359373]]), True)
        """
        law, plants, cost = self._pose(Q, R, N, integral_action)
        solver, discount = (
            one_of(solver, "solver", ("auto", *SOLVERS)),
            plants.check_rate(discount, "discount"),
        )
        with progress_bar("ensemble_lqr", progress):
            result = ensemble_gain(plants, cost, solver, discount, law.integrators)
        return self._checked(result, law, cost)

    @single_threaded_blas()
    def tune_lqr(
        self,
        Q: Any = None,
        R: Any = None,
        N: Any = None,
        *,
        objective: str = "mean",
        x0: Any = None,
        K0: Any = None,
        decay_rate: float = 0.0,
        feedback: str = "state",
        free: Any = None,
        integral_action: Any = None,
        maxiter: int = 1000,
        progress: bool = True,
    ) -> Design:
        """Find the gain that stabilizes every member at the least true cost.

        It minimizes ``sum w_i J_i(K)`` or ``max J_i(K)``, where ``J_i`` is member i's cost in
        its own closed loop. The search needs no stabilizing start, is deterministic, and tries
        several starts; its result is a local minimum.

        Parameters
        ----------
        Q, R, N : array_like, optional
            The cost weights, as in `ensemble_lqr`. Q is on the states under output feedback too.
        objective : {"mean", "worst"}, optional
            Whether to minimize the weighted mean or the largest cost.
        x0 : array_like, optional
            The initial state, or its covariance matrix. The default is the identity.
            Integrators that it leaves out start at zero.
        K0 : array_like or Design, optional
            A further start. If it meets the request, the result costs no more.
        decay_rate : float, optional
            Every closed-loop mode must decay at least like ``exp(-decay_rate * t)``.
        feedback : {"state", "output"}, optional
            "output" tunes ``u = -K y`` on each member's own C, and needs D = 0.
        free : array_like of bool, optional
            The entries of K to tune. The others stay at K0, or at zero.
        integral_action : array_like or list of str, optional
            As in `ensemble_lqr`, with a column per state. Under output feedback it may instead
            name the outputs to integrate, or have a column per output where their number differs
            from that of the states.
        maxiter : int, optional
            The most iterations of one descent.
        progress : bool, optional
            Whether a long run shows a progress bar on a terminal or in a notebook.

        Returns
        -------
        Design

        Raises
        ------
        NoStabilizingGainError
            If the search finds no gain that stabilizes every member at the asked rate.

        Warns
        -----
        ConvergenceWarning
            If it stops short of a minimum.

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(ec.models.two_mass_spring, [0.5, 1, 2])
        >>> design = ens.tune_lqr(objective="worst", decay_rate=0.1)
        >>> design.report.stable, bool(design.report.decay_rate.min() >= 0.1)
        (True, True)
        """
        law, plants, cost = self._pose(Q, R, N, integral_action, feedback)
        if isinstance(K0, Design):
            if (other := K0.report.law.formula) != law.formula:
                raise ValueError(
                    f"K0 is a design for {other}, but this call tunes {law.formula}; "
                    "pass the same feedback and integral_action"
                )
            K0 = K0.K
        if K0 is not None:
            K0 = law.make_gain(K0, self.stack, "K0")
        with progress_bar("tune_lqr", progress):
            result = tuned_gain(
                plants,
                cost,
                law.make_covariance(x0, self.stack),
                worst=one_of(objective, "objective", ("mean", "worst")) == "worst",
                output=feedback == "output",
                K0=K0,
                free=make_free(free, law.gain_shape(self.stack)),
                rate=plants.check_rate(decay_rate, "decay_rate"),
                maxiter=positive_integer(maxiter, "maxiter"),
                integrators=law.integrators,
            )
        return self._checked(result, law, cost, x0)

    @single_threaded_blas()
    def nominal_lqr(
        self, Q: Any = None, R: Any = None, N: Any = None, *, integral_action: Any = None
    ) -> Design:
        """Design the LQR of the mean plant ``(sum w_i A_i, sum w_i B_i)``, as a baseline.

        Parameters
        ----------
        Q, R, N, integral_action : array_like, optional
            As in `ensemble_lqr`.

        Returns
        -------
        Design
            With an `UnstableMemberWarning` if it leaves a member unstable.

        Examples
        --------
        >>> ec.EnsembleStateSpace([(-0.5, 1), (0.5, 1)]).nominal_lqr().K
        array([[1.]])
        """
        law, plants, cost = self._pose(Q, R, N, integral_action)
        return self._checked(nominal_gain(plants, cost), law, cost)

    @single_threaded_blas()
    def averaged_lqr(
        self, Q: Any = None, R: Any = None, N: Any = None, *, integral_action: Any = None
    ) -> Design:
        """Design the mean ``sum w_i K_i`` of the members' own LQR gains, as a baseline.

        Parameters
        ----------
        Q, R, N, integral_action : array_like, optional
            As in `ensemble_lqr`.

        Returns
        -------
        Design
            With an `UnstableMemberWarning` if it leaves a member unstable.

        Examples
        --------
        >>> ec.EnsembleStateSpace([(-0.75, 1), (0.75, 1)]).averaged_lqr().K
        array([[1.25]])
        """
        law, plants, cost = self._pose(Q, R, N, integral_action)
        return self._checked(averaged_gain(plants, cost), law, cost)

    @single_threaded_blas()
    def guaranteed_lqr(
        self,
        Q: Any = None,
        R: Any = None,
        N: Any = None,
        *,
        x0: Any = None,
        integral_action: Any = None,
    ) -> Design:
        """Design the guaranteed-cost gain for the members' whole convex hull.

        It minimizes ``trace(P X0)`` over K and one P > 0 with ``F_i' P + P F_i + W <= 0``
        (``F_i' P F_i - P + W <= 0``), where ``x' W x`` is the running cost. The bound holds even
        for plants that vary in time, and is ``design.cost_bound``. This needs the extra ``lmi``
        and has the size limits of `certify`.

        Parameters
        ----------
        Q, R, N, x0, integral_action : array_like, optional
            As in `tune_lqr`.

        Returns
        -------
        Design

        Raises
        ------
        NoStabilizingGainError
            If no gain with a common P is found.

        Warns
        -----
        ConvergenceWarning
            If the bound, though proven, may not be the least.

        Examples
        --------
        >>> design = ec.EnsembleStateSpace([(-0.75, 1), (0.75, 1)]).guaranteed_lqr()
        >>> design.K.round(3), round(design.cost_bound, 3)
        (array([[2.]]), 2.0)
        """
        law, plants, cost = self._pose(Q, R, N, integral_action)
        result = guaranteed_gain(plants, cost, law.make_covariance(x0, self.stack))
        return self._checked(result, law, cost, x0)

    @single_threaded_blas()
    def finite_horizon_lqr(
        self,
        Q: Any = None,
        R: Any = None,
        N: Any = None,
        *,
        timepts: Any,
        terminal_cost: Any = None,
        progress: bool = True,
    ) -> FiniteHorizonDesign:
        """Design the time-varying ensemble gain for a finite horizon.

        It solves ``-X' = A' X + X A - (X B + N) R^-1 (X B + N)' + Q`` for the extended system of
        `ensemble_lqr`, or the recursion in discrete time. Each step is exact, so neither the
        spacing of the times nor stiffness affects accuracy. The limits are 500 extended states
        and 1 GB for the solution.

        Parameters
        ----------
        Q, R, N : array_like, optional
            The cost weights, as in `ensemble_lqr`.
        timepts : array_like
            Increasing times; the last ends the horizon. In discrete time they advance by dt.
        terminal_cost : array_like, optional
            The weight of one member's final state, given like Q. The default is zero.
        progress : bool, optional
            Whether a long run shows a progress bar on a terminal or in a notebook.

        Returns
        -------
        FiniteHorizonDesign

        Raises
        ------
        IllConditionedError
            If K cannot be computed to 1e-6 over this horizon.

        Warns
        -----
        UnstableMemberWarning
            If the gain at the start leaves a member unstable that the member's own optimal gain
            for this horizon would stabilize.

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, [0.5, 1, 1.5])
        >>> design = ens.finite_horizon_lqr(timepts=[0, 100])
        >>> np.allclose(design.K[0], ens.ensemble_lqr().K)
        True
        """
        _, plants, cost = self._pose(Q, R, N, None)
        terminal = np.zeros((plants.n, plants.n))
        if terminal_cost is not None:
            terminal = semidefinite(terminal_cost, "terminal_cost", plants.n, "states")
        with progress_bar("finite_horizon_lqr", progress):
            schedule = finite_horizon_gain(plants, cost, make_times(timepts, plants), terminal)
        return FiniteHorizonDesign(**vars(schedule), ensemble=self)
