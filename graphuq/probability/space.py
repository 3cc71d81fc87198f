"""A model's inputs: the uncertain ones as a flat list of variables, and the fixed ones."""

import difflib
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from graphuq.errors import InputError
from graphuq.probability.convert import as_distribution, is_distribution
from graphuq.probability.distribution import Distribution
from graphuq.probability.families.normal import Normal
from graphuq.probability.fidelity import Fidelity
from graphuq.probability.germ import Floats

Correlation = Mapping[tuple[str, str], float]


def suggestion(name: Any, known: Iterable[str]) -> str:
    names = list(known)
    if close := difflib.get_close_matches(str(name), names, 1):
        return f"Did you mean {close[0]!r}?"
    return f"There are: {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}." if names else "There are none."


class Space:
    """The components of a vector input `xi` are the variables `xi[0]`, `xi[1]` and so on.

    Methods work in `independent` variables. These are the variables themselves, except that each cluster of
    correlated ones is replaced by as many independent standard normals, under the same names.
    """

    def __init__(self, inputs: Mapping[str, Any], correlation: Correlation | None = None) -> None:
        if not isinstance(inputs, Mapping):
            raise InputError(f"The inputs must be a dict from names to distributions, not {type(inputs).__name__}.")
        self.variables: dict[str, Distribution] = {}
        self.vectors: dict[str, list[str]] = {}
        self.fixed: dict[str, Any] = {}
        self.fidelities: dict[str, tuple[Any, ...]] = {}  # these are also fixed, at their finest
        # Fixed inputs that the graph must take as inputs, with their shapes. An array is in `fixed` by element.
        self.varied: dict[str, tuple[int, ...]] = {}
        for name, value in inputs.items():
            self._add(name, value)
        self.names = list(self.variables)
        self.position = {name: position for position, name in enumerate(self.names)}
        self.clusters = self._clusters(correlation) if correlation is not None else []
        self.correlation = dict(correlation or {})
        self.independent = list(self.variables.values())
        for members, _ in self.clusters:
            for position in members:
                self.independent[position] = Normal(0, 1)

    def _add(self, name: str, value: Any) -> None:
        if not isinstance(name, str):
            raise InputError(f"An input's name must be a string, not {name!r}.")
        if isinstance(value, Fidelity):
            self.fidelities[name], self.fixed[name] = value.values, value.values[-1]
            return
        listed = isinstance(value, list | tuple) and any(is_distribution(item) for item in value)
        if not listed and not is_distribution(value):
            self.fixed[name] = value
            return
        try:
            converted: Any = [as_distribution(item) for item in value] if listed else as_distribution(value)
        except InputError as error:
            raise InputError(f"The input {name!r}: {error}") from error
        named = {name: converted}
        if isinstance(converted, list):
            if any(isinstance(item, list) for item in converted):
                raise InputError(f"The input {name!r} is nested. Give a flat list, and reshape it in the model.")
            named = {f"{name}[{i}]": item for i, item in enumerate(converted)}
            self.vectors[name] = list(named)
        if clash := [key for key in named if key in self.variables]:
            raise InputError(f"Two inputs are both called {clash.pop()!r}. Rename one.")
        self.variables.update(named)

    def positions(self, name: Any) -> list[int]:
        """Return the variables that a name stands for: one, or all the components of a vector."""
        if isinstance(name, str) and (name in self.position or name in self.vectors):
            return [self.position[component] for component in self.vectors.get(name, [name])]
        if isinstance(name, str) and name in self.fixed:
            raise InputError(f"{name!r} is a fixed parameter, not an uncertain input. Change it with with_inputs.")
        raise InputError(f"There is no uncertain input {name!r}. {suggestion(name, [*self.vectors, *self.names])}")

    def _clusters(self, correlation: Correlation) -> list[tuple[list[int], Floats]]:
        """Return each connected set of correlated variables, with the Cholesky factor of its matrix."""
        example = "Give it as {('a', 'b'): 0.6}."
        if not isinstance(correlation, Mapping):
            raise InputError(f"The correlation must be a dict. {example}")
        if not correlation:
            return []
        entries: dict[tuple[int, int], float] = {}
        cluster = [{position} for position in range(len(self.names))]
        for pair, value in correlation.items():
            members = [p for name in pair for p in self.positions(name)] if isinstance(pair, tuple) else []
            if len(members) != 2 or members[0] == members[1]:
                raise InputError(f"A correlation is between two different scalar inputs, not {pair!r}. {example}")
            if not isinstance(value, Real) or not -1 < float(value) < 1:
                raise InputError(
                    f"The correlation of {pair!r} must lie strictly between -1 and 1, not {value!r}. "
                    "If one input determines the other, compute it in the model."
                )
            i, j = members
            if entries.get((i, j), 0) not in (0, value):
                raise InputError(f"The correlation of {pair!r} is given twice, with different values.")
            entries[i, j] = entries[j, i] = float(value)
            if value and cluster[i] is not cluster[j]:
                smaller, larger = sorted((cluster[i], cluster[j]), key=len)
                larger |= smaller
                for member in smaller:
                    cluster[member] = larger
        ordered = sorted(sorted(members) for members in {id(m): m for m in cluster if len(m) > 1}.values())
        matrices = (np.array([[entries.get((i, j), float(i == j)) for j in m] for i in m]) for m in ordered)
        return [(members, self._factor(members, matrix)) for members, matrix in zip(ordered, matrices, strict=True)]

    def _factor(self, members: list[int], matrix: Floats) -> Floats:
        names = [self.names[position] for position in members]
        for name in names:
            if self.variables[name].germ.discrete:
                raise InputError(
                    f"The discrete input {name!r} cannot be correlated. Correlate a continuous input, "
                    "and derive the discrete value from it in the model."
                )
        try:
            return np.linalg.cholesky(matrix).astype(float)
        except np.linalg.LinAlgError:
            raise InputError(
                f"The correlations among {', '.join(names)} contradict each other: their matrix has the eigenvalue "
                f"{np.linalg.eigvalsh(matrix)[0]:.3g}, and all must be positive. Pairs that are not listed count as 0."
            ) from None

    @property
    def units(self) -> dict[str, list[int]]:
        """The variables that each Sobol index covers, by name: a single input, or a cluster of correlated ones."""
        cluster_of = {position: members for members, _ in self.clusters for position in members}
        sets = [cluster_of.get(position, [position]) for position in range(len(self.names))]
        return {", ".join(self.names[position] for position in members): members for members in sets}

    def columns(self, given: Mapping[str, Any]) -> tuple[list[Floats], tuple[int, ...]]:
        """Return a flat array for each variable, and the shape that the given values broadcast to."""
        columns: dict[int, Floats] = {}
        for name, value in given.items():
            positions = self.positions(name)
            try:
                array = np.asarray(value)
                if array.dtype.kind in "cUS" or value is None:
                    raise TypeError
                array = array.astype(float, copy=False)
            except (TypeError, ValueError):
                raise InputError(f"The values of {name!r} must be real numbers.") from None
            if name in self.vectors and array.shape[-1:] != (len(positions),):
                raise InputError(f"The last axis of {name!r} must have its {len(positions)} components: {array.shape}.")
            if any(position in columns for position in positions):
                raise InputError(f"{name!r} is given twice, as a vector and by component.")
            columns.update(zip(positions, np.moveaxis(array, -1, 0) if name in self.vectors else [array], strict=True))
        if missing := [name for position, name in enumerate(self.names) if position not in columns]:
            raise InputError(f"Values are missing for {', '.join(missing)}. Pass each uncertain input by keyword.")
        try:
            shape = np.broadcast_shapes(*{column.shape for column in columns.values()})
        except ValueError:
            shapes = ", ".join(f"{self.names[position]} {column.shape}" for position, column in columns.items())
            raise InputError(f"The inputs' shapes do not broadcast: {shapes}. Give columns of one length.") from None
        return [np.broadcast_to(columns[position], shape).ravel() for position in range(len(self.names))], shape

    def from_independent(self, values: list[Any]) -> list[Any]:
        """Apply the Gaussian copula."""
        result = list(values)
        for position, normal in self.correlated_normals(values).items():
            result[position] = self.variables[self.names[position]].from_normal(normal)
        return result

    def correlated_normals(self, values: list[Any] | dict[int, Any]) -> dict[int, Any]:
        """Mix each cluster's independent normals. Zeros are skipped, so a traced value gains no false dependency."""
        mixed = {}
        for members, factor in self.clusters:
            for position, row in zip(members, factor.tolist(), strict=True):
                first, *rest = [weight * values[member] for weight, member in zip(row, members, strict=True) if weight]
                mixed[position] = sum(rest, first)
        return mixed

    def to_independent(self, columns: list[Floats]) -> list[Floats]:
        result = list(columns)
        for members, factor in self.clusters:
            normals = [self.variables[self.names[position]].to_normal(columns[position]) for position in members]
            for position, column in zip(members, np.linalg.inv(factor) @ np.array(normals), strict=True):
                result[position] = column
        return result
