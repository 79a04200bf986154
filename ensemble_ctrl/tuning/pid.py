"""The PID with the least IAE on the worst member. It starts from the best of a scan."""

import functools
from dataclasses import replace

import numpy as np

from ..analysis.reports.report import Report
from ..blocks.single_pid import SinglePID
from ..errors import EnsembleError, NoStabilizingGainError
from ..goals.poles import DecayRate
from ..goals.steps import LoadError
from ..optimize.barrier import minimize
from ..optimize.objective import Attempt, Objective, run
from ..plants.frequency_domain import FrequencyDomainPlants
from ..plants.single_loops import SingleLoops
from ..problem.law import Law
from ..problem.pid import PidGains
from ..problem.stack import Stack
from .fixed_modes import FixedModes
from .request import Request
from .starts.pid_scan import Scan, advice, far_above, scan
from .tuner import Tuned, Tuner
from .tuning_problem import TuningProblem
from .verifier import Verifier

#: The members that are tuned on at first, spread over the dead times.
FIRST = 8
#: The gains have no bound if the IAE falls to this part of what the scan's best could have.
UNBOUNDED = 1e-4
#: A term below this share is dropped, unless the cost then rises by as much.
NEGLIGIBLE = 1e-3


def tuned_pid(
    loops: SingleLoops, block: SinglePID, request: Request, dependence: str
) -> tuple[PidGains, Report, Tuned]:
    """Return verified gains, their report, and the end of the search; or raise."""
    stack, cost, count = loops.stack, LoadError(), len(loops.delay)

    @functools.cache
    def scanned(*members: int) -> Scan:
        return scan(loops.take(np.array(members)), block, request.constraints, np.array(members))

    def report_on(matrix: np.ndarray) -> Report:
        return replace(pid_report(stack, matrix, dependence), delay=loops.delay)

    what = f"PI{'D' * block.derivative}"
    spread = np.linspace(0, count - 1, min(count, FIRST)).astype(int)
    first = np.sort(np.argsort(loops.delay, kind="stable")[spread])
    constraints = request.constraints + (DecayRate(request.rate),) * bool(request.rate)
    verifier = Verifier(cost, replace(request, rate=0.0, constraints=constraints), report_on)
    try:
        with np.errstate(all="ignore"):
            block, starts = scanned(*first)
            if _unbounded(loops, first, block, verifier):
                raise EnsembleError(_UNBOUNDED)
            plants = FrequencyDomainPlants(loops, block.crossover, request.rate)
            floor = UNBOUNDED / max(x[1] for x in starts.given) ** 2
            problem = TuningProblem.of(plants, block, verifier, floor=floor)
            tuner = Tuner(problem, verifier, lambda members: scanned(*members).starts, first)
            if isinstance(result := tuner.tune(), Attempt):
                raise tuner.failure(result, what, ["split the family"])
            if result.cost < floor:
                raise EnsembleError(_UNBOUNDED)
            result = _without_negligible_terms(tuner, block, result)
        gains = block.pid_gains(result.x)
        return gains, verifier.confirm(result.matrix, what, f"try {advice(loops, block)}, "), result
    except NoStabilizingGainError as error:
        error.K = None if error.K is None else np.array(block.pid_gains(result.x)[:3])
        if fixed := FixedModes.under(Law("output"), stack, request.rate):
            rate = f" at the decay rate {request.rate:g}" * bool(request.rate)
            error.args = (f"no {what} stabilizes every member{rate}. {fixed.note}",)
        raise


def _unbounded(loops: SingleLoops, some: np.ndarray, block: SinglePID, verifier: Verifier) -> bool:
    """Tell whether a controller keeps the limits where the members are only their asymptotes.

    Those have no time scale, so a faster copy of it does too, with a lower IAE.
    """
    if loops.delay.any() or loops.dt:
        return False
    if not (found := far_above(loops.take(some), block, verifier.request.constraints)):
        return False
    plants = FrequencyDomainPlants(loops.take(some), found.block.crossover)
    violation = Objective(TuningProblem.of(plants, found.block, verifier).without_cost, 1.0)
    start = found.starts.given[violation.costs(found.starts.given).argmin()]
    end = run(minimize(violation, start)).descent
    return end.violation <= 1 and verifier.objective(found.block.matrix(end.x)) < np.inf


def pid_report(stack: Stack, matrix: np.ndarray, dependence: str) -> Report:
    """The first state becomes the law's integrator, which the rest reads last."""
    rest, law = np.roll(matrix[1:], -1, axis=1), Law("output", np.ones((1, 1)), True)
    controller = law.with_controller(rest, len(rest) - 1, stack.discrete)
    return Report(stack, *controller, LoadError.criterion, dependence)


def _without_negligible_terms(tuner: Tuner, block: SinglePID, result: Tuned) -> Tuned:
    """Tune again without a derivative that hardly acts, and then without such a kp."""
    small = block.shares(result.x) < NEGLIGIBLE
    x = np.where(small & [small[2], False, True], 0, result.x)
    if np.array_equal(x, result.x) or isinstance(simpler := tuner.tune(x), Attempt):
        return result
    cost, before = (tuner.verifier.objective(each.matrix) for each in (simpler, result))
    return simpler if cost <= (1 + NEGLIGIBLE) * before < np.inf else result


_UNBOUNDED = (
    "the gains grow without bound: on these models, ever higher ones keep the limits and shrink "
    "the error, which no real loop allows. Pass the loop's dead time as delay (half the sampling "
    "time at least), or multiply the plants by the sensor's filter or the actuator's lag. "
    "Or limit the bandwidth, in tune: by PeakGain from the sensor to the control, or by "
    "Poles(max_frequency=...)."
)
