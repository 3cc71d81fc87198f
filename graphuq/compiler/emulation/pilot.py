"""A fixed sample of a model's inputs, and the values there of graphs that call no solver."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from graphuq.backends.arena import Arena
from graphuq.compiler.evaluation import Evaluation, scattered
from graphuq.compiler.programs import lowered
from graphuq.compiler.session import ExecutionOptions, Session
from graphuq.frontend.program import Output, Program
from graphuq.ir.graph import Array, Graph
from graphuq.probability.numerical.atoms import AtomicGerm
from graphuq.probability.space import Space
from graphuq.quadrature.coordinates import FEW_VALUES

POINTS, FEWEST_POINTS, MOST_VALUES = 4096, 256, 2**21
WORK_PER_VALUE = 1e3  # additions; 8,192 points of 2¹⁹ take about a second
WIDENING, WIDEST_SCORE = 1.8, 6.5  # 4,096 points then reach a probability of 1e-10


class Pilot(NamedTuple):
    """Its first half follows the inputs' distribution, and its second reaches further into the tails."""

    columns: list[Array]
    weights: Array  # with which all the points together follow the distribution

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def is_core(self) -> Array:
        return np.arange(self.size) < self.size // 2


def pilot_of(space: Space, width: int = 1, work: float = 0.0) -> Pilot:
    """The sample is smaller if each point has a great `width` of values, or takes much `work`."""
    from scipy.special import expit, ndtr, ndtri
    from scipy.stats import qmc

    power = (
        max(
            min(MOST_VALUES // max(width, len(space.names), int(work / WORK_PER_VALUE), 1), POINTS), FEWEST_POINTS
        ).bit_length()
        - 1
    )
    sequence = qmc.Sobol(min(max(len(space.names), 1), qmc.Sobol.MAXDIM), bits=30, rng=0)
    scores = ndtri(sequence.random_base2(power + 1) + 2.0**-31)
    rest = np.random.default_rng(0).standard_normal((len(scores), max(len(space.names) - scores.shape[1], 0)))
    scores = np.hstack([scores, rest])
    scores[2**power :] = np.clip(WIDENING * scores[2**power :], -WIDEST_SCORE, WIDEST_SCORE)
    odds = np.log(WIDENING) - scores**2 * (1 - WIDENING**-2) / 2  # log(p / q), with q the second half's density
    columns = [np.array(law.from_normal(z), float) for law, z in zip(space.independent, scores.T, strict=False)]
    for place, law in enumerate(space.independent):
        if law._discrete and isinstance(law.germ, AtomicGerm) and (count := law.germ.atoms) <= FEW_VALUES:
            # The second half takes each value equally often, since a rare one need not lie in a tail.
            chosen = (count * ndtr(scores[2**power :, place] / WIDENING)).astype(int)
            columns[place][2**power :] = law.from_germ(law.germ.nodes)[chosen]
            odds[:, place] = np.log(count * law.pdf(columns[place]))
    weights = expit(odds.sum(axis=1))  # p / (p + q)
    return Pilot(space.from_independent(columns), weights / weights.sum())


def program_from(graph: Graph, variables: int, parameters: int) -> Program:
    """Return a program with no statuses, so that a failed point raises no error."""
    outputs = tuple(Output(None, graph.nodes[node].shape) for node in graph.outputs)
    names = tuple(f"x{place}" for place in range(variables + parameters))
    return lowered(Program(graph, names[:variables], names[variables:], outputs, ()))


def values_at(
    program: Program,
    space: Space,
    parameters: Sequence[float],
    columns: Sequence[Array],
    count: int,
    backend: str = "numpy",
) -> list[Array]:
    """Return each output by point and component. The arguments of a stored run must come from NumPy."""
    if not program.outputs:
        return []
    session = Session(ExecutionOptions(backend), space, False, Arena())
    values = Evaluation(session, program, parameters, *scattered(columns, count)).values()
    pairs = zip(values, program.outputs, strict=True)
    return [np.broadcast_to(array.reshape(-1, o.size).astype(float), (count, o.size)) for array, o in pairs]
