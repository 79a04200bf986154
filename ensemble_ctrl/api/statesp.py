"""`EnsembleStateSpace`: everything that it can do, documented here and done elsewhere."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.reports.comparison import Comparison
from ..analysis.reports.margins import Margins, disk_margins
from ..analysis.reports.report import Report
from ..analysis.stability.certificate import Certificate, certify
from ..analysis.stability.hautus import HautusResult, hautus_test
from ..files.family_file import read_family
from ..files.family_variables import read_names
from ..numerics.settings import default_errors, own_settings
from ..problem.arrays import member_indices
from ..problem.fitting import make_stack, make_weights
from ..problem.limits import Limits
from ..problem.parameters import argument_name, make_plants, read_parameters
from ..problem.ranges import sample_ranges
from ..problem.schedules.schedule_basis import make_scheduling
from ..problem.stack import Timebase
from ..riccati.choice import check_size
from ..support.files import blaming, read_path
from ..support.progress import progress_bar
from ..systems.adapters import close_loop
from ..systems.discretization import discretized
from ..systems.extended import ExtendedSystem
from ..systems.reading import read_systems, require_models
from ..systems.signal_names import Names
from ..tuning.request import Request
from .argument_types import (
    Basis,
    Feedback,
    IntegralAction,
    Labels,
    Matrices,
    Matrix,
    Objective,
    Parameters,
    Plant,
    Plants,
    Seed,
    Solver,
    Span,
    Unreachable,
)
from .designer import Designer, warn_if_unfinished
from .evaluation import comparison, evaluate_gain
from .gains import Gain, read_gain
from .results.checked_design import CheckedDesign
from .results.finite_horizon_design import FiniteHorizonDesign
from .results.scheduled_design import ScheduledDesign
from .results.static_design import Design


class EnsembleStateSpace(ExtendedSystem):
    """A family of plants ``x' = A_i x + B_i u`` for which one gain is wanted.

    It *is* a `control.StateSpace`: the extended system, in which one input drives all members and
    their states and outputs are stacked. Inherited operations keep python-control's meaning and
    return plain systems. The dense A, B, C and D are read-only and built on first use, up to
    20,000 states; nothing in this package needs them.

    Parameters
    ----------
    systems : iterable of StateSpace
        The members, with equal sizes, one time base and the same meaning for each state. A
        member may also be a `scipy.signal.StateSpace`, or a tuple ``(A, B)``, ``(A, B, C, D)`` or,
        as from ``cont2discrete``, ``(A, B, C, D, dt)``.
    weights : array_like, optional
        Positive weights, scaled to sum 1. The default is equal weights.
    parameters : iterable, DataFrame or record array, optional
        A value or a row per member, by which plots colour it and gains are scheduled.
    name : str, optional
        The system's name.

    Examples
    --------
    >>> plants = [ec.models.oscillator(damping) for damping in (-1, 0, 1)]
    >>> ens = ec.EnsembleStateSpace(plants)
    >>> isinstance(ens, ct.StateSpace), ens.nmembers, ens.A.shape
    (True, 3, (6, 6))
    >>> ens.state_labels[:3]
    ['m0_position', 'm0_velocity', 'm1_position']
    """

    # Building

    @default_errors()
    def __init__(
        self,
        systems: Plants,
        *,
        weights: ArrayLike | None = None,
        parameters: Parameters | None = None,
        name: str | None = None,
    ) -> None:
        if isinstance(systems, ExtendedSystem):
            require_models(systems.stack, "systems")
            stack, names = systems.stack, systems._names
            if weights is not None:
                stack = replace(stack, weights=make_weights(weights, len(stack)))
            if parameters is None:
                parameters, self._argument = systems.parameters, systems._argument
        else:
            stack, names = read_systems(systems, weights)
        dependence = getattr(systems, "_dependence", "")
        self._setup(stack, names, read_parameters(parameters), name, dependence)

    @classmethod
    @default_errors()
    def from_matrices(
        cls,
        A: Matrices,
        B: Matrices,
        C: Matrices | None = None,
        D: Matrices | None = None,
        *,
        dt: Timebase | np.ndarray = 0,
        axis: int = 0,
        weights: ArrayLike | None = None,
        parameters: Parameters | None = None,
        states: Labels | None = None,
        inputs: Labels | None = None,
        outputs: Labels | None = None,
        name: str | None = None,
    ) -> Self:
        """Build an ensemble from stacked matrices.

        Parameters
        ----------
        A, B, C, D : array_like
            Each a three-dimensional stack, a grid with more dimensions, or one matrix that all
            members share. C defaults to the identity and D to zero. A vector B is one column.
        dt : float, True or None, optional
            The time base; 0 is continuous time.
        axis : int, optional
            The axis along which the members lie: -1 for MATLAB's n-by-n-by-N. With -1 a grid is
            numbered as in MATLAB, its first index running fastest, and with 0 as in NumPy. A list
            of weights or parameters follows that order; weights may also have the grid's shape.
        weights, parameters, name : optional
            As in `EnsembleStateSpace`.
        states, inputs, outputs : list of str, optional
            One member's signal names. Without C the outputs are named like the states.

        Returns
        -------
        EnsembleStateSpace

        Warns
        -----
        EnsembleWarning
            If a shared matrix could also be a stack that has lost an axis of length one.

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
        return cls._blank()._setup(stack, names, read_parameters(parameters), name)

    @classmethod
    @default_errors()
    def from_function(
        cls,
        plant: Callable[..., Plant],
        parameters: Parameters,
        *,
        weights: ArrayLike | None = None,
        name: str | None = None,
        n_jobs: int | None = 1,
    ) -> Self:
        """Build an ensemble by calling a function on each parameter value.

        Parameters
        ----------
        plant : callable
            Returns a member, in any form that `EnsembleStateSpace` takes.
        parameters : iterable, DataFrame or record array
            One value per member. A dict is passed as keywords, anything else as one argument. A
            table has a member in each row, and its named columns are keywords.
        weights, name : optional
            As in `EnsembleStateSpace`.
        n_jobs : int or None, optional
            The number of joblib's workers that share the members: -1 for all, None for what
            ``joblib.parallel_config`` says. The result is the same for any number.

        Returns
        -------
        EnsembleStateSpace

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(lambda a: (a, 1), [-1, 0, 1])
        >>> ens.parameters, ens.nmembers
        ((-1, 0, 1), 3)
        """
        values = read_parameters(parameters, plant)
        plants = make_plants(plant, values, n_jobs)
        stack, names = read_systems(plants, weights, "the results of plant")
        ensemble = cls._blank()._setup(stack, names, values, name)
        ensemble._argument = argument_name(plant)
        return ensemble

    @classmethod
    @default_errors()
    def from_ranges(
        cls,
        plant: Callable[..., Plant],
        ranges: Mapping[str, Span],
        samples: int | None = None,
        *,
        method: Literal["sobol", "random", "grid", "corners", "gauss"] = "sobol",
        seed: Seed = 0,
        name: str | None = None,
        n_jobs: int | None = 1,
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
        name, n_jobs : optional
            As in `from_function`.

        Returns
        -------
        EnsembleStateSpace

        Examples
        --------
        >>> ranges = {"pole_mass": (0.1, 0.3), "length": (0.15, 0.45)}
        >>> ens = ec.EnsembleStateSpace.from_ranges(
        ...     ec.models.cart_pole, ranges, 3, method="grid")
        >>> ens.nmembers, ens.parameters[0]
        (9, {'pole_mass': 0.1, 'length': 0.15})
        """
        values, weights = sample_ranges(ranges, samples, method, seed)
        ensemble = cls.from_function(plant, values, weights=weights, name=name, n_jobs=n_jobs)
        ensemble._dependence = "" if method == "random" else f"were placed by method={method!r}"
        return ensemble

    @classmethod
    @default_errors()
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        names: Mapping[str, str | None] | None = None,
        dt: Timebase = None,
        weights: ArrayLike | None = None,
        parameters: Parameters | None = None,
        states: Labels | None = None,
        inputs: Labels | None = None,
        outputs: Labels | None = None,
        name: str | None = None,
    ) -> Self:
        """Read an ensemble from a ``.mat`` or ``.npz`` file.

        It takes the variables A and B, and any C, D, ``Ts`` or ``dt``, ``weights`` and
        ``parameters``, in upper or lower case. The members come last in a ``.mat`` file, or in
        cell arrays, and first in a ``.npz`` file. :doc:`/files` gives the details.

        Parameters
        ----------
        path : str or path
            The file. MATLAB's format 7.3 needs h5py, which the extra ``hdf5`` installs.
        names : dict, optional
            The variables for any of "A", "B", "C", "D", "Ts", "weights" and "parameters", with a
            dot before a struct's field: ``{"A": "lon.Ap", "B": "lon.Bp"}``. None leaves one out,
            and also an "E" or an "InputDelay", which are refused otherwise.
        dt, weights, parameters : optional
            As in `from_matrices`, instead of the file's.
        states, inputs, outputs, name : optional
            As in `from_matrices`.

        Returns
        -------
        EnsembleStateSpace

        Warns
        -----
        EnsembleWarning
            If a variable that is not read may be a sampling time, a dead time, a matrix E or
            another family.

        Examples
        --------
        >>> np.savez("family.npz", A=[[[0.9]], [[1.1]]], B=[[1]], dt=0.1)
        >>> ec.EnsembleStateSpace.from_file("family.npz").stack
        <Stack: 2 members, each with 1 state, 1 input, 1 output; dt = 0.1>
        """
        file, suffix = read_path(path, (".mat", ".npz"))
        variables = read_names(names)
        with blaming(file):
            family = read_family(file, suffix, variables, dt, weights, parameters)
            return cls.from_matrices(
                family.matrices["A"],
                family.matrices["B"],
                family.matrices.get("C"),
                family.matrices.get("D"),
                dt=family.dt,
                weights=family.weights,
                parameters=family.parameters,
                states=states,
                inputs=inputs,
                outputs=outputs,
                name=name,
            )

    # Deriving other ensembles

    @default_errors()
    def select(self, indices: int | np.integer | slice | Iterable[int]) -> Self:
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
        chosen = member_indices(indices, self.nmembers)
        values = self.parameters and tuple(self.parameters[index] for index in chosen)
        return self._derived(self.stack.take(chosen), self._names, values)

    @default_errors()
    def sample(
        self,
        Ts: float,
        method: str = "zoh",
        alpha: float | None = None,
        prewarp_frequency: float | None = None,
        name: str | None = None,
        copy_names: bool = True,
        *,
        states: Labels | None = None,
        inputs: Labels | None = None,
        outputs: Labels | None = None,
    ) -> Self:
        """Return the ensemble of the members in discrete time.

        Parameters
        ----------
        Ts : float
            The sampling time.
        method, alpha, prewarp_frequency, name, copy_names : optional
            As in `control.StateSpace.sample`.
        states, inputs, outputs : list of str, optional
            New names for one member's signals.

        Returns
        -------
        EnsembleStateSpace

        Examples
        --------
        >>> ec.EnsembleStateSpace([(0, 1), (0, 2)]).sample(0.1).stack.B.ravel()
        array([0.1, 0.2])
        """
        stack = discretized(self.stack, Ts, method, alpha, prewarp_frequency)
        kept = self._names if copy_names else None
        names = Names.make(stack, kept, states=states, inputs=inputs, outputs=outputs)
        return self._derived(stack, names, self.parameters, name)

    @default_errors()
    def closed_loop(
        self,
        K: Gain,
        *,
        feedback: Feedback = "state",
        integral_action: IntegralAction | None = None,
        reference: bool = False,
    ) -> Self:
        """Return the ensemble under ``u = -K x + v``, from v to the members' own outputs.

        Under a design of `tune_h2` or `tune_hinf`, members that have w and z go from w to z.

        Parameters
        ----------
        K : array_like, design or system
            As in `evaluate`.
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
        stack, names = self.stack, self._names
        law, gain = read_gain(K, stack, names, feedback, integral_action, members=self)
        loop = stack, names, law, gain, reference
        closed = K._closed(*loop, self) if isinstance(K, CheckedDesign) else close_loop(*loop)
        return self._derived(*closed, self.parameters)

    # Designing a gain

    @own_settings()
    def ensemble_lqr(
        self,
        Q: Matrix | None = None,
        R: Matrix | None = None,
        N: Matrix | None = None,
        *,
        solver: Solver = "auto",
        discount: float = 0.0,
        integral_action: IntegralAction | None = None,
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
            "auto" returns K within 1e-6 of the exact gain, or raises. Where it forecasts more than
            20 seconds of multiple precision, or members have over 2,000 states, it warns and goes
            on.
        discount : float, optional
            Weights the design cost by ``exp(-discount * t)``, which admits shared integrators.
        integral_action : array_like, str or list of str, optional
            A matrix C. Integrators ``z' = C x`` (``z+ = z + C x``) are appended to the states,
            as in `control.lqr`, and Q and K cover them too. Names of outputs stand for their
            rows of the members' C.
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
        EnsembleWarning
            Before a long solve, with its forecast and a faster alternative.

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, [-4, -2, 0, 2, 4])
        >>> design = ens.ensemble_lqr(R=0.1)
        >>> design.K, design.report.stable
        (array([[ 2.31662479, 14.88359373]]), True)
        """
        check_size(self.stack, str(solver))  # before Q, whose validation takes its eigenvalues
        with progress_bar("ensemble_lqr", progress):
            return Designer(self, Q, R, N, integral_action).extended(solver, discount)

    @own_settings()
    def tune_lqr(
        self,
        Q: Matrix | None = None,
        R: Matrix | None = None,
        N: Matrix | None = None,
        *,
        objective: Objective = "mean",
        x0: Matrix | None = None,
        K0: Gain | None = None,
        decay_rate: float = 0.0,
        max_sensitivity: float | None = None,
        min_disk_margin: float | None = None,
        feedback: Feedback = "state",
        free: ArrayLike | None = None,
        integral_action: IntegralAction | None = None,
        unreachable: Unreachable = "raise",
        starts: int | None = None,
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
        max_sensitivity : float, optional
            A limit above 1 on every member's peak of ``S = (I + L)^-1`` at the plant input, by its
            largest singular value. A limit that the cheapest gain keeps anyway changes nothing.
        min_disk_margin : float, optional
            Likewise, a least value below 2 for what `disk_margins` measures.
        feedback : {"state", "output"}, optional
            "output" tunes ``u = -K y`` on each member's own C and D.
        free : array_like of bool, optional
            The entries of K to tune. The others stay at K0, or at zero.
        integral_action : array_like or list of str, optional
            As in `ensemble_lqr`. Under output feedback the named outputs are integrated as they
            are measured, and a matrix may have a column per output where their number differs
            from that of the states.
        unreachable : {"raise", "ignore"} or float, optional
            "ignore" leaves modes *on* the stability boundary that no input reaches, such as
            conserved quantities, out of the cost and the verdict. `Report.ignored` names them.
            A number, such as 1e-7, does the same for an A and a B whose entries are accurate
            only to that part of the matrix's largest, as from finite differences.
        starts : int, optional
            Search harder: try this many random starts beyond the usual ones, up to 100,000.
        maxiter : int, optional
            The most iterations of one descent.
        progress : bool, optional
            As in `ensemble_lqr`.

        Returns
        -------
        Design

        Raises
        ------
        NoStabilizingGainError
            If the search finds no gain that stabilizes every member at the asked rate, or none
            that keeps the limits.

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
        designer = Designer(self, Q, R, N, integral_action, x0, feedback, unreachable)
        limits = Limits.read(max_sensitivity, min_disk_margin)
        request = Request.read(self.stack, objective, decay_rate, maxiter, starts, limits)
        with progress_bar("tune_lqr", progress):
            return warn_if_unfinished(designer.tuned(request, K0, free))

    @own_settings()
    def scheduled_lqr(
        self,
        Q: Matrix | None = None,
        R: Matrix | None = None,
        N: Matrix | None = None,
        *,
        on: str | Sequence[str],
        degree: int = 1,
        basis: Basis | None = None,
        objective: Objective = "mean",
        x0: Matrix | None = None,
        K0: Gain | None = None,
        decay_rate: float = 0.0,
        max_sensitivity: float | None = None,
        min_disk_margin: float | None = None,
        feedback: Feedback = "state",
        free: ArrayLike | None = None,
        integral_action: IntegralAction | None = None,
        unreachable: Unreachable = "raise",
        starts: int | None = None,
        maxiter: int = 1000,
        progress: bool = True,
    ) -> ScheduledDesign:
        """Tune a gain that follows measured parameters: ``K(p) = sum of basis_j(p) K_j``.

        All K_j are tuned together, on the cost of `tune_lqr`. The parameters that are not
        measured stay uncertain. Each variable of p is held within its range on the members.

        Parameters
        ----------
        Q, R, N : array_like, optional
            The cost weights, as in `ensemble_lqr`.
        on : str or list of str
            The names of the measured `parameters`. If each member's parameter is a single
            number, this gives it a name.
        degree : int, optional
            The total degree of polynomials, in variables scaled to run from -1 to 1. A variable
            that has k values on the members takes part up to the power k - 1.
        basis : list of callable or float, optional
            Other terms instead, such as ``[1, lambda speed: 1 / speed]``; no constant is added. A
            function gets the variables that it names, or else all in order, and may return a
            list of terms. To be exported or pickled it must use only arithmetic and the NumPy
            functions that :doc:`/scheduling` lists.
        objective, x0, decay_rate, max_sensitivity, min_disk_margin, feedback : optional
            As in `tune_lqr`.
        K0 : array_like, Design or ScheduledDesign, optional
            A further start: the schedule nearest to it on the members.
        free, integral_action, unreachable, starts, maxiter, progress : optional
            As in `tune_lqr`. The mask has the shape of one gain.

        Returns
        -------
        ScheduledDesign

        Raises
        ------
        NoStabilizingGainError
            As in `tune_lqr`. Its K holds the K_j side by side.
        ValueError
            If the members do not determine every term.

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(lambda b: (1, b), [-2, -1, 1, 2])
        >>> design = ens.scheduled_lqr(on="b", degree=3)
        >>> design.gain(b=1).round(4), round(design.report.suboptimality, 6)
        (array([[2.4142]]), 1.0)
        """
        designer = Designer(self, Q, R, N, integral_action, x0, feedback, unreachable)
        limits = Limits.read(max_sensitivity, min_disk_margin)
        request = Request.read(self.stack, objective, decay_rate, maxiter, starts, limits)
        scheduling = make_scheduling(self.parameters, on, degree, basis)
        with progress_bar("scheduled_lqr", progress):
            return warn_if_unfinished(designer.scheduled(request, scheduling, K0, free))

    @own_settings()
    def nominal_lqr(
        self,
        Q: Matrix | None = None,
        R: Matrix | None = None,
        N: Matrix | None = None,
        *,
        integral_action: IntegralAction | None = None,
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
        return Designer(self, Q, R, N, integral_action).nominal()

    @own_settings()
    def averaged_lqr(
        self,
        Q: Matrix | None = None,
        R: Matrix | None = None,
        N: Matrix | None = None,
        *,
        integral_action: IntegralAction | None = None,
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
        return Designer(self, Q, R, N, integral_action).averaged()

    @own_settings()
    def guaranteed_lqr(
        self,
        Q: Matrix | None = None,
        R: Matrix | None = None,
        N: Matrix | None = None,
        *,
        x0: Matrix | None = None,
        integral_action: IntegralAction | None = None,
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
        return warn_if_unfinished(Designer(self, Q, R, N, integral_action, x0).guaranteed())

    @own_settings()
    def finite_horizon_lqr(
        self,
        Q: Matrix | None = None,
        R: Matrix | None = None,
        N: Matrix | None = None,
        *,
        timepts: ArrayLike,
        terminal_cost: Matrix | None = None,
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
            As in `ensemble_lqr`.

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
        with progress_bar("finite_horizon_lqr", progress):
            return Designer(self, Q, R, N).finite_horizon(timepts, terminal_cost)

    # Checking a gain

    @default_errors()
    def evaluate(
        self,
        K: Gain,
        Q: Matrix | None = None,
        R: Matrix | None = None,
        N: Matrix | None = None,
        *,
        x0: Matrix | None = None,
        horizon: float = math.inf,
        feedback: Feedback = "state",
        integral_action: IntegralAction | None = None,
        unreachable: Unreachable = "raise",
    ) -> Report:
        """Check a gain on every member: its poles, and the exact cost of ``u = -K x``.

        Parameters
        ----------
        K : array_like, design, StateSpace or TransferFunction
            A gain, or 0 for the open loop; a design; or any system C for ``u = -C y``. A system
            is placed by its signal names if the members have them all, and otherwise by its size.
            Its states start at zero and cost nothing. A `ScheduledDesign` gives each member the
            gain at its own parameters.
        Q, R, N : array_like, optional
            The cost weights, as in `ensemble_lqr`. They are not taken from a `Design`. But a
            `DynamicDesign` is judged by its own norm if that fits these members, and none of Q,
            R, N, ``x0`` and ``horizon`` is given.
        x0 : array_like, optional
            As in `tune_lqr`, and not taken from a `Design` either.
        horizon : float, optional
            The length of time that the costs cover; in discrete time a multiple of dt.
        feedback, integral_action : optional
            As in `tune_lqr`. A design brings its own.
        unreachable : {"raise", "ignore"} or float, optional
            As in `tune_lqr`; without "ignore", such a mode makes its member count as unstable. A
            design that ignores them does so here too.

        Returns
        -------
        Report

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, [-1, 0, 1])
        >>> ens.evaluate([1, 3], R=0.1, x0=[1, 0])
        Report on 3 members: u = -K x
          stable         every member
          slowest decay  0.5858 (member 2)
          mean cost      1.40972
          worst cost     1.475 (member 0)
        """
        return evaluate_gain(
            self, K, Q, R, N, x0, horizon, feedback, integral_action, unreachable, K
        )

    @default_errors()
    def compare(
        self,
        gains: Mapping[str, Gain],
        Q: Matrix | None = None,
        R: Matrix | None = None,
        N: Matrix | None = None,
        *,
        x0: Matrix | None = None,
        horizon: float = math.inf,
    ) -> Comparison:
        """Evaluate several gains and set them side by side.

        Parameters
        ----------
        gains : dict
            Maps a name to a state-feedback gain, a design or a system. All are judged by one cost:
            that of the first `DynamicDesign`, where `evaluate` would take it and it fits them all.
        Q, R, N, x0, horizon : optional
            As in `evaluate`.

        Returns
        -------
        Comparison

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace([(-1, 1), (1, 1)])
        >>> ens.compare({"weak": 0.5, "strong": 3})
               unstable slowest decay state cost control cost mean cost worst cost suboptimality
        weak     1 of 2          -0.5        inf          inf       inf        inf           inf
        strong   0 of 2             2     0.1875       1.6875     1.875        2.5        1.3258
        """
        return comparison(self, gains, Q, R, N, x0, horizon=horizon)

    @default_errors()
    def certify(
        self,
        K: Gain,
        *,
        feedback: Feedback = "state",
        integral_action: IntegralAction | None = None,
        unreachable: Unreachable = "raise",
    ) -> Certificate:
        """Try to prove that a gain stabilizes every plant in the members' convex hull.

        It seeks one P > 0 with ``F_i' P + P F_i < 0`` (``F_i' P F_i < P``) for all closed loops,
        then one P per member, and rechecks what it finds in NumPy. The hull covers a parameter
        range only if the matrices are affine in each parameter. This needs the extra ``lmi``,
        and takes at most 2,000 members, 30 states, and members * states^2 = 40,000, within
        the memory that is available.

        Parameters
        ----------
        K : array_like, design or system
            As in `evaluate`.
        feedback, integral_action, unreachable : optional
            As in `evaluate`.

        Returns
        -------
        Certificate
            True only with a proof. False means "not proven".

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, [-1, 1])
        >>> ens.certify(ens.tune_lqr())
        certified for u = -K x: one Lyapunov matrix covers the hull, even if plants vary in time
        """
        law, gain = read_gain(K, self.stack, self._names, feedback, integral_action, unreachable)
        return certify(self.stack, law, gain)

    @own_settings()
    def disk_margins(
        self,
        K: Gain,
        omega: ArrayLike | None = None,
        *,
        feedback: Feedback = "state",
        integral_action: IntegralAction | None = None,
        unreachable: Unreachable = "raise",
        progress: bool = True,
    ) -> Margins:
        """Return each member's disk margin at the plant input, as `control.disk_margins` does.

        The loop L is the plant followed by the controller, ``K (s I - A)^-1 B`` for a state gain.
        The margin is the least ``1 / mu(S - I/2)`` over frequency, with ``S = (I + L)^-1``.

        Parameters
        ----------
        K : array_like, design or system
            As in `evaluate`.
        omega : array_like, optional
            The frequencies to examine. By default each member gets a sweep through its
            closed-loop poles, refined around the least margin.
        feedback, integral_action, unreachable : optional
            As in `evaluate`.
        progress : bool, optional
            As in `ensemble_lqr`.

        Returns
        -------
        Margins

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, [-2, 0, 2])
        >>> ens.disk_margins(ens.tune_lqr()).worst_member
        0
        """
        report = self.evaluate(
            K, feedback=feedback, integral_action=integral_action, unreachable=unreachable
        )
        with progress_bar("disk_margins", progress):
            return disk_margins(report, omega)

    # Checking the ensemble

    @default_errors()
    def stabilizability(self) -> HautusResult:
        """Test whether one input signal can stabilize all members at once.

        This is the Hautus test, ``rank [A - s I, B]`` full at every unstable or marginal s, on
        the extended pair, with identical members counted once. `ensemble_lqr` needs it to pass.
        `tune_lqr` does not.

        Returns
        -------
        HautusResult
            True or false; its ``modes`` name the eigenvalues and members at fault.

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(ec.models.catenary_closed, [0, 1])
        >>> ens.stabilizability()
        not stabilizable:
          members 0 and 1 share the eigenvalue 0
        """
        return hautus_test(self.stack, "stabilizable")

    @default_errors()
    def controllability(self) -> HautusResult:
        """Test whether one input signal can steer all members independently.

        This is the test of `stabilizability` at every eigenvalue.

        Returns
        -------
        HautusResult

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, range(50))
        >>> ens.controllability()
        controllable
        """
        return hautus_test(self.stack, "controllable")
