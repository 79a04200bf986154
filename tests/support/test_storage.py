"""Whatever a release stored must open in every later one.

Each file in ``pickles`` holds what its function in `SAMPLES` returned; never write one again. New
types or formats add a file: ``PYTHONPATH=tests python tests/support/test_storage.py``.
"""

import copy
import math
import pickle
import pickletools

import control as ct
import numpy as np
import pytest
from helpers import ROOT, Ensemble, scalar_plant
from meshes import Rod
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl.support import storage

FOLDER = ROOT / "tests" / "pickles"
RANGES = {"damping": (-1, 1)}


def examples():
    ensemble = Ensemble.from_ranges(ec.models.oscillator, RANGES, 3, method="gauss", name="springs")
    design = ensemble.ensemble_lqr(R=0.1)
    return {
        "ensemble": ensemble,
        "ensemble_lqr": design,
        "tune_lqr": ensemble.sample(0.1).tune_lqr(feedback="output", integral_action=[1, 0]),
        "nominal_lqr": ensemble.nominal_lqr(),
        "averaged_lqr": ensemble.averaged_lqr(),
        "guaranteed_lqr": ensemble.guaranteed_lqr(),
        "robust_lqr": ec.robust_lqr(ec.models.oscillator, RANGES),
        "finite_horizon_lqr": ensemble.finite_horizon_lqr(timepts=[0, 1, 2]),
        "report": ensemble.evaluate(design, horizon=2),
        "comparison": ensemble.compare({"ensemble": design}),
        "bounds": design.bounds(ensemble.members[0]),
        "hautus": Ensemble([(0, 1), (0, 2)]).stabilizability(),
        "certificate": ensemble.certify(design),
        "margins": ensemble.disk_margins(design),
        "worst_case": ec.worst_case(ec.models.oscillator, RANGES, design),
    }


def controllers():
    lag = ct.ss(-3, [[0, 0, 3]], [[0], [0], [1]], np.diag([1, 1, 0]))
    plants = [scalar_plant(1), scalar_plant(-1) * lag]
    h2 = ec.tune_h2(plants, 1, 1, order=1)
    return {
        "tune_h2": h2,
        "tune_hinf": ec.tune_hinf(scalar_plant(-1), 1, 1, order=0),
        "tune_lqg": ec.tune_lqg(ct.ss(1, 1, 1, 0, 0.1), 1, 1, 1, 1, integral_action="y[0]"),
        "comparison": h2.ensemble.compare({"h2": h2}),
    }


def specifications():
    plants = [ct.tf(1, [1, 1]), ct.tf(1, [1, 2, 1])]
    pid = ec.tune_pid(plants, delay=[0.5, 1], Tf=0.1)
    return {
        "tune_pid": pid,
        "tune_lqr": ec.tune_lqr([(1, 1)], min_disk_margin=1.5),
        "check_loop": ec.check_loop(plants, pid),
    }


def meshes():
    rod = Rod(12)
    big = ec.SparseEnsemble(rod.A, rod.bumps(0.3), rod.bumps(0.6).T, E=rod.M, parameters=[1, 2, 3])
    small = big.reduce()
    return {
        "ensemble": big,
        "design": big.ensemble_lqr(),
        "reduced": small,
        "report": big.evaluate(ct.tf(300, [0.01, 1]), x0=rod.x),
    }


def schedules():
    ens = Ensemble.from_function(lambda a: (a, 1), [0.25, 1, 4])
    return {
        "polynomial": ens.scheduled_lqr(on="a", degree=2),
        "functions": ens.scheduled_lqr(on="a", basis=[1, lambda a: 1 / a, math.sqrt]),
    }


def criteria():
    return controllers() | {"tune_pid": specifications()["tune_pid"]}


def diagrams():
    plants, s = [ct.tf(k, [1, 1, 0], inputs="u", outputs="y") for k in (1, 2)], ct.tf("s")
    limits = [
        ec.goals.LoopMargins("u", disk=0.5, phase_margin=50, members=1),
        ec.goals.PeakGain("r", "u", (9 * s + 1) / (s + 1), band=(0, 9), opening="y"),
        ec.goals.Step("r", "y", overshoot=20),
        ec.goals.Impulse("u", "y", peak=2),
        ec.goals.Poles(damping=0.2),
    ]
    block = ec.blocks.PID("y", "u", reference="r", kind="p")
    return {"tune": ec.tune(plants, block, ec.goals.Variance("u", "y"), limits)}


