"""Products of rules: a Gauss rule for each single input, and a designed rule for each larger group."""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import chain
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from graphuq.errors import InputError
from graphuq.limits import enforce, format_count
from graphuq.probability.distribution import Distribution
from graphuq.probability.germ import Floats
from graphuq.probability.space import Space, suggestion
from graphuq.quadrature.design import designed
from graphuq.quadrature.gauss import gauss
from graphuq.quadrature.own_values import on_own_values
from graphuq.quadrature.rule_plot import draw_points
from graphuq.spelling import spelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Groups = tuple[tuple[int, ...], ...]
Level = int | Mapping[str, int]
Structure = str | Sequence[Sequence[str]]


@dataclass(frozen=True, eq=False)
class Axis:
    """The rule for one group of variables. `germs` and `values` have a row per variable and a column per node."""

    distributions: tuple[Distribution, ...]
    level: int
    germs: Floats
    values: Floats
    weights: Floats

    @property
    def size(self) -> int:
        return len(self.weights)


def axis_rule(distributions: tuple[Distribution, ...], level: int, own_values: bool = False) -> Axis:
    """With `own_values`, the nodes of a single discrete input are among its values."""
    if own_values and (distributions[0].germ.atoms or math.inf) > 2 * level:
        values, weights = on_own_values(distributions[0], level)
        return Axis(distributions, level, distributions[0].to_germ(values)[None], values[None], weights)
    level = max(level, distributions[0].germ.atoms or 0) if own_values else level
    if len(distributions) == 1:
        gauss(distributions[0].germ, level)  # the limit on the level holds for a cached rule too
    return _axis_rule(distributions, level)


@lru_cache(maxsize=4096)
def _axis_rule(distributions: tuple[Distribution, ...], level: int) -> Axis:
    germs = [distribution.germ for distribution in distributions]
    nodes, weights = gauss(germs[0], level) if len(germs) == 1 else designed(germs, level)
    rows = np.ascontiguousarray(nodes.reshape(len(weights), len(germs)).T)
    values = np.array([distribution.from_germ(row) for distribution, row in zip(distributions, rows, strict=True)])
    rows.flags.writeable = values.flags.writeable = False
    return Axis(distributions, level, rows, values, weights)


class Rule:
    """A quadrature rule with one axis per group of inputs. Flat forms run over the grid in C order."""

    def __init__(self, space: Space, groups: Groups, levels: Sequence[int], own_values: Container[int] = ()) -> None:
        self._names, self._groups = space.names, groups
        self._axes = []
        for group, level in zip(groups, levels, strict=True):
            try:
                laws = tuple(space.independent[position] for position in group)
                self._axes.append(axis_rule(laws, level, group[0] in own_values))
            except InputError as error:
                raise InputError(f"For {', '.join(space.names[position] for position in group)}: {error}") from error

    @property
    def structure(self) -> list[list[str]]:
        return [[self._names[position] for position in group] for group in self._groups]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes of each group."""
        return tuple(axis.size for axis in self._axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def nodes(self) -> dict[str, Floats]:
        self._check_flat(len(self._names))
        columns, before = {}, 1
        for group, axis in zip(self._groups, self._axes, strict=True):
            for position, row in zip(group, axis.values, strict=True):
                columns[position] = np.tile(np.repeat(row, self.size // (before * axis.size)), before)
            before *= axis.size
        return {name: columns[position] for position, name in enumerate(self._names)}

    @cached_property
    def weights(self) -> Floats:
        self._check_flat(1)
        return reduce(lambda flat, axis: np.outer(flat, axis.weights).ravel(), self._axes, np.ones(1))

    def _check_flat(self, columns: int) -> None:
        need = f"Listing the rule's {format_count(self.size)} points takes {{}} bytes"
        enforce("memory", 8 * columns * self.size, need, "Use nipc, which does not list them")

    def plot(self, x: str | None = None, y: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the points in the inputs `x` and `y`, by default the first two, with areas that show their weights.

        Points that differ only in other inputs are drawn as one. A single input is drawn against its weights.
        """
        names = [name for name in (x, y) if name is not None] or self._names[:2]
        if not names:
            raise InputError("The rule has no uncertain input, so there is nothing to draw.")
        for name in names:
            if not isinstance(name, str) or name not in self._names:
                raise InputError(f"The rule has no input {name!r}. {suggestion(name, chain(*self.structure))}")
        names = list(dict.fromkeys(names))
        return draw_points(*self._marginal(names), names, f"A rule of {format_count(self.size)} points", ax)

    def _marginal(self, names: list[str]) -> tuple[Floats, Floats]:
        """Return the distinct points in these inputs, and their summed weights.

        Only the groups that hold these inputs are read, so the whole rule may be far too large to list.
        """
        places = {name: (axis, row) for axis, group in enumerate(self.structure) for row, name in enumerate(group)}
        axes = {axis: self._axes[axis] for axis in sorted({places[name][0] for name in names})}
        nodes = dict(zip(axes, np.indices([axes[axis].size for axis in axes]).reshape(len(axes), -1), strict=True))
        columns = [axes[axis].values[row][nodes[axis]] for axis, row in (places[name] for name in names)]
        points, which = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        weights = np.prod([axes[axis].weights[nodes[axis]] for axis in axes], axis=0)
        return points, np.bincount(which.ravel(), weights).astype(float)

    def __repr__(self) -> str:
        groups = " × ".join(f"{n} ({', '.join(names)})" for n, names in zip(self.shape, self.structure, strict=True))
        return spelled(f"Rule({format_count(self.size)} points: {groups})")


