"""The five designs side by side: stability and cost on unseen plants, and time."""

import functools

import pytest
from workloads import R, chain

import ensemble_ctrl as ec

UNSEEN = 2000
#: Each model's ranges, and the grid points per parameter that the designs see.
MODELS = {
    "oscillator": ({"damping": (-4, 4)}, 5),
    "cyclic": ({"sigma": (-1000, 1000)}, 5),
    "heat": ({"reaction": (-1.8, 0.8)}, 5),
    "cart_pole": ({"pole_mass": (0.1, 0.3), "length": (0.15, 0.45)}, 3),
    "two_mass_spring": ({"stiffness": (0.5, 2)}, 5),
}


@functools.cache
def plants(model):
    """Return the members to design for, and the unseen plants."""
    if model == "chain":
        return chain(100), chain(100 + UNSEEN).select(slice(100, None))
    ranges, points = MODELS[model]
    build = functools.partial(ec.EnsembleStateSpace.from_ranges, getattr(ec.models, model), ranges)
    return build(points, method="grid"), build(UNSEEN, method="random")


@pytest.mark.parametrize("method", ["nominal", "averaged", "ensemble", "guaranteed", "tune"])
@pytest.mark.parametrize(
    "model",
    [
        pytest.param(name, marks=[pytest.mark.quick] * (name == "heat"))
        for name in [*MODELS, "chain"]
    ],
)
def test_design(measure, benchmark, model, method):
    members, unseen = plants(model)

    def design(ensemble):
        try:
            return getattr(ensemble, f"{method}_lqr")(R=R)
        except ec.EnsembleError:
            return None

    result = measure(
        design, lambda: members.select(slice(None)), model=model, method=f"{method}_lqr"
    )
    assert method != "tune" or result.report.stable
    if result is not None:
        report = unseen.evaluate(result, R=R)
        benchmark.extra_info.update(
            member_cost=min(result.report.mean_cost, 1e308),
            unseen_cost=min(report.mean_cost, 1e308),
            unstable=len(report.unstable) / UNSEEN,
        )
