"""Model selection and the optimal allocation of a budget (Peherstorfer, Willcox and Gunzburger, 2016)."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from graphuq import display
from graphuq.checks import positive_number
from graphuq.errors import InputError
from graphuq.spelling import spelled

FEWEST = 2  # samples, for a variance
PERFECT = 1e-15  # the least 1 − ρ², which rounding leaves even of a perfect model
MOST_CANDIDATES = 16


@dataclass(frozen=True)
class Allocation:
    """A plan. Its tuples go by model, in the order given, and a model that is dropped has no samples."""

    names: tuple[str, ...]
    correlations: tuple[float, ...]
    costs: tuple[float, ...]
    samples: tuple[int, ...]
    weights: tuple[float, ...]  # α
    selected: tuple[int, ...]  # positions, from the fewest samples to the most
    dropped: dict[int, str]  # why, by position
    variance: float  # of the estimate of the mean
    gain: float  # the variance of plain Monte Carlo on the same budget, over this one

    def lines(self) -> list[str]:
        return [
            f"{name} (correlation {self.correlations[place]:.6g}, cost {self.costs[place]:.4g})"
            + (f" is dropped: {self.dropped[place]}" if place in self.dropped else f": {self.samples[place]:,} samples")
            for place, name in enumerate(self.names)
        ]

    def __repr__(self) -> str:
        gain = f"Variance of the mean: {self.variance:.4g}, {self.gain:.3g}× below plain Monte Carlo's"
        return spelled("\n".join(map(display.printable, [*self.lines(), gain])))


def numbers(name: str, given: Any, count: int | None = None, positive: bool = True) -> list[float]:
    """Return one finite number for each model."""
    values: list[Any] = list(given) if isinstance(given, list | tuple) or np.ndim(given) == 1 else []
    finite = all(isinstance(v, Real) and not isinstance(v, bool) and math.isfinite(v) for v in values)
    if not (values and finite and len(values) == (count or len(values)) and (not positive or np.min(values) > 0)):
        each = f"each of the {count} models" if count else "each model"
        raise InputError(f"{name} must list a {'positive ' * positive}number for {each}, not {given!r}.")
    return [float(value) for value in values]


def checked_correlations(given: Any, count: int | None = None) -> list[float]:
    values = numbers("correlations", given, count, positive=False)
    if abs(values[0] - 1) > 1e-9 or max(map(abs, values)) > 1 + 1e-9:
        raise InputError(
            f"correlations are with the first model, so they lie from -1 to 1 and begin with 1; not {given!r}."
        )
    return [1.0, *(min(max(value, -1.0), 1.0) for value in values[1:])]


def allocate(
    correlations: Sequence[float],
    costs: Sequence[float],
    budget: float,
    *,
    stds: Sequence[float] | None = None,
    select: bool = True,
) -> Allocation:
    """Plan the samples of `mfmc` without running anything. The first model is the high-fidelity one.

    correlations  Each model's correlation with the first.
    costs         The cost of one run of each.
    budget        The total cost. For pick-freeze in d inputs, give budget / (d + 2).
    stds          The models' standard deviations, 1 by default. They set the weights and the variance.
    select        Choose the best subset of the models. If False, use them all.
    """
    rhos = checked_correlations(correlations)
    run_costs, budget = numbers("costs", costs, len(rhos)), positive_number("The budget", budget)
    deviations = [1.0] * len(rhos) if stds is None else numbers("stds", stds, len(rhos))
    names = [f"model {place + 1}" for place in range(len(rhos))]
    return Planner(names, rhos, run_costs, budget).plan(deviations, select)


class Planner:
    """The first model gets at least `fewest` samples, and each other one at least two more than the one before."""

    def __init__(
        self, names: Sequence[str], rhos: Sequence[float], costs: Sequence[float], budget: float, fewest: int = FEWEST
    ) -> None:
        self.names, self.rhos, self.costs, self.budget, self.fewest = names, rhos, costs, budget, fewest
        self.squares = [1.0, *(min(rho**2, 1 - PERFECT) for rho in rhos[1:])]

    def plan(self, stds: Sequence[float], select: bool = True) -> Allocation:
        others = sorted(range(1, len(self.rhos)), key=lambda place: (-self.squares[place], self.costs[place]))
        if self._counts((0,)) is None:
            raise InputError(
                f"The budget of {self.budget:g} is too small: the {self.fewest} runs of {self.names[0]} that a "
                f"variance needs cost {self.fewest * self.costs[0]:g}. Raise it."
            )
        chosen = self._best(others) if select else (0, *others)
        if (counts := self._counts(chosen)) is None:
            raise InputError(
                "These models cannot all be used: each must be less correlated and enough cheaper than the one "
                "before, and the budget must reach them all. Drop select=False."
            )
        samples = dict(zip(chosen, (math.floor(count * (1 + 1e-12)) for count in counts), strict=True))
        variance, every = self.variance(chosen, list(samples.values())), range(len(self.rhos))
        return Allocation(
            tuple(self.names),
            tuple(self.rhos),
            tuple(self.costs),
            tuple(samples.get(place, 0) for place in every),
            tuple(self.rhos[place] * stds[0] / stds[place] if place in samples else 0.0 for place in every),
            chosen,
            {place: self._reason(place, chosen) for place in every if place not in samples},
            stds[0] ** 2 * variance,
            self.costs[0] / self.budget / variance,
        )

    def gaps(self, chosen: Sequence[int]) -> list[float]:
        """Return ρₖ² − ρₖ₊₁² for each of the chosen models."""
        return [a - b for a, b in itertools.pairwise([*(self.squares[place] for place in chosen), 0.0])]

    def variance(self, chosen: Sequence[int], counts: Sequence[float]) -> float:
        """Return the variance of the estimated mean, in units of the first model's variance."""
        return sum(gap / count for gap, count in zip(self.gaps(chosen), counts, strict=True))

    def _ratios(self, chosen: Sequence[int]) -> list[float] | None:
        """Return numbers in the proportion of the best samples, which must rise from model to model."""
        ratios = [math.sqrt(gap / self.costs[place]) for gap, place in zip(self.gaps(chosen), chosen, strict=True)]
        return ratios if all(a < b for a, b in itertools.pairwise([0.0, *ratios])) else None

    def _counts(self, chosen: Sequence[int]) -> list[float] | None:
        """Return the optimal samples before rounding. A model below its minimum gets that, at the others' expense."""
        if (ratios := self._ratios(chosen)) is None:
            return None
        costs, left, counts = [self.costs[place] for place in chosen], self.budget, list[float]()
        for k, ratio in enumerate(ratios):
            share = left * ratio / sum(cost * r for cost, r in zip(costs[k:], ratios[k:], strict=True))
            counts.append(max(share, math.floor(counts[-1] * (1 + 1e-12)) + 2 if counts else self.fewest))
            left -= counts[-1] * costs[k]
        return counts if left >= -1e-12 * self.budget else None

    def _dominating(self, place: int, among: Sequence[int]) -> int | None:
        """Return a model that is at least as correlated and no more expensive."""
        good = (other for other in among if self.squares[other] >= self.squares[place])
        return next((other for other in good if self.costs[other] <= self.costs[place]), None)

    def _best(self, others: list[int]) -> tuple[int, ...]:
        useful = [p for k, p in enumerate(others) if self.squares[p] and self._dominating(p, [0, *others[:k]]) is None]
        if len(useful) > MOST_CANDIDATES:
            raise InputError(f"{len(useful)} cheap models compete, and at most {MOST_CANDIDATES} can. Give fewer.")
        subsets = ((0, *rest) for size in range(len(useful) + 1) for rest in itertools.combinations(useful, size))
        variances = {subset: self.variance(subset, counts) for subset in subsets if (counts := self._counts(subset))}
        return min(variances, key=variances.__getitem__)

    def _reason(self, place: int, chosen: tuple[int, ...]) -> str:
        if not self.squares[place]:
            return f"it is not correlated with {self.names[0]}"
        if (better := self._dominating(place, chosen)) is not None:
            return f"it is no cheaper than {self.names[better]}" + ", and no better correlated" * bool(better)
        wider = sorted((*chosen, place), key=lambda other: -self.squares[other])
        if self._ratios(wider) is None:
            return "beside the models that are kept, its correlation does not repay its cost"
        if (counts := self._counts(wider)) is None:
            return "the budget is too small for it"
        ratio = self.variance(wider, counts) / self.variance(chosen, self._counts(chosen) or ())
        return f"its correlation does not repay its cost, and would raise the variance by {100 * (ratio - 1):.2g}%"
