"""The derivatives of an ODE: those of its exact solution, and never of the choice of steps.

A tangent s of the state y obeys s' = (∂f/∂y) s + (∂f/∂p) dp. These sensitivity equations are further rows of the state
of a new `ode` node, and so have their own error control.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from graphuq.errors import InputError
from graphuq.frontend.control import scan
from graphuq.frontend.differentiation.loops import Reversed, reverse_by_jacobian
from graphuq.frontend.differentiation.site import Site, Tangent, argument, chain, or_zeros, total, unless_zero, value_of
from graphuq.frontend.differentiation.sweeps import STRUCTURAL, Directions, Structural, forward, plain_copy
from graphuq.frontend.integration.switches import jumps
from graphuq.frontend.recording import current
from graphuq.frontend.traced import Traced, lift
from graphuq.ir.loops import Carry, close_loop
from graphuq.ir.rewrite import inline

SEPARATION, SEPARATIONS = 2.0**-47, 128  # 32 units of rounding, and how many multiples: in all, less than 1e-12


def _ode_forward(at: Site, directions: Directions) -> tuple[list[Traced], Directions]:
    at = _separated(at)
    state, times, *_ = at.operands
    if len(state) > 1:
        raise InputError("An ODE has no second derivatives.")
    starts: dict[int, Traced] = {}
    for number, (of_state, of_times, *others) in enumerate(directions):
        # To start later is to start from a state that lies further back.
        later = None if of_times is None else chain(_rates(at, times[0], state), -of_times[0])
        if (start := total([of_state, unless_zero(later)])) is not None or any(d is not None for d in others):
            starts[number] = or_zeros(start, state.shape)
    results = (
        _with_tangents(at, [directions[n][2:] for n in starts], list(starts.values())) if starts else plain_copy(at)
    )
    states, rows = results[0][:, :1], {n: results[0][:, row : row + 1] for row, n in enumerate(starts, 1)}
    slopes = _slopes(at, states) if at.active[1] else None
    moved = [None if d[1] is None else chain(slopes, d[1][:, None, None]) for d in directions]
    changes = [
        [total([rows.get(number), by_time])] + [None] * (len(results) - 1) for number, by_time in enumerate(moved)
    ]
    return [states, *results[1:]], changes


def _separated(at: Site) -> Site:
    """Move the invariants that place jumps by different tiny amounts, so that no two jumps fall at the same time."""
    operands, switches, count = list(at.operands), jumps(at.parameter.body), 0
    for place in (node.parameter for node in (switches.inputs if switches else ())):
        if place >= 2 and at.active[place]:
            ranks = np.arange(count + 1, (count := count + operands[place].size) + 1) % SEPARATIONS
            operands[place] = operands[place] * (1 + SEPARATION * ranks.reshape(operands[place].shape))
    return replace(at, operands=operands)


def _with_tangents(at: Site, directions: Directions, starts: list[Traced]) -> list[Traced]:
    """Return the results of the ODE with a row of tangents for each direction of the invariants."""
    (state, times, *invariants), equation = at.operands, at.parameter
    whole, time = argument((1 + len(starts), state.size)), argument(())
    arguments = [whole[:1], time, *invariants]
    seeds: Directions = [[whole[row : row + 1], None, *direction] for row, direction in enumerate(directions, 1)]
    (rates,), changes = forward(equation.body, arguments, seeds, True)
    rows = lift(np.concatenate([rates, *(or_zeros(change, state.shape) for (change,) in changes)]))
    crossings = []
    if switches := jumps(equation.body):
        # A level g(t, y, p) is crossed later by -dg / (dg/dt).
        along_time: list[Tangent] = [rates, lift(1.0), *[None] * len(invariants)]
        (pieces, levels), found = forward(switches, arguments, [along_time, *seeds], True)
        speeds, *moves = (or_zeros(change, levels.shape) for _, change in found)
        if any(change is not None for _, change in found[1:]):
            crossings = [pieces.node, lift(-np.stack(moves) / speeds).node]
    carries = [Carry(whole.node, lift(np.concatenate([state, *starts])).node, rows.node)]
    kind = replace(equation, iteration=replace(equation.iteration, crossings=bool(crossings))).like
    streams = [(time.node, times.node)]
    results = close_loop(current().here(), "ode", equation.steps, carries, streams, crossings, kind=kind)
    return list(map(value_of, results))


def _rates(at: Site, time: Traced, state: Traced) -> Traced:
    arguments = [lift(value).node for value in (state, time, *at.operands[2:])]
    return value_of(inline(current().builder, at.parameter.body, arguments)[0])


def _slopes(at: Site, states: Traced) -> Any:
    """Return the rates at each output time."""
    return scan(lambda _, row: (None, _rates(at, *row)), None, (at.operands[1], states))[1]


def _ode_reverse(at: Site) -> Reversed:
    """The times are left out of the Jacobian, where each would cost a row of tangents."""
    if not at.active[1]:
        return reverse_by_jacobian(at)
    results, by_others = reverse_by_jacobian(replace(at, active=[True, False, *at.active[2:]]))
    slopes = _slopes(_separated(at), results[0])

    def pull_back(cotangents: list[Tangent]) -> list[Tangent]:
        of_state, _, *others = by_others(cotangents)
        of_times = np.sum(chain(cotangents[0], slopes), axis=(1, 2))
        of_start = of_times[:1] - np.sum(chain(of_state, slopes[0]))
        return [of_state, np.concatenate([of_start, of_times[1:]]), *others]

    return results, pull_back


STRUCTURAL["ode"] = Structural(_ode_forward, _ode_reverse)
