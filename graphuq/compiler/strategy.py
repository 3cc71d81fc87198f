"""Decides how to integrate a program: how to group its inputs, and which outputs to factorise."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from graphuq import progress
from graphuq.backends.grid import SMALLER
from graphuq.compiler.programs import calls_of, cost_by_dependency, output_masks, work_of
from graphuq.errors import InputError, LimitError
from graphuq.frontend.program import Output, Program
from graphuq.ir.graph import Node, Rolled, bits
from graphuq.ir.rewrite import rewrite
from graphuq.ir.rolling import unrolled, unrolled_size
from graphuq.limits import enforce, limit
from graphuq.passes.cost import CostByDependency, grid_points
from graphuq.passes.factorise import FEW, Factorisation, Form, factorise
from graphuq.passes.plan import Groups
from graphuq.passes.squares import with_squares_expanded
from graphuq.passes.structure import ANY_DESIGN, Chooser, Planning, by_sparsity
from graphuq.probability.space import Space
from graphuq.quadrature.rule import Structure, groups_of

FOLD_WORK = 40  # additions to fold one value of the grid into the statistics
TERM_WORK = 4e4  # to handle one term of a factorised output, mostly Python's overhead
CORE_WORK = 1e6  # and one input of it
UNROLL_WORK = 2e5  # to unroll one node of a loop, look for its terms and print it: 50 µs
OTHER_METHODS = "Use sparse_grid or monte_carlo, which need no tensor grid, or study, which chooses a method"


class Strategy(NamedTuple):
    groups: Groups
    factorised: tuple[int, ...]  # outputs
    work: float  # estimated, in additions, with the design of any missing rule
    sizes: tuple[int, ...]  # the nodes of each group's rule; estimated, if it must be designed
    design_seconds: float


@dataclass(frozen=True, eq=False)
class FactorProgram:
    """A program whose outputs are those that are not factorised, and then the factors of the others."""

    program: Program
    plain: dict[int, int]  # output -> its place among this program's
    factors: dict[int, int]  # node of the factorisation -> its place


def _hides_terms(program: Program) -> bool:
    """Tell whether a Python loop was rolled that has too many inputs to be one factor."""
    costs = cost_by_dependency(program)
    pairs = zip(costs.graph.nodes, costs.masks, strict=True)
    return any(isinstance(node.parameter, Rolled) and mask.bit_count() > FEW for node, mask in pairs)


def _for_terms(program: Program) -> CostByDependency:
    """Return the graph in which terms are looked for."""

    def find() -> Program:
        return replace(program, graph=unrolled(program.graph), derived={})

    return cost_by_dependency(program.remember("unrolled", find) if _hides_terms(program) else program)


def factorisation_of(program: Program, output: int) -> Factorisation | None:
    def find() -> Factorisation | None:
        costs = _for_terms(program)
        found = factorise(costs.graph, costs.masks, costs.graph.outputs[output])
        # Fewer terms could change the choice of structure, and with it the points that a store holds.
        return with_squares_expanded(found) if found and not calls_of(program) else found

    return program.remember(("terms", output), find)


def obstacle(program: Program, output: int) -> tuple[str, Node | None] | None:
    """Say why an output does not factorise, if it does not, with the operation at fault."""
    variables = output_masks(program)[output].bit_count()
    if variables <= FEW:
        return f"it depends on only {variables} inputs", None
    if (found := factorisation_of(program, output)) is None:
        return "it has too many terms", None
    if found.widest.width == variables and (blocker := found.widest.blocker):
        return f"{blocker.label} mixes all {variables} of its inputs", blocker
    return None


def factor_program(program: Program, factorised: tuple[int, ...]) -> FactorProgram:
    def make() -> FactorProgram:
        graph, count = _for_terms(program).graph, len(program.outputs)
        plain = [output for output in range(count) if output not in factorised]
        factors = sorted({node for output in factorised for node in _factorisation(program, output).factors})
        values = [graph.outputs[output] for output in plain] + factors
        rewritten = rewrite(graph, outputs=(*values, *graph.outputs[count:]))
        described = tuple(Output(str(node), graph.nodes[node].shape) for node in values)
        changed = replace(program, graph=rewritten, outputs=described, derived={})
        places = {node: len(plain) + place for place, node in enumerate(factors)}
        return FactorProgram(changed, {output: place for place, output in enumerate(plain)}, places)

    if not factorised:
        return FactorProgram(program, {output: output for output in range(len(program.outputs))}, {})
    return program.remember(("factors", factorised), make)


def _factorisation(program: Program, output: int) -> Factorisation:
    found = factorisation_of(program, output)
    if found is None:
        raise LookupError(f"output {output} has no factorisation")
    return found


def _contraction_work(found: Factorisation) -> float:
    cores = sum(found.terms[root].mask.bit_count() for root in found.roots)
    products = [term for term in found.terms.values() if term.form is Form.MIXED and term.op != "add"]
    return TERM_WORK * len(found.terms) + CORE_WORK * (cores + sum(term.mask.bit_count() for term in products))


def chooser_for(
    program: Program,
    space: Space,
    levels: Sequence[int],
    factorised: tuple[int, ...] = (),
    planning: Planning = ANY_DESIGN,
) -> Chooser:
    factored = factor_program(program, factorised).program
    costs = cost_by_dependency(factored)
    work = defaultdict(float, {mask: cost.work for mask, cost in costs.by_mask.items()})
    for output, mask in zip(factored.outputs, costs.output_masks, strict=False):
        work[mask] += FOLD_WORK * output.size
    work[0] += sum(_contraction_work(_factorisation(program, output)) for output in factorised)
    return Chooser(work, [distribution.germ for distribution in space.independent], levels, planning)


def choose(
    program: Program,
    space: Space,
    levels: Sequence[int],
    structure: Structure,
    factorize: bool | None,
    excluded: frozenset[int] = frozenset(),
    planning: Planning = ANY_DESIGN,
) -> Strategy:
    """Return the cheapest strategy that the arguments allow. The `excluded` outputs are not to be factorised."""
    if factorize not in (None, True, False):
        raise InputError(f"factorize is True, False, or None for whichever is cheaper; not {factorize!r}.")
    groups = None
    if structure == "sparsity":
        groups = by_sparsity(cost_by_dependency(program).sparsity_ratios())
    elif structure != "auto":
        groups = groups_of(space, structure, "'auto', 'sparsity', ")

    def with_outputs(factorised: tuple[int, ...]) -> Strategy:
        allowed = planning.search_seconds
        # Several rules may together take too long, though each is quick. Then only shorter searches are allowed.
        for seconds in [allowed] if allowed is None else [allowed, allowed / 4, 0.0]:
            chooser = chooser_for(program, space, levels, factorised, planning._replace(search_seconds=seconds))
            chosen = chooser.best() if groups is None else groups
            if (design := chooser.design_seconds(chosen)) <= (allowed or math.inf):
                break
        return Strategy(chosen, factorised, chooser.cost(chosen), tuple(chooser.group(g)[0] for g in chosen), design)

    @progress.task("Planning")
    def cheapest() -> Strategy:
        outputs = [
            output for output in range(len(program.outputs)) if output not in excluded and factorize is not False
        ]
        candidates = tuple(output for output in outputs if _worth_factorising(program, output, levels, bool(factorize)))
        if not candidates:
            return with_outputs(())
        factorised = with_outputs(candidates)
        if factorize or _least_plain_work(program, levels, candidates, groups is None) > factorised.work:
            return factorised
        return min(with_outputs(()), factorised, key=lambda strategy: strategy.work)

    germs = tuple(distribution.germ for distribution in space.independent)
    allowed = planning, limit("design_seconds"), limit("points")
    return program.remember(("strategy", germs, tuple(levels), groups, factorize, excluded, allowed), cheapest)


def check_grid_size(program: Program, strategy: Strategy, refusals: Mapping[int, str] | None) -> None:
    """Refuse a grid that is too large before any rule is designed, and say what kept it from being factorised.

    `refusals` has the outputs whose values turned out not to factorise, and why; None if none was to be factorised.
    """
    factored = factor_program(program, strategy.factorised)
    sizes = list(map(grid_points(strategy.groups, strategy.sizes), output_masks(factored.program)))
    try:
        enforce("points", max(sizes), "The grid has {} points to evaluate", f"{OTHER_METHODS}. {SMALLER}")
    except LimitError as error:
        if refusals is None:
            raise
        reasons = []
        for output, place in factored.plain.items():
            reason, node = obstacle(program, output) or (refusals.get(output), None)
            if reason and sizes[place] > limit("points"):
                reasons.append(f"\n{program.outputs[output].label} does not factorise: {reason}.")
                reasons += [f"\n  {node.source.quote()}"] if node and node.source else []
        raise LimitError(f"{error}{''.join(reasons)}") from None


def _levels_of(program: Program, output: int, levels: Sequence[int]) -> list[int]:
    return [levels[variable] for variable in bits(output_masks(program)[output])]


def _worth_factorising(program: Program, output: int, levels: Sequence[int], forced: bool) -> bool:
    """Look for a factorisation only if the grid would cost more than the cheapest possible contraction."""
    used = _levels_of(program, output, levels)
    per_point = FOLD_WORK + work_of(program) / program.outputs[output].size
    worth = math.prod(used) > CORE_WORK * len(used) / per_point
    if worth and _hides_terms(program):
        grid = cost_by_dependency(program).on_grid([[variable] for variable in range(len(levels))], levels).work
        worth = grid > UNROLL_WORK * unrolled_size(program.graph) or math.prod(used) > limit("points")
    return (forced or worth) and obstacle(program, output) is None


def _least_plain_work(program: Program, levels: Sequence[int], outputs: Sequence[int], may_group: bool) -> float:
    """A lower bound, which can save the search for a structure: a rule has a node per polynomial below its level."""
    used = max((_levels_of(program, output, levels) for output in outputs), key=len)
    return FOLD_WORK * min(math.comb(len(used) + min(used) - 1, len(used)), 10**200) if may_group else 0.0
