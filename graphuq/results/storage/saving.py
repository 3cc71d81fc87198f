"""A Result as plain data, and back."""

from contextlib import suppress
from typing import Any

import numpy as np

from graphuq.compiler import Cost
from graphuq.diagnostics import Code, Diagnostic, Topic
from graphuq.errors import LimitError, NotComputedError
from graphuq.files import FilePath
from graphuq.frontend.program import Output
from graphuq.probability.space import Space
from graphuq.quadrature.basis import Basis
from graphuq.results.coefficients import Coefficients, Tensor, Terms, Trains
from graphuq.results.diagnostics import ErrorKind
from graphuq.results.expansion import Expansion
from graphuq.results.fields import AnyResult, ResultFields
from graphuq.results.statistics import (
    AnyStatistics,
    Estimated,
    SampledStatistics,
    ShapeMoments,
    Statistics,
    has_moments,
)
from graphuq.results.storage.archive import write_archive
from graphuq.results.storage.graphs import model_data, model_from
from graphuq.results.storage.inputs import Data, space_data, space_from
from graphuq.results.tails import Sample


def save(result: ResultFields, path: FilePath) -> None:
    """Write the whole result, surrogate included, to the .npz file `path`, which `graphuq.load` opens."""
    write_archive(path, data_of(result))


def data_of(result: ResultFields) -> Data:
    terms = [1] * len(result._space.names)
    with suppress(NotComputedError):
        for basis in (basis for expansion in result._expansions for basis in expansion.bases):
            for variable, degree in zip(basis.variables, basis.degrees.max(axis=0).tolist(), strict=True):
                terms[variable] = max(terms[variable], degree + 1)
    for members, _ in result._space.clusters:  # these are expanded in normal variables
        for variable in members:
            terms[variable] = 1
    outputs = zip(result._outputs, result._statistics, strict=True)
    return {
        "model": result._name,
        "method": result.method,
        "versions": result.versions,
        "settings": result.settings,
        "headline": list(result._headline),
        "diagnostics": [vars(diagnostic) for diagnostic in result._diagnostics],
        "error_kind": result._error_kind,
        "from_table": result._from_table,
        "cost": vars(result.cost),
        "details": result._details,
        "inputs": space_data(result._space, terms),
        "cheap_model": result._model and model_data(result._model),
        "outputs": [{"name": o.name, "shape": list(o.shape)} | _statistics_data(found) for o, found in outputs],
    }


def result_from(kind: type[AnyResult], data: Data) -> AnyResult:
    space, cost = space_from(data["inputs"]), Cost(**data["cost"])
    outputs = [Output(entry["name"], tuple(entry["shape"])) for entry in data["outputs"]]
    statistics = [_statistics_from(entry, space) for entry in data["outputs"]]
    pairs = zip(outputs, statistics, strict=True)
    if not outputs or any(has_moments(found) and found.mean.shape != (o.size,) for o, found in pairs):
        raise ValueError("its statistics do not fit its outputs")
    diagnostics = [
        Diagnostic(Code(entry["code"]), entry["message"], entry["topic"] and Topic(entry["topic"]), entry["output"])
        for entry in data["diagnostics"]
    ]
    parts = space, outputs, statistics, data["settings"], cost, diagnostics, data["headline"], data["details"]
    error_kind, from_table = ErrorKind(data["error_kind"]), data["from_table"]
    model = model_from(data["cheap_model"], space, outputs) if data.get("cheap_model") else None
    result = kind(data["model"], data["method"], *parts, error_kind=error_kind, from_table=from_table, model=model)
    result.versions = data["versions"]
    return result


def _statistics_data(statistics: AnyStatistics) -> Data:
    if isinstance(statistics, SampledStatistics):
        kept = statistics.sample
        sample = kept and {name: getattr(kept, name) for name in ("values", "starts", "weights", "misfit", "failed")}
        estimates = {name: vars(estimated) for name, estimated in statistics.estimates.items()}
        return {"estimates": estimates, "shape_moments": statistics.shape, "sample": sample}
    return {
        "expansion": _expansion_data(statistics.expansion),
        "errors": statistics.errors,
        "misfit": statistics.misfit,
        "index_errors": statistics.index_errors,
        "shape_moments": _computed(statistics.shape_moments),
        "earlier_shape_moments": _computed(statistics.earlier_shape_moments),
    }


def _statistics_from(data: Data, space: Space) -> AnyStatistics:
    if "expansion" not in data:
        estimates = {name: Estimated(**fields) for name, fields in data["estimates"].items()}
        sample = data["sample"] and Sample(**data["sample"])
        return SampledStatistics(estimates, data["shape_moments"], sample)
    now, earlier = (_remembered(data[name]) for name in ("shape_moments", "earlier_shape_moments"))
    added = data.get("misfit"), data.get("index_errors", False)  # in version 2
    return Statistics(_expansion_from(data["expansion"], space), now, data["errors"], earlier, *added)


def _computed(moments: ShapeMoments | None) -> Any:
    """Return the values, or why there are none."""
    try:
        return moments and np.array(moments())
    except (NotComputedError, LimitError) as error:
        return str(error)


def _remembered(saved: Any) -> ShapeMoments | None:
    def refuse() -> Any:
        raise NotComputedError(saved)

    return None if saved is None else refuse if isinstance(saved, str) else lambda: tuple(saved)


def _expansion_data(expansion: Expansion) -> Data:
    held = expansion.coefficients
    if isinstance(held, Trains):
        coefficients: Data = {"trains": held.cores}
    elif isinstance(held, Terms):
        coefficients = {"rows": held.rows, "values": held.values}
    else:
        coefficients = {"tensor": held.values}
    bases = [{"variables": list(b.variables), "degrees": b.degrees, "size": b.size} for b in expansion.bases]
    return {"mean": expansion.mean, "scale": expansion.scale, "energy": expansion.energy, "bases": bases} | coefficients


def _expansion_from(data: Data, space: Space) -> Expansion:
    bases = [
        Basis(tuple(b["variables"]), tuple(space.independent[v].germ for v in b["variables"]), b["degrees"], b["size"])
        for b in data["bases"]
    ]
    held: Coefficients
    if "trains" in data:
        held = Trains(data["trains"])
    else:
        held = Tensor(data["tensor"]) if "tensor" in data else Terms(data["rows"], data["values"])
    return Expansion(bases, held, data["mean"], data["scale"], data["energy"])
