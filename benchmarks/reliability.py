"""`reliability`: its first call beside OpenTURNS, its runs of a solver, and how often its intervals hold.

python -m benchmarks.reliability [speed] [runs] [compiled] [solver] [--seeds N] [--cases NAME ...]
"""

import argparse
import statistics
import time
import warnings

import numpy as np

import graphuq as gq
from benchmarks.limit_states import CASES, Case

COV = 0.01
# OpenTURNS' error is measured over seeds at so many points a level, and its time is scaled to an error of COV.
PEER_POINTS = {"four_branch": 10_000, "many_loads": 2000, "tie_rod": 10_000}
PEER_SEEDS = {"four_branch": 30, "many_loads": 10, "tie_rod": 20}
CONDITIONAL_PROBABILITIES, BLOCK = (0.1, 0.25, 0.5), 1000
FORMULAS = {
    "four_branch": "min(3 + 0.1 * (x0 - x1)^2 - abs(x0 + x1) / sqrt(2), 6 / sqrt(2) - abs(x0 - x1))",
    "many_loads": "50 - " + " - ".join(f"x{i}" for i in range(100)),
    "tie_rod": "x0 * pi_ * x1^2 / 4 - x2",
}
BUDGETS = {"four_branch": 200, "tie_rod": 200, "convex_8": 1000, "wavy_8": 1000, "funnel_8": 1000, "flared_8": 1000}
MOST_SOLVER_INPUTS = 12


def first_call(name: str) -> float:
    """The time includes building the model, tracing it, and the imports that the call makes."""
    start = time.perf_counter()
    found = gq.reliability(CASES[name].model(), below=0, cov=COV).failure_probability
    assert found.error <= COV * found
    return time.perf_counter() - start


def peer(name: str, symbolic: bool, conditional: float, seed: int = 0) -> tuple[float, float]:
    """Return the seconds of subset sampling, with no import or set-up, and its probability."""
    import openturns as ot

    case = CASES[name]
    laws = [law for given in case.inputs.values() for law in (given if isinstance(given, list) else [given])]
    if all(isinstance(law, gq.Normal) for law in laws):
        inputs = ot.Normal(len(laws))
    else:
        inputs = ot.JointDistribution([ot.LogNormal(law.mu, law.sigma) for law in laws])

    def vectorised(sample):
        x = np.asarray(sample)
        return (50 - x.sum(axis=1) if name == "many_loads" else case.function(*x.T))[:, None]

    if symbolic:
        function = ot.SymbolicFunction([f"x{i}" for i in range(len(laws))], [FORMULAS[name]])
    else:
        function = ot.PythonFunction(len(laws), 1, func_sample=vectorised)
    ot.RandomGenerator.SetSeed(seed)
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(inputs)), ot.Less(), 0)
    algorithm = ot.SubsetSampling(event, 2.0, conditional)
    algorithm.setBlockSize(
        min(BLOCK, round(conditional * PEER_POINTS[name] / 2))
    )  # a block's chains need as many seeds
    algorithm.setMaximumOuterSampling(PEER_POINTS[name] // algorithm.getBlockSize())
    start = time.perf_counter()
    algorithm.run()
    return time.perf_counter() - start, algorithm.getResult().getProbabilityEstimate()


def peer_error(name: str, conditional: float) -> float:
    found = np.array([peer(name, name != "many_loads", conditional, seed)[1] for seed in range(PEER_SEEDS[name])])
    return float(np.std(found, ddof=1) / CASES[name].exact())


def peer_seconds(name: str, conditional: float) -> float:
    return min(peer(name, symbolic, conditional)[0] for symbolic in (True, False, True, False))


def speed(names: list[str]) -> None:
    from benchmarks.timing import in_new_process, milliseconds, ratio, show

    rows = []
    for name in (name for name in PEER_POINTS if name in names):
        ours = statistics.median(in_new_process("reliability", "first_call", name) for _ in range(3))
        best = min(peer_seconds(name, p) * (peer_error(name, p) / COV) ** 2 for p in CONDITIONAL_PROBABILITIES)
        rows.append([name, milliseconds(ours), milliseconds(best), ratio(best / ours)])
    show("A first call at 1%", ["Model", "graphuq", "OpenTURNS", "Ratio"], rows)


def repeated(case: Case, solver: bool, seeds: int, budget: int | None = None) -> list[str]:
    model, exact, rows = case.model(solver), case.exact(), []
    for seed in range(seeds):
        with warnings.catch_warnings(action="ignore", category=gq.GraphUQWarning):
            result = gq.reliability(model, below=0, seed=seed, budget=budget)
        found, (lower, upper) = result.failure_probability, result.interval("failure_probability")
        errors = abs(found / exact - 1), found.error / exact
        rows.append([result.cost.points, *errors, lower <= exact <= upper, bool(result.warnings)])
    runs, errors, stated, covered, warned = np.array(rows, float).T
    figures = np.median(stated), np.sqrt(np.mean(errors**2)), errors.max()
    shares = (f"{share.mean():.0%}" for share in (covered, warned))
    return [f"{exact:.1e}", f"{np.median(runs):,.0f}", f"{runs.max():,.0f}", *(f"{x:.1%}" for x in figures), *shares]


def over_seeds(title: str, budgets: dict[str, int | None], solver: bool, seeds: int) -> None:
    from benchmarks.timing import show

    rows = [[n + " (tuned on)" * CASES[n].tuned, *repeated(CASES[n], solver, seeds, b)] for n, b in budgets.items()]
    header = [
        "Model",
        "Probability",
        "Median runs",
        "Most",
        "Stated error",
        "RMS error",
        "Largest",
        "Covered",
        "Warned",
    ]
    show(f"{title}, over {seeds} seeds", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "runs", "compiled", "solver"])
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    names, seeds = options.cases, options.seeds
    if "speed" in options.parts:
        speed(names)
    if "runs" in options.parts:
        over_seeds("As a solver, under a budget", {n: b for n, b in BUDGETS.items() if n in names}, True, seeds)
    if "compiled" in options.parts:
        over_seeds("Compiled", dict.fromkeys(names), False, seeds)
    if "solver" in options.parts:
        few = [name for name in names if sum(map(np.size, CASES[name].inputs.values())) <= MOST_SOLVER_INPUTS]
        over_seeds("As a solver", dict.fromkeys(few), True, seeds)


if __name__ == "__main__":
    main()
