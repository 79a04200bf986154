"""Turn pytest-benchmark's JSON into the manual's tables and plots; exit 1 on a missed target."""

import argparse
import csv
import json
import operator
from importlib.metadata import version
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
from targets import NORMS, WORKLOADS, compleib, select, targets, total

SOLVERS = ("by hand", "sb02md", "sb02od", "scipy", "multiprecision", "krylov", "auto")


def figure(value):
    """Round to three digits, without an exponent."""
    return f"{float(f'{value:.3g}'):,.10g}" if value < 1e300 else "inf"


def duration(seconds):
    return f"{figure(1e3 * seconds)} ms" if seconds < 1 else f"{figure(seconds)} s"


def solver_table(records):
    yield ["Workload", "States", "Solver", "Time", "Peak MB", "Error of K"]
    for row in select(records, sweep="members"):
        if row["states"] == 20 or (row["states"] in (1000, 200_000) and row["solver"] != "krylov"):
            error = f"{row['error']:.0e}" if "error" in row else "no reference"
            sizes = duration(row["seconds"]), figure(row["megabytes"])
            yield [row["workload"], f"{row['states']:,}", row["solver"], *sizes, error]


def tuning_table(records):
    yield ["Task", "Members", "Time", "Peak MB"]
    for row in records:
        if "task" in row and row["members"] != 100:
            yield [
                row["task"],
                f"{row['members']:,}",
                duration(row["seconds"]),
                figure(row["megabytes"]),
            ]


def design_table(records):
    yield ["Model", "Design", "Unseen plants unstable", "Their mean cost", "Time"]
    for row in records:
        if "method" in row:
            outcome = ["no gain", "none"]
            if "unstable" in row:
                outcome = [f"{row['unstable']:.1%}", figure(row["unseen_cost"])]
            yield [row["model"], row["method"], *outcome, duration(row["seconds"])]


def margin_table(records):
    yield ["Task", "Members", "Time"]
    for row in records:
        if "margins" in row and row["members"] != 20:
            yield [row["margins"], f"{row['members']:,}", duration(row["seconds"])]


def mesh_table(records):
    yield ["Family", "States", "Solver", "Time", "Basis", "Process MB", "Error of K"]
    for row in records:
        if "mesh" in row and row["nodes"] > 25:
            sizes = (
                figure(row[key]) if key in row else "" for key in ("basis", "process_megabytes")
            )
            error = f"{row['error']:.0e}" if "error" in row else ""
            time = duration(row["seconds"])
            yield [row["mesh"], f"{row['nodes']:,}", row["solver"], time, *sizes, error]


def family_table(records, key="family"):
    yield ["Family", "Members", "Cost", "Over the best known", "Time"]
    for row in records:
        if key in row:
            costs = f"{row['cost']:.5g}", f"{row['cost'] / row['best']:.4f}"
            yield [row[key], row["plants"], *costs, duration(row["seconds"])]


def goal_table(records):
    yield ["Problem", "Cost", "Published", "Best known", "Time", "SLSQP's"]
    peers = {row["problem"]: duration(row["seconds"]) for row in select(records, search="SLSQP")}
    for row in records:
        if "problem" in row and row.get("search") != "SLSQP":
            costs = f"{row['cost']:.5g}", row["published"], row["best"]
            yield [row["problem"], *costs, duration(row["seconds"]), peers.get(row["problem"])]


def check_table(records):
    yield ["Figure", "Computed", "Reference", "Time"]
    for row in records:
        if "checked" in row:
            yield [row["checked"], f"{row['figure']:.5g}", row["right"], duration(row["seconds"])]


def small_table(records):
    yield ["Workload", "10 states", "20 states", "50 states"]
    for workload in WORKLOADS:
        ours, theirs = (
            {row["states"]: row["seconds"] for row in select(records, sweep="members", **labels)}
            for labels in ({"workload": workload, "solver": name} for name in ("auto", "by hand"))
        )
        yield [workload, *(figure(ours[n] / theirs[n]) if n in ours else "" for n in (10, 20, 50))]


def change_table(records):
    yield ["Design", "First call", "After a small change"]
    for calls in zip(*(select(records, turn=turn) for turn in ("first", "second"))):
        yield [calls[0]["changed"], *(duration(row["seconds"]) for row in calls)]