def responses():
    omega = np.geomspace(0.01, 100, 60)
    data = ec.measured(ct.frd(ct.tf(1, [1, 1, 0]), omega), integrators=1)
    plants = [ec.delayed(ct.tf(1, [1, 1, 0]), 0.5), data]
    margins = ec.goals.LoopMargins("u", sensitivity=1.5)
    return {
        "tune": ec.tune(plants, ec.blocks.Gain("y", "u"), ec.goals.Mu("u", "y", [1]), margins),
        "check_loop": ec.check_loop(plants, 0.5),
        "stability_margin": ec.stability_margin(lambda a: (a, 1), {"a": (0, 1)}, 2, samples=4),
    }


def scheduled_blocks():
    design = ec.tune(
        lambda q: ct.tf(1, [1 / q**2, 2 / q, 1]),
        ec.blocks.PID("y", "u", reference="r", b=0.5, kd=0.2).scheduled("q"),
        ec.goals.PeakGain("u", "y", lambda q: 1 / q),
        ec.goals.LoopMargins("u", sensitivity=1.3),
        parameters=[1, 1.5, 2],
    )
    block = ec.blocks.Gain("y", "u").scheduled("b", basis=[1, math.sqrt])
    poles = ec.goals.Poles(decay_rate=2, max_frequency=2)
    return {
        "tune": design,
        "no formula": ec.tune(lambda b: ct.tf(b, [1, 0]), block, poles, parameters=[1, 4]),
    }


SAMPLES = {
    "v2_scheduled_blocks": scheduled_blocks,
    "v2_responses": responses,
    "v2_diagrams": diagrams,
    "v2": examples,
    "v2_criteria": criteria,
    "v1": examples,
    "v1_controllers": controllers,
    "v1_specifications": specifications,
    "v1_meshes": meshes,
    "v1_schedules": schedules,
}


@pytest.fixture(scope="module")
def fresh():
    return examples()


@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
def test_stored_objects_open_and_work(version, fresh):
    stored = pickle.loads((FOLDER / f"v{version}.pickle").read_bytes())
    for name, old in stored.items():
        new = fresh[name]
        assert type(old) is type(new)
        if isinstance(old, ec.Design):
            assert (old.method, old.solver, old.feedback) == (name, new.solver, new.feedback)
            assert_allclose(old.K, new.K, rtol=1e-3)
            assert_allclose(old.S, new.S, rtol=1e-3)
            assert old.controller().input_labels == ["position", "velocity"]
            assert old.closed_loop().evaluate(0).stable
        elif name == "margins":  # a flat minimum tells its place to half the digits of its value
            assert (old.law, old.worst_member) == (new.law, new.worst_member)
            assert_allclose(old.disk_margin, new.disk_margin, rtol=1e-6)
            assert_allclose(old.frequency, new.frequency, rtol=1e-3)
        elif (name, version) == ("worst_case", 1):  # it was stored without the name of its cost
            assert repr(old).splitlines() == repr(new).splitlines()[:-1]
        elif name != "finite_horizon_lqr":
            assert repr(old) == repr(new)
    assert stored["ensemble"].parameters[2] == pytest.approx({"damping": 0.6**0.5})
    assert_allclose(stored["ensemble"].weights, np.array([5, 8, 5]) / 18)
    old, new = (objects["finite_horizon_lqr"].controller() for objects in (stored, fresh))
    assert_allclose(old.output(0.5, [], [1, 1]), new.output(0.5, [], [1, 1]))


@pytest.mark.parametrize("sample", ["v1_controllers", "v2_criteria"])
def test_stored_controllers_open_and_work(sample):
    stored, new = pickle.loads((FOLDER / f"{sample}.pickle").read_bytes()), SAMPLES[sample]()
    assert stored.pop("comparison")["h2"].mean_cost == stored["tune_h2"].report.mean_cost
    assert [member.nstates for member in stored["tune_h2"].ensemble.members] == [1, 2]
    for name, old in stored.items():
        assert (old.method, old.order, old.notes) == (name, new[name].order, new[name].notes)
        assert_allclose(old.report.cost, new[name].report.cost, rtol=1e-3)
        assert_allclose(old.controller()(2j), new[name].controller()(2j), rtol=0.03)
        assert old.closed_loop().evaluate(0).stable


