"""`gq.ode` at 10,000 points, beside a loop over SciPy's `solve_ivp` at equal error.

    python -m benchmarks.ode [robertson] [epidemic] [--cpu]

graphuq has its default tolerances, and its first call is in a new process. Each of SciPy's methods gets the Jacobian,
a restart at the lockdown, and the loosest tolerance that is as accurate. It is timed on a subset of the points, and
scaled to them all. `odeint`, which has less overhead than `solve_ivp`, is shown too. With --cpu, times are those of the
processor.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from epidemic import DAYS, epidemic
from scipy.integrate import odeint, solve_ivp

import graphuq as gq
from benchmarks.timing import in_new_process, machine, milliseconds, ratio, show

POINTS, SUBSET, REPEATS = 10_000, 10, 3
TOLERANCES = 10 ** -np.arange(5, 12, 0.25)


def robertson_rates(_: Any, amounts: Any, k1: Any, k2: Any, k3: Any) -> Any:
    a, b, c = amounts
    return [-k1 * a + k3 * b * c, k1 * a - k3 * b * c - k2 * b**2, k2 * b**2]


def robertson_jacobian(_: Any, amounts: Any, k1: Any, k2: Any, k3: Any) -> Any:
    _, b, c = amounts
    return [[-k1, k3 * c, k3 * b], [k1, -k3 * c - 2 * k2 * b, -k3 * b], [0, 2 * k2 * b, 0]]


@gq.model(k1=gq.LogNormal(mean=0.04, std=0.004), k2=gq.LogNormal(mean=3e7, std=3e6), k3=gq.LogNormal(mean=1e4, std=1e3))
def robertson(k1: Any, k2: Any, k3: Any) -> Any:
    return gq.ode(lambda t, y: robertson_rates(t, y, k1, k2, k3), [1, 0, 0], [0, 1e4], stiff=True)[-1]


def epidemic_rates(_: Any, shares: Any, contacts: float, onset: float, recovery: float) -> Any:
    s, e, i, _ = shares
    return [-contacts * s * i, contacts * s * i - onset * e, onset * e - recovery * i, recovery * i]


def epidemic_jacobian(_: Any, shares: Any, contacts: float, onset: float, recovery: float) -> Any:
    by_s, by_i = contacts * shares[2], contacts * shares[0]
    return [[-by_s, 0, -by_i, 0], [by_s, -onset, by_i, 0], [0, onset, -recovery, 0], [0, 0, recovery, 0]]


def in_scipy(method: str, rtol: float, rates: Any, jacobian: Any, state: Any, times: Any, args: Any) -> Any:
    options = {"args": args, "rtol": rtol, "atol": 1e-6 * rtol}
    if method == "odeint":
        return odeint(rates, state, times, Dfun=jacobian, tfirst=True, mxstep=10**5, **options)
    options |= {} if method in ("RK45", "DOP853") else {"jac": jacobian}
    return solve_ivp(rates, times[[0, -1]], state, method, times if len(times) > 2 else None, **options).y.T


def robertson_in_scipy(integrate: Callable[..., Any], **constants: float) -> Any:
    return integrate(robertson_rates, robertson_jacobian, [1, 0, 0], np.array([0, 1e4]), (*constants.values(),))[-1]


def epidemic_in_scipy(
    integrate: Callable[..., Any], r0: Any, latency: Any, duration: Any, cut: Any, severe: Any
) -> Any:
    day, run = epidemic.inputs["lockdown"], partial(integrate, epidemic_rates, epidemic_jacobian)
    early, late = np.split(DAYS, [np.searchsorted(DAYS, day)])
    before = run([1 - 1e-4, 1e-4, 0, 0], np.r_[early, day], (r0 / duration, 1 / latency, 1 / duration))
    after = run(before[-1], np.r_[day, late], ((1 - cut) * r0 / duration, 1 / latency, 1 / duration))
    return [1000 * severe * max(before[:-1, 2].max(), after[1:, 2].max()), 1 - after[-1, 0]]


class Problem(NamedTuple):
    model: gq.Model
    in_scipy: Callable[..., Any]
    methods: tuple[str, ...]


PROBLEMS = {
    "robertson": Problem(robertson, robertson_in_scipy, ("LSODA", "BDF", "Radau")),
    "epidemic": Problem(epidemic, epidemic_in_scipy, ("LSODA", "RK45", "DOP853")),
}


def columns_of(name: str) -> dict[str, Any]:
    laws = PROBLEMS[name].model._space.variables
    return {key: law.sample(POINTS, seed) for seed, (key, law) in enumerate(laws.items())}


def compiled(name: str, cpu: bool) -> Any:
    """Return the seconds of the first call and of the best later one, and the outputs on the subset."""
    clock, columns, seconds = time.process_time if cpu else time.perf_counter, columns_of(name), []
    for _ in range(1 + REPEATS):
        start = clock()
        found = gq.compile(PROBLEMS[name].model)(**columns)
        seconds.append(clock() - start)
    table = np.column_stack(list(found.values())) if isinstance(found, dict) else found
    return seconds[0], min(seconds[1:]), table[:SUBSET].tolist()


def compare(name: str, cpu: bool) -> list[list[str]]:
    problem, columns, clock = PROBLEMS[name], columns_of(name), time.process_time if cpu else time.perf_counter
    points = [{key: float(column[row]) for key, column in columns.items()} for row in range(SUBSET)]

    def loop(method: str, rtol: float) -> Any:
        return np.array([problem.in_scipy(partial(in_scipy, method, rtol), **point) for point in points])

    def error(values: Any) -> float:
        return float(np.max(abs(values / reference - 1)))

    def seconds(method: str, rtol: float) -> float:
        start = clock()
        loop(method, rtol)
        return (clock() - start) * POINTS / SUBSET

    reference, (first, warm, values) = loop("odeint", 1e-13), in_new_process("ode", "compiled", name, cpu)
    ours, peers = error(np.array(values)), {}
    for method in (*problem.methods, "odeint"):
        low, high = 0, len(TOLERANCES) - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if error(loop(method, TOLERANCES[middle])) <= ours else (middle + 1, high)
        peers[method] = min(seconds(method, TOLERANCES[low]) for _ in range(REPEATS))
    best = min(problem.methods, key=peers.__getitem__)
    shared = f"{ours:.1e}", f"{milliseconds(peers[best])}, {best}", milliseconds(peers["odeint"])
    calls = ("first call", first), ("warm", warm)
    return [[f"{name}, {call}", milliseconds(t), *shared, ratio(peers[best] / t)] for call, t in calls]


if __name__ == "__main__":
    print(machine())
    names = [word for word in sys.argv[1:] if word != "--cpu"] or PROBLEMS
    header = ["Problem", "graphuq", "Error", "solve_ivp, its best method", "odeint", "Speed-up"]
    title = f"ODEs at {POINTS:,} points; SciPy is timed on {SUBSET} of them, and scaled"
    show(title, header, [row for name in names for row in compare(name, "--cpu" in sys.argv)])