def compleib_table(records):
    yield ["Norm", "Figures", "Within 1%", "Lower by more", "Higher by more", "Time"]
    for norm, name in NORMS.items():
        rows, missed = compleib(records, norm)
        if rows:
            beaten = sum(row.get("cost", row["best"]) < 0.99 * row["best"] for row in rows)
            counts = len(rows), len(rows) - len(missed) - beaten, beaten
            names = ", ".join(row["compleib"] for row in missed)
            higher = f"{len(missed)} ({names})" if missed else 0
            yield [name, *counts, higher, duration(total(rows))]


def target_table(records):
    yield ["Quantity", "Measured", "Target", "Met"]
    for name, value, sense, limit in targets(records):
        met = {"<=": operator.le, ">=": operator.ge}[sense](value, limit)
        yield [name, figure(value), f"{sense} {limit:,}", "yes" if met else "NO"]


def plot(records, panels, field, label, path):
    """Draw one log-log panel for each (sweep, workload)."""
    shape = len(panels) // 2, 2
    sheet, axes = plt.subplots(
        *shape, figsize=(8, 0.6 + 2.7 * shape[0]), sharey=True, layout="constrained"
    )
    for ax, (sweep, workload) in zip(axes.flat, panels):
        for solver in SOLVERS:
            rows = select(records, sweep=sweep, workload=workload, solver=solver)
            style = {"by hand": "k--s", "auto": "k-o"}.get(solver, ".-")
            points = [[row[key] for row in rows] for key in ("states", field)]
            ax.loglog(
                *points, style, label=solver, markersize=3 if "k" in style else 6, linewidth=1.2
            )
        title = f"{workload}, " + ("more members" if sweep == "members" else "10 larger members")
        ax.set(title=title, xlabel="extended states")
        ax.tick_params(which="minor", labelbottom=False)
        ax.set_xlim(8, None if sweep == "members" else 1200)
        ax.grid(alpha=0.3)
    sheet.supylabel(label, fontsize="medium")
    sheet.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=7, fontsize="small"
    )
    sheet.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="the file written by --benchmark-json")
    parser.add_argument("folder", type=Path, help="where to write")
    parser.add_argument("--quick", action="store_true", help="a partial run: skip the targets")
    arguments = parser.parse_args()
    run, folder = json.loads(arguments.results.read_text()), arguments.folder
    records = [
        entry["extra_info"] | {"seconds": entry["stats"]["min"]} for entry in run["benchmarks"]
    ]
    folder.mkdir(parents=True, exist_ok=True)

    machine = run["machine_info"]
    processor = machine["cpu"].get("brand_raw", machine["machine"])
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("control", "slycot", "numpy", "scipy")
    )
    (folder / "machine.txt").write_text(
        f"Measured on {processor}, {machine['cpu']['count']} "
        f"cores, {machine['system']}, Python {machine['python_version']}, {libraries}.\n"
    )
    builders = {"solvers": solver_table, "tuning": tuning_table, "designs": design_table}
    builders |= {"families": family_table, "compleib": compleib_table, "meshes": mesh_table}
    builders |= {"margins": margin_table, "pid": lambda records: family_table(records, "pid")}
    builders |= {"goals": goal_table, "changes": change_table, "checks": check_table}
    builders |= {"small": small_table}
    builders |= {} if arguments.quick else {"targets": target_table}
    tables = {name: list(builder(records)) for name, builder in builders.items()}
    for name, rows in tables.items():
        if len(rows) == 1:  # its reference data is not at hand
            continue
        with (folder / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)

    matplotlib.use("Agg")
    by_members = [("members", workload) for workload in WORKLOADS]
    plot(
        records,
        [*by_members, ("size", "heat"), ("size", "chain")],
        "seconds",
        "seconds",
        folder / "time.png",
    )
    plot(records, by_members, "megabytes", "peak MB", folder / "memory.png")
    for row in tables.get("targets", []):
        print("{:70} {:>9} {:>9} {}".format(*row))
    return any(row[-1] == "NO" for row in tables.get("targets", []))


if __name__ == "__main__":
    raise SystemExit(main())
