"""Structures compared by counted work, and tolerances by true error: `python -m benchmarks.structures [PLOT.svg]`."""

import sys
import warnings

import graphuq as gq
from benchmarks.timing import model, save, show

STRUCTURES = {"auto": "Chosen", "full": "Full grid", "designed": "One designed rule"}
LEVELS = {"air_taxi": (2, 3, 4, 5), "uav": (2, 3, 4, 5, 6)}
TRUE_LEVELS = {"uav": 14, "air_taxi": 8, "piston": 16, "wing_weight": 16, "ishigami": 30}

Studies = dict[tuple[str, int, str], gq.Result]


def error(result: gq.Result, truth: gq.Result) -> float:
    return max(abs(result.mean / truth.mean - 1), abs(result.std / truth.std - 1))


def run_studies() -> Studies:
    studies = {}
    for name, level, structure in ((n, k, s) for n, levels in LEVELS.items() for k in levels for s in STRUCTURES):
        try:
            with gq.limits(design_seconds=1e-9), warnings.catch_warnings(action="ignore"):  # only rules at hand
                studies[name, level, structure] = gq.nipc(model(name), level, structure=structure, factorize=False)
        except gq.LimitError:
            continue
    return studies


def show_costs(studies: Studies) -> None:
    rows = []
    for name, level in ((name, level) for name, levels in LEVELS.items() for level in levels if 3 <= level <= 5):
        chosen, *others = (studies.get((name, level, structure)) for structure in STRUCTURES)
        for unit in ("work", "operations"):
            own, *costs = (getattr(study.cost, unit) if study else None for study in (chosen, *others))
            savings = [f"{1 - own / cost:.0%}" if cost else "" for cost in costs]
            rows.append(
                [f"{name}, level {level}", unit, *(f"{c:,.0f}" if c else "none" for c in (own, *costs)), *savings]
            )
    show("Cost with AMTC", ["Model", "Unit", *STRUCTURES.values(), "Saved on full", "Saved on designed"], rows)
    solves = [str(studies["uav", 4, structure].cost.by_operation["solve"]) for structure in STRUCTURES]
    show("Lattice solves of the UAV at level 4", list(STRUCTURES.values()), [solves])
    for name in LEVELS:
        print(f"{name}: {studies[name, 4, 'auto'].settings['structure']}")


def plot(studies: Studies, truths: dict[str, gq.Result], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2, sharey=True), LEVELS, strict=True):
        for (structure, label), colour, marker in zip(STRUCTURES.items(), ("C3", "C0", "0.3"), "os^", strict=True):
            own = [study for (n, _, s), study in studies.items() if (n, s) == (name, structure)]
            errors, style = [error(study, truths[name]) for study in own], {"color": colour, "marker": marker}
            axes.loglog([study.cost.work for study in own], errors, label=f"{label}, with AMTC", **style)
            axes.loglog(
                [s.cost.naive_work for s in own], errors, ls=":", mfc="none", label=f"{label}, without", **style
            )
        axes.set(title=name, xlabel="Work, in additions")
    figure.axes[0].set_ylabel("Relative error of mean or std")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    save(figure, path)


def show_tolerances(truths: dict[str, gq.Result]) -> None:
    tolerances = [10.0**-exponent for exponent in range(3, 9)]
    rows = [
        [name, *(f"{error(gq.nipc(model(name), rtol=r), truth) / r:.2g}" for r in tolerances)]
        for name, truth in truths.items()
    ]
    show("True error ÷ rtol", ["Model", *(f"{rtol:.0e}" for rtol in tolerances)], rows)


if __name__ == "__main__":
    references = {name: gq.nipc(model(name), level, structure="full") for name, level in TRUE_LEVELS.items()}
    show_costs(results := run_studies())
    show_tolerances(references)
    for path in sys.argv[1:]:
        plot(results, references, path)
