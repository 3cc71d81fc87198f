"""A store that a release wrote is still reused: the same study of the same solver keeps its points and its identity.

The fixtures come from scripts/record_release.py, run on the release. A failure here is mended in the code.

Two things in a store are not the same on every machine, in the release either:
- A Python solver's identity covers its bytecode, which changes with Python's minor version. Where it differs from the
  recording's, the solver is given the recorded `identity=`, as the manual tells users to.
- Runs are found by the exact bits of their points, which depend on how NumPy, SciPy and LAPACK round. Where those
  differ from the recording's, only the test of exact reuse is skipped: the others hold identities, keys and points.
"""

import json
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from released import stored_studies
from released.stored_studies import CASES, INPUTS, SOLVERS, STUDIES

import graphuq as gq

FIXTURES = Path(__file__).parent / "fixtures"
RECORD = json.loads((FIXTURES / "store_0.1.0.json").read_text())
SAME_BYTECODE = RECORD["bytecode"] == stored_studies.bytecode_digest()
same_rounding = pytest.mark.skipif(
    RECORD["rounding"] != stored_studies.rounding_digest(), reason="the libraries round unlike the recording's"
)


@pytest.fixture
def released(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "released.db")) as database:
        database.executescript((FIXTURES / "store_0.1.0.sql").read_text())
    return path


def options_of(solver):
    return {} if SAME_BYTECODE or solver.startswith("command") else {"identity": identity_of(solver)}


def identity_of(solver):
    return RECORD["cases"][f"{solver} nipc"]["identity"]


def run(solver, study, store, inputs=INPUTS, **options):
    model = stored_studies.model_of(SOLVERS[solver](store.parent), inputs, **options or options_of(solver))
    with warnings.catch_warnings(action="ignore", category=gq.GraphUQWarning):  # the studies are too small to converge
        return STUDIES[study](model, store=store)


def stored_points(store, identity):
    with closing(sqlite3.connect(store)) as database:
        rows = database.execute("SELECT arguments FROM runs WHERE identity = ? ORDER BY rowid", [identity]).fetchall()
    return np.array([np.frombuffer(arguments, "<f8") for (arguments,) in rows])


@same_rounding
@pytest.mark.parametrize(("solver", "study"), CASES)
def test_a_study_makes_no_new_run(solver, study, released):
    result, recorded = run(solver, study, released), RECORD["cases"][f"{solver} {study}"]
    assert (result.cost.external_calls, result.cost.reused_calls) == ({}, {"flow": recorded["runs"]})
    assert (result.mean, result.std) == pytest.approx((recorded["mean"], recorded["std"]), rel=1e-9)


@pytest.mark.parametrize("study", stored_studies.NATIVE_STUDIES)
def test_a_study_on_native_code_makes_no_new_run(study, store):
    script = (FIXTURES / "native_store_0.1.0.sql").read_text()
    if not script.startswith(f"-- {stored_studies.native_rounding()}\n"):
        pytest.skip("the libraries round unlike the recording's")
    with closing(sqlite3.connect(store)) as database:
        database.executescript(script)
        [(identity,)] = database.execute("SELECT identity FROM solvers")
    with warnings.catch_warnings(action="ignore", category=gq.GraphUQWarning):
        result = STUDIES[study](stored_studies.native_model(identity), backend="native", store=store)
    assert (result.settings["backend"], result.cost.external_calls) == ("native", {})


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_keeps_its_points_to_rounding(study, released, store):
    run("function", study, store)
    points, before = (stored_points(path, identity_of("function")) for path in (store, released))
    assert len(points) == RECORD["cases"][f"function {study}"]["runs"]
    assert abs(points[:, None] - before).max(axis=2).min(axis=1).max() < 1e-12


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_finds_its_results_at_the_stored_points(solver, released):
    a, half_b = stored_points(released, identity_of(solver))[:9].T
    with closing(sqlite3.connect(released)) as database, database:  # no new run could give this result
        database.execute("UPDATE runs SET result = ?", [np.array(-1, "<f8").tobytes()])
    model = stored_studies.model_of(SOLVERS[solver](released.parent), **options_of(solver))
    assert gq.compile(model, store=released)(a=a, b=2 * half_b, c=0.0).tolist() == [-1] * 9


@same_rounding
@pytest.mark.parametrize("solver", ["function", "command"])
@pytest.mark.parametrize(
    "change", [{"version": 2}, {"inputs": INPUTS | {"a": gq.Uniform(1, 2 + 1e-14)}}], ids=["identity", "points"]
)
def test_another_identity_or_other_points_are_run_anew(solver, change, released):
    cost = run(solver, "nipc", released, **change).cost
    assert (cost.external_calls, cost.reused_calls) == ({"flow": 9}, {})
