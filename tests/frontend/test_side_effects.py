"""Functions that branch and assign to the objects that they are given, against plain loops."""

import dataclasses
import types

import numpy as np
import pytest
from support import assert_traces, line_of, model_of, plain_loop

import graphuq as gq
from graphuq.frontend.model import program_of

YEARS = 24  # their paths would pass the limit, if they multiplied


def incomes(a, b):
    return [np.sin(7 * year * a + b) for year in range(YEARS)]


@dataclasses.dataclass(slots=True)
class Tax:
    losses: float = 0.0
    refunds: int = 0

    def pay(self, income):
        if income < 0:
            self.losses -= income
            self.refunds += 1
            return 0.0
        used = min(self.losses, income)
        self.losses -= used
        return 0.3 * (income - used)


def by_attribute(a, b):
    tax = Tax()
    return [sum(tax.pay(income) for income in incomes(a, b)), tax.losses, tax.refunds]


def by_key_and_list(a, b):
    def step(state, history, inflow):
        if state["level"] + inflow > 1:
            state["spilled"] += state["level"] + inflow - 1
            state["level"] = 1.0
        else:
            state["level"] += inflow
        history.append(state["level"])

    state, history = {"level": 0.5, "spilled": 0.0}, []
    for inflow in incomes(a, b):
        step(state, history, inflow)
    return [*history, state["spilled"]]


def by_closure(a, b):
    peak = 0.0

    def note(value):
        nonlocal peak
        if value > 0:
            peak = 0.5 * peak + value

    for income in incomes(a, b):
        note(income)
    return peak


def by_new_arrays_and_records(a, b):
    def year(stock, income):
        growth = 0.9 if income < 0 else 1 + 0.1 * income
        stock.ages = growth * stock.ages[::-1]
        stock.log.append({"total": stock.ages.sum()})

    stock = types.SimpleNamespace(ages=np.array([a, b]), log=[])
    for income in incomes(a, b):
        year(stock, income)
    return [record["total"] for record in stock.log]


def old_list_gets_a_second_name(a, b):
    def choose(state):
        state["open"] = state["lists"][0] if a > 1 else state["lists"][1]

    state = {"lists": [[a], [2 * a]]}
    choose(state)
    state["open"][0] += b
    return state["lists"]


def old_array_is_kept_on_one_path(a, b):
    def renew(state):
        if a > 1:
            state["values"] = 2 * state["values"]

    state = {"values": (first := np.array([a, b]))}
    renew(state)
    first[0] += b
    return state["values"]


def lengths_differ(a, b):
    def keep(kept, value):
        if value > 1:
            kept.append(value)

    kept = []
    keep(kept, a), keep(kept, b)
    return sum(kept) + len(kept)


def new_list_has_two_names(a, b):
    def start(state):
        state["open"] = [a] if a > 1 else [2 * a]
        return state["open"]

    state = {}
    start(state)[0] += b
    return state["open"][0]


def assigns_and_raises(a, b):
    def check(state):
        if a > 1:
            state["penalty"] = b
            raise ValueError

    state = {"penalty": 0.0}
    try:
        check(state)
    except ValueError:
        return 1 + state["penalty"]
    return state["penalty"]


def writes_into_an_array(a, b):
    def clamp(values):
        if values[0] > 1:
            values[1] = 0.0

    values = np.array([a, b])
    clamp(values)
    return values


JOINED = by_attribute, by_key_and_list, by_closure, by_new_arrays_and_records
NOT_JOINED = lengths_differ, new_list_has_two_names, assigns_and_raises, writes_into_an_array
NOT_JOINED += old_list_gets_a_second_name, old_array_is_kept_on_one_path


@pytest.mark.parametrize("function", JOINED + NOT_JOINED)
def test_assignments_in_branches_equal_a_plain_loop(function):
    assert_traces(model_of(function, strict=True), "numpy", level=4)


@pytest.mark.parametrize("function", JOINED + NOT_JOINED)
def test_assignments_after_a_solver_equal_a_plain_loop(function):
    solver = gq.external(lambda x: x * x, cost=1)
    model = model_of(lambda a, b: function(solver(a), b), strict=True)
    columns = dict(zip("ab", np.random.default_rng(0).uniform(0.5, 1.5, (2, 20)), strict=True))
    np.testing.assert_allclose(gq.compile(model, "numpy")(**columns), plain_loop(model, columns), atol=1e-12)


def test_a_loop_that_tests_a_solvers_result_is_not_traced_again_for_each_step():
    solver, steps = gq.external(lambda x: x, cost=1), []

    def converged(target):
        x = 1.0
        for _ in range(60):
            steps.append(None)
            new = sum(0.01 * (x + target / x) for _ in range(50))
            if abs(new - x) < 1e-9:
                return new
            x = new
        return x

    with gq.limits(operations=1e5), pytest.raises(gq.TraceError, match=f"line {line_of('if abs(new')}"):
        program_of(model_of(lambda a: converged(solver(a)), strict=True))
    assert len(steps) < 200  # all the paths would take 1,890
