"""The speed and memory targets, each a ratio to a peer measured in the same run."""

import math
from itertools import pairwise

NORMS = {"h2": "H2", "hinf": "H-infinity"}
WORKLOADS = {"oscillator": 400, "heat": 150, "mixed": 100, "chain": 80}


def select(records, **labels):
    return [record for record in records if labels.items() <= record.items()]


def compleib(records, norm):
    """Return the runs on COMPleib in a norm, and those more than 1% above HIFOO's figure."""
    rows = [row for row in select(records, norm=norm) if "compleib" in row]
    return rows, [row for row in rows if not row.get("cost", math.inf) <= 1.01 * row["best"]]


def total(rows):
    return sum(row["seconds"] for row in rows)


def search_targets(records):
    """Yield those of `tune`, of warm starts, and of one regular plant."""
    ours, theirs = (select(records, search=name) for name in ("tune", "SLSQP"))
    worst = max(row["cost"] / row["best"] for row in ours)
    yield "tune, five published problems: worst cost over the best known", worst, "<=", 1.01
    yield "tune, five published problems: time over SLSQP's", total(ours) / total(theirs), "<=", 3
    rows = select(records, task="tune, a PID")
    for field, name in (("seconds", "time"), ("megabytes", "memory")):
        growth = max(more[field] / fewer[field] for fewer, more in pairwise(rows))
        yield f"tune, ten times the members: worst growth in {name}", growth, "<=", 12
    for first, second in zip(*(select(records, turn=turn) for turn in ("first", "second"))):
        ratio = second["seconds"] / first["seconds"]
        yield (
            f"A limit changed a little, {first['changed']}: time over the first",
            ratio,
            "<=",
            0.2,
        )
    pairs = list(zip(*(select(records, synthesis=name) for name in ("tune_hinf", "ct.hinfsyn"))))
    for field, name, limit in (("cost", "gamma", 1.005), ("seconds", "time", 10)):
        ratio = max(ours[field] / theirs[field] for ours, theirs in pairs)
        yield f"tune_hinf, one regular plant: worst {name} over ct.hinfsyn's", ratio, "<=", limit


def targets(records):
    """Yield each target's description, its measured value, and whether that is >= or <= a limit."""

    def value(field="seconds", **labels):
        return select(records, **labels)[0][field]

    def solve(workload, states, solver="auto", field="seconds"):
        return value(field, sweep="members", workload=workload, states=states, solver=solver)

    for name, factor in WORKLOADS.items():
        speedup = solve(name, 1000, "by hand") / solve(name, 1000)
        yield f"1,000 states, {name}: speed-up over by hand", speedup, ">=", factor
    for name in ("oscillator", "heat"):
        ratio = solve(name, 200_000) / solve(name, 1000, "by hand")
        yield f"200,000 states, {name}: time over by hand at 1,000", ratio, "<=", 1
        if "process_megabytes" in select(records, workload=name, states=200_000, solver="auto")[0]:
            memory = solve(name, 200_000, field="process_megabytes")
            yield f"200,000 states, {name}: peak MB of the whole process", memory, "<=", 1000
    for row in select(records, forecast="humanoid"):
        ratio = row["seconds"] / solve("oscillator", 1000, "by hand")
        yield "MuJoCo's humanoid, 162 states: time to warn over by hand at 1,000", ratio, "<=", 3
    growth = max(
        solve(name, 10 * size) / solve(name, size) for name in WORKLOADS for size in (2000, 20_000)
    )
    yield "Ten times the members, from 2,000 states on: worst growth in time", growth, "<=", 13

    def mesh(solver, nodes, field="seconds"):
        return value(field, mesh="convection", solver=solver, nodes=nodes)

    speedup = mesh("ct.lqr", 196) / mesh("ensemble_lqr, dense", 196)
    yield "Nine dense members of 196 states: speed-up over by hand", speedup, ">=", 5
    growth = mesh("ensemble_lqr", 317**2) / mesh("ensemble_lqr", 10_000)
    yield "Sparse members, 100,000 states: time over that of 10,000", growth, "<=", 20
    if "process_megabytes" in select(records, nodes=317**2)[0]:
        memory = mesh("ensemble_lqr", 317**2, "process_megabytes")
        yield "Sparse members, 100,000 states: peak MB of the whole process", memory, "<=", 2000
    ratio = mesh("tune_lqr", 10_000) / mesh("ensemble_lqr", 10_000)
    yield "Sparse members, 10,000 states: tune_lqr's time over ensemble_lqr's", ratio, "<=", 3
    (radi,) = select(records, solver="RADI")
    speedup = radi["seconds"] / value(mesh=radi["mesh"], solver="ensemble_lqr")
    yield f"Sparse members, {radi['mesh']}: speed-up over RADI", speedup, ">=", 5

    def task(name, members=10_000, field="seconds"):
        return value(field, task=name, members=members)

    yield (
        "tune_lqr, 10,000 members: time over one ct.lqr each",
        task("tune_lqr") / task("ct.lqr loop"),
        "<=",
        1,
    )
    memory = task("tune_lqr", field="megabytes") / task("tune_lqr", 1000, "megabytes")
    yield "tune_lqr, ten times the members: growth in memory", memory, "<=", 11
    ratio = total(select(records, tuner="tune_lqr")) / total(select(records, tuner="SciPy's BFGS"))
    yield "tune_lqr, five oscillators: time over one run of SciPy's BFGS", ratio, "<=", 3
    lqg = "tune_lqg, order 4"
    passes = task(lqg, 1000) / task("ct.lqr and ct.lqe loop", 1000)
    yield "tune_lqg, 1,000 members: time over one ct.lqr and ct.lqe each", passes, "<=", 10
    memory = task(lqg, field="megabytes") / task(lqg, 1000, "megabytes")
    yield "tune_lqg, ten times the members: growth in memory", memory, "<=", 11
    if ratios := [row["cost"] / row["best"] for row in records if "family" in row]:
        yield "Fixed-order families: worst cost over the best known", max(ratios), "<=", 1.01
    for norm, name in NORMS.items():
        rows, missed = compleib(records, norm)
        if rows:
            share = 100 * (1 - len(missed) / len(rows))
            yield f"COMPleib, {name}: percent of HIFOO's figures reached", share, ">=", 95
    if ratios := [row["cost"] / row["best"] for row in records if "pid" in row]:
        yield "PID families: worst IAE over the best known", max(ratios), "<=", 1.02
    yield from search_targets(records)
    loop, ours = (
        value(margins=name, members=2000) for name in ("ct.disk_margins loop", "disk_margins")
    )
    yield "disk_margins, 2,000 members: speed-up over the loop", loop / ours, ">=", 10
    for name in ("evaluate", "evaluate with poles"):
        speedup = task("eigvals and ct.lyap loop") / task(name)
        yield f"{name}, 10,000 members: speed-up over the loop", speedup, ">=", 5

    speedup = value(model="chain", method="guaranteed_lqr") / value(
        model="chain", method="tune_lqr"
    )
    yield "tune_lqr, 100 chain members: speed-up over guaranteed_lqr", speedup, ">=", 10
    ratios = [
        value("member_cost", model=row["model"], method="tune_lqr") / row["member_cost"]
        for row in select(records, method="guaranteed_lqr")
        if "member_cost" in row
    ]
    yield "tune_lqr: worst cost ratio to guaranteed_lqr", max(ratios), "<=", 1
