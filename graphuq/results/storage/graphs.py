"""A cheap model's graph as plain data, and back.

Code is generated from a graph that is read, so every field is checked first: only operations of the op table, numbers,
single words and the names of SciPy's functions get through. The user's source lines are not kept.
"""

import re
from typing import Any

import numpy as np

from graphuq.compiler import ExecutionOptions
from graphuq.compiler.snapshot import ModelData, Snapshot
from graphuq.frontend.program import Output
from graphuq.ir.graph import FrozenArray, Graph, Loop, Node
from graphuq.ir.ops.banded import Band
from graphuq.ir.ops.per_point import Pattern
from graphuq.ir.ops.special import Method, Special
from graphuq.ir.verifier import problems
from graphuq.probability.space import Space
from graphuq.results.storage.inputs import Data

RECORDS = {"special": Special, "distribution": Method, "sparse_solve": Pattern, "band_factor": Band, "band_solve": Band}


def model_data(snapshot: Snapshot) -> Data | None:
    """Return None for a graph that could not be read back. The saved result then takes its tails from its surrogate."""
    data = _graph_data(snapshot.data.graph)
    try:
        _graph_from(data)
    except (TypeError, ValueError):
        return None
    return vars(snapshot.data) | {"graph": data}


def model_from(data: Data, space: Space, outputs: list[Output]) -> Snapshot:
    graph, variables = _graph_from(data["graph"]), tuple(data["variables"])
    parameters, guards = tuple(map(float, data["parameters"])), tuple(map(bool, data["guards"]))
    if found := problems(graph):
        raise ValueError(f"in its graph, {found[0]}")
    returned = [(graph.nodes[node].shape, graph.nodes[node].boolean) for node in graph.outputs]
    if (
        returned != [(output.shape, False) for output in outputs] + [((), True)] * len(guards)
        or any(node.shape or node.boolean or node.parameter >= len(variables + parameters) for node in graph.inputs)
        or not all(name in space.position or name in space.fixed for name in variables)
    ):
        raise ValueError("its graph does not fit its inputs and outputs")
    return Snapshot(ModelData(graph, variables, parameters, guards, ExecutionOptions(data["backend"]).backend))


def _graph_data(graph: Graph) -> Data:
    nodes = [[n.op, list(n.operands), _plain(n.parameter), list(n.shape), bool(n.boolean)] for n in graph.nodes]
    return {"nodes": nodes, "outputs": list(graph.outputs)}


def _plain(parameter: Any) -> Any:
    if isinstance(parameter, FrozenArray):
        return parameter.values[()]  # a scalar stays in the document
    if isinstance(parameter, Loop):
        layout = {name: getattr(parameter, name) for name in ("carries", "streams", "steps", "typical")}
        return {"body": _graph_data(parameter.body)} | layout
    return list(map(_plain, parameter)) if isinstance(parameter, tuple) else parameter


def _graph_from(data: Data) -> Graph:
    nodes = [
        Node(op, _counts(operands), _parameter_from(op, parameter, boolean), _counts(shape), boolean is True, None)
        for op, operands, parameter, shape, boolean in data["nodes"]
    ]
    return Graph(tuple(nodes), _counts(data["outputs"]))


def _parameter_from(op: str, data: Any, boolean: bool) -> Any:
    if op in ("external", "root", "ode"):
        raise ValueError(f"its graph has the operation {op}")
    if op == "constant":
        return FrozenArray(np.asarray(data, bool if boolean is True else float))
    if op == "gather":
        return _field(np.asarray(data))
    if op in ("scan", "while"):
        *counts, typical = _counts([data["carries"], data["streams"], data["steps"], data.get("typical") or 0])
        return Loop(_graph_from(data["body"]), *counts, typical=typical or None)
    if op in ("input", "result"):
        return _counts([data])[0]
    # The verifier gives the parameter to its operation's shape rule.
    parameter = RECORDS[op](*map(_field, data)) if op in RECORDS else _field(data)
    if isinstance(parameter, Special | Method) and not parameter.exists():
        raise ValueError(f"its graph calls {parameter.label}, which this SciPy does not have")
    return parameter


def _field(data: Any) -> Any:
    if isinstance(data, np.ndarray):
        return FrozenArray(data.astype(np.int64, casting="safe"))
    if isinstance(data, list):
        return tuple(map(_field, data))
    is_word = isinstance(data, str) and re.fullmatch(r"([A-Za-z][A-Za-z0-9_]*)?", data)
    return data if data is None or isinstance(data, bool) or is_word else _counts([data])[0]


def _counts(data: Any) -> tuple[int, ...]:
    if not all(type(count) is int and count >= 0 for count in data):
        raise ValueError(f"its graph has {data!r} in the place of whole numbers")
    return tuple(data)