def test_a_stored_diagram_opens_and_works():
    old = pickle.loads((FOLDER / "v2_diagrams.pickle").read_bytes())["tune"]
    new = diagrams()["tune"]
    assert [goal.name for goal in old.report.goals] == [goal.name for goal in new.report.goals]
    assert_allclose(old.report.values, new.report.values, rtol=1e-3)
    assert old.blocks["PID"].parameters == pytest.approx(new.blocks["PID"].parameters, rel=1e-3)
    assert old.closed_loop().evaluate(0).stable


def test_a_stored_scheduled_block_opens_and_works():
    design, other = pickle.loads((FOLDER / "v2_scheduled_blocks.pickle").read_bytes()).values()
    assert other.controller().output(0, [], [1, 2.25]) == pytest.approx(1.25, rel=1e-3)
    assert_allclose(ec.check_goals(design.ensemble, design).values, design.report.values, rtol=1e-7)
    gains = design.blocks["PID"].at(q=1.2).parameters
    assert gains["Tf"] == pytest.approx(0.02 / gains["kp"])
    assert design.controller().output(0, [0, 0, 0], [1, 0, 1.2]) == pytest.approx(11 * gains["kp"])


def test_stored_responses_open_and_work():
    stored = pickle.loads((FOLDER / "v2_responses.pickle").read_bytes())
    design, old = stored["tune"], stored["check_loop"]
    assert design.report.values[1].max() == pytest.approx(1, abs=1e-3)
    assert ec.check_goals(design.ensemble, design).met
    assert_allclose(ec.check_loop(design.ensemble, 0.5).phase_margin, old.phase_margin, rtol=1e-4)
    assert stored["stability_margin"].margin == pytest.approx(3)


def test_stored_specifications_open_and_work():
    stored = pickle.loads((FOLDER / "v1_specifications.pickle").read_bytes())
    pid, old = stored["tune_pid"], stored["check_loop"]
    assert (pid.gains.Tf, pid.limits.max_sensitivity, pid.report.stable) == (0.1, 1.6, True)
    assert "PID, dead time 0.5 to 1" in repr(pid)
    assert_allclose(ec.check_loop(pid.ensemble, pid).overshoot, old.overshoot, atol=0.01)
    assert old.max_sensitivity[old.worst_member] == pytest.approx(1.6, rel=1e-3)
    assert np.isnan(old.phase_margin).all()
    assert "phase" not in repr(old)
    assert "disk margin    1.5 (member 0; limit 1.5)" in repr(stored["tune_lqr"])


@pytest.mark.parametrize(
    ("sample", "name", "module", "kind"),
    [
        ("v1_controllers", "tune_lqg", "norm_report", "NormReport"),
        ("v1_specifications", "tune_pid", "load_report", "LoadReport"),
    ],
)
def test_a_report_of_format_1_that_was_pickled_alone(sample, name, module, kind, monkeypatch):
    content, states = (FOLDER / f"{sample}.pickle").read_bytes(), []
    design = pickle.loads(content)[name]
    with monkeypatch.context() as patch:
        patch.setattr(ec.DynamicDesign, "__setstate__", lambda _, state: states.append(state))
        pickle.loads(content)
    (state,) = [each["fields"] for each in states if each["fields"]["method"] == name]
    report = object.__new__(pickle.loads(f"censemble_ctrl.analysis.{module}\n{kind}\n.".encode()))
    report.__setstate__(state["report"])
    assert (type(report), repr(report)) == (ec.Report, repr(design.report))


def test_stored_meshes_open_and_work():
    stored, new = pickle.loads((FOLDER / "v1_meshes.pickle").read_bytes()), meshes()
    big, design, small = stored["ensemble"], stored["design"], stored["reduced"]
    assert big.parameters == small.parameters == (1, 2, 3)
    assert_allclose(design.K, new["design"].K, rtol=1e-3)
    assert_allclose(design.report.cost, big.evaluate(design).cost, rtol=1e-3)
    assert_allclose(stored["report"].cost, new["report"].cost, rtol=1e-3)
    K, fresh = (each.lift(each.select(2).nominal_lqr()) for each in (small, new["reduced"]))
    assert_allclose(K, fresh, rtol=1e-2)