def parts_of(rule: Rule) -> tuple[Groups, list[Axis]]:
    return rule._groups, rule._axes


def rule(inputs: Mapping[str, Any], level: Level, structure: Structure = "full") -> Rule:
    """Return a quadrature rule.

    inputs     Distributions by name, such as a model's `inputs`. Fixed values are ignored.
    level      Level k is exact for total degree 2k - 1. A dict gives one per input, and a group takes its highest.
    structure  "full" (the Gauss grid), "designed" (one rule for all inputs) or a list of groups of names.
    """
    space = Space(inputs)
    groups = groups_of(space, structure)
    return Rule(space, groups, group_levels(groups, variable_levels(space, level)))


def group_levels(groups: Groups, levels: Sequence[int]) -> list[int]:
    return [max(levels[position] for position in group) for group in groups]


def variable_levels(space: Space, level: Level) -> list[int]:
    for value in level.values() if isinstance(level, Mapping) else [level]:
        if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
            hint = " Give a tolerance as rtol=." * (isinstance(value, float) and 0 < value < 1)
            raise InputError(f"A level is a whole number from 1 up, or a dict of them by input, not {value!r}.{hint}")
    if not isinstance(level, Mapping):
        return [int(level)] * len(space.names)
    whole_vectors_first = sorted(level, key=lambda name: name not in space.vectors)
    levels = {position: int(level[name]) for name in whole_vectors_first for position in space.positions(name)}
    if missing := [name for position, name in enumerate(space.names) if position not in levels]:
        raise InputError(f"No level is given for {', '.join(missing)}. Give one for each uncertain input.")
    return [levels[position] for position in range(len(space.names))]


def groups_of(space: Space, structure: Structure, others: str = "") -> Groups:
    """`others` lists further names of structures that the caller accepts, for the error message."""
    positions = range(len(space.names))
    if structure == "full":
        return tuple((position,) for position in positions)
    if structure == "designed":
        return (tuple(positions),) if positions else ()
    if not isinstance(structure, list | tuple) or not all(isinstance(g, list | tuple) and g for g in structure):
        raise InputError(
            f"The structure is {others}'full', 'designed' or a list of lists of names, such as "
            f"[['a', 'b'], ['c']]; not {structure!r}."
        )
    groups = tuple(tuple(position for name in group for position in space.positions(name)) for group in structure)
    listed = [position for group in groups for position in group]
    for position, name in enumerate(space.names):
        if (count := listed.count(position)) != 1:
            raise InputError(
                f"The structure has {name!r} {count} times. Put each uncertain input in exactly one group."
            )
    return groups
