"""What a report says first, and its picture of the stages."""

import json
import re

import numpy as np
import pytest

import graphuq as gq

INPUTS = {"a": gq.Normal(100, 3), "b": gq.Normal(0, 4), "c": gq.Normal(0, 5 * 3e-5**0.5)}
SUM = gq.Model(lambda a, b, c: a + b + c, INPUTS)


def page_of(result, tmp_path):
    result.save(tmp_path / "result.npz")
    gq.load(tmp_path / "result.npz").report(tmp_path / "page.html")
    return (tmp_path / "page.html").read_text(encoding="utf-8")


def test_it_opens_with_the_answer_and_a_tiny_index_keeps_its_digits(tmp_path):
    result = gq.nipc(SUM, 3, structure="full")
    page = page_of(result, tmp_path)
    assert re.search(  # 1.645 standard deviations are 8.22
        r">The output has a mean of 100 and a standard deviation of 5, and lies between 91\.7\d and 108\.2\d with a "
        r"probability of 90%\. The input that matters most is b, which takes part in 64% of the variance\.<",
        page,
    )
    assert ">3.0e-05<" in page and "3.0e-05" in str(result)


def test_a_warning_comes_before_any_table(tmp_path):
    with pytest.warns(gq.GraphUQWarning, match="can jump"):
        page = page_of(gq.nipc(gq.Model(lambda a: 1.0 * (a > 101), {"a": INPUTS["a"]}), 4), tmp_path)
    assert page.index('class="answer"') < page.index("can jump") < page.index("<table")


@pytest.mark.parametrize(
    ("study", "boxes"),
    [
        (lambda model: gq.nipc(model, 3, structure="full", factorize=False), ["3 × 1 ops", "9 × 1 ops", "27 × 1 ops"]),
        (lambda model: gq.sparse_grid(model, level=1), ["3 × 1 ops", "7 × 2 ops"]),
        (lambda model: gq.monte_carlo(model, 64), []),
    ],
    ids=["nipc", "sparse_grid", "monte_carlo"],
)
def test_it_shows_the_stages_that_ran(study, boxes, tmp_path):
    solver = gq.external(np.negative, cost=1)
    result = study(gq.Model(lambda a, b, c: solver(a) + b + c, INPUTS))
    assert re.findall(r">(\d+ × \d+ ops)<", page_of(result, tmp_path)) == boxes
    assert "_stages" not in json.loads(result.to_json())["cost"] and "_stages" not in repr(result.cost)