def test_stored_schedules_open_and_work():
    for design in pickle.loads((FOLDER / "v1_schedules.pickle").read_bytes()).values():
        assert design.ranges == {"a": (0.25, 4)}
        assert design.controller().output(0, [], [1, 9]) == pytest.approx(4 + 17**0.5)
        assert design.ensemble.evaluate(design).suboptimality == pytest.approx(1)
        assert design.report.suboptimality == pytest.approx(1)


def test_every_type_that_can_be_stored_is_in_a_sample():
    samples = b"".join((FOLDER / f"{name}.pickle").read_bytes() for name in SAMPLES)
    bases = {"FoundGain", "Schedule", "CheckedDesign", "Criterion", "NormCriterion", "ExactPaths"}
    kinds = {*storage.Stored._kinds} - bases
    kinds |= {"EnsembleStateSpace", "SparseEnsemble", "ReducedEnsemble", "PidGains"}
    assert {kind for kind in kinds if bytes([len(kind)]) + kind.encode() not in samples} == set()


@pytest.mark.parametrize(
    "path",
    [
        "stack.Stack",
        "law.Law",
        "cost.Cost",
        "functions.tune_lqr",
        "robust.robust_lqr",
        "plotting.plot_poles",
    ],
)
def test_parts_and_functions_that_were_pickled_alone_are_found(path):
    module, name = path.split(".")
    found = pickle.loads(f"censemble_ctrl.{module}\n{name}\n.".encode())
    assert found.__name__ == name
    assert found is getattr(getattr(ec, module), name)


def test_every_public_name_is_found_where_it_was_released():
    released = {
        "analysis.certificate": "Certificate",
        "analysis.comparison": "Comparison",
        "analysis.hautus": "HautusResult Mode",
        "analysis.loop_report": "LoopReport",
        "analysis.report": "Report",
        "analysis.sparse_report": "SparseReport",
        "api.dynamic_design": "DynamicDesign",
        "api.dynamic_tuning": "tune_h2 tune_hinf tune_lqg",
        "api.exporting": "load_controller",
        "api.finite_horizon_design": "FiniteHorizonDesign",
        "api.pid": "tune_pid",
        "api.reduced_ensemble": "ReducedEnsemble",
        "api.scheduled_design": "ScheduledDesign",
        "api.sparse_design": "SparseDesign",
        "api.sparse_ensemble": "SparseEnsemble",
        "api.static_design": "Design",
        "problem.pid": "PidGains",
        "systems.margins": "Margins",
    }
    for module, names in released.items():
        for name in names.split():
            assert pickle.loads(f"censemble_ctrl.{module}\n{name}\n.".encode()) is getattr(ec, name)


@pytest.mark.parametrize(("base", "method"), [("Checks", "evaluate"), ("Family", "select")])
def test_methods_that_were_pickled_alone_are_found(base, method):
    stored = f"censemble_ctrl.{base.lower()}\n{base}.{method}\n."
    assert pickle.loads(b"\x80\x04" + stored.encode()) is getattr(Ensemble, method)


def test_the_state_is_plain(fresh):
    texts = [
        arg
        for _, arg, _ in pickletools.genops(pickle.dumps(fresh["tune_lqr"]))
        if isinstance(arg, str)
    ]
    modules = {text for text in texts if text.startswith(("ensemble_ctrl", "control."))}
    assert modules == {"ensemble_ctrl.api.results.static_design", "ensemble_ctrl.api.statesp"}
    assert not copy.deepcopy(fresh["tune_lqr"]).K.flags.writeable


def test_a_later_format_is_refused(fresh, monkeypatch):
    data = pickle.dumps(fresh["ensemble_lqr"])
    monkeypatch.setattr(storage, "FORMAT_VERSION", 0)
    with pytest.raises(ValueError, match="upgrade ensemble-ctrl"):
        pickle.loads(data)


if __name__ == "__main__":
    for name, build in SAMPLES.items():
        if not (path := FOLDER / f"{name}.pickle").exists():
            path.write_bytes(pickle.dumps(build(), protocol=4))
