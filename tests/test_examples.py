import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pipeline
import pytest
import truss
from coupled_wing import AREA, ARM, DENSITY, coupled_wing
from scipy import optimize

import graphuq as gq

EXAMPLES = Path(__file__).parents[1] / "examples"


def printed_by(name):
    command = [sys.executable, "-W", "error", EXAMPLES / f"{name}.py"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("uav", ["17.2335853", "native", "Lattice solves: 25"]),
        ("air_taxi", ["59.6111424"]),
        ("cooling_fin/study", ["Runs of fin: 12"]),
    ],
)
def test_an_example_runs(name, expected):
    printed = printed_by(name)
    assert all(text in printed for text in expected)


def test_the_coupled_wing_prints_its_probability_of_failure():
    def lift(twist, speed, incidence):
        return 0.5 * DENSITY * speed**2 * AREA * 5.5 * np.sin(incidence + twist)

    def imbalance(twist, speed, incidence, stiffness):
        return stiffness * (twist + 20 * twist**3) - ARM * lift(twist, speed, incidence)

    # The strength is independent of the lift, so the probability is the mean of its Weibull cdf at the lift.
    rule = gq.rule({name: coupled_wing.inputs[name] for name in ("speed", "incidence", "stiffness")}, 8)
    points = zip(*rule.nodes.values(), strict=True)
    lifts = np.array([lift(optimize.brentq(imbalance, 0, 0.5, point), *point[:2]) for point in points])
    expected = rule.weights @ -np.expm1(-((lifts / 2.4e4) ** 12))
    found, error = map(float, printed_by("coupled_wing").split("Probability of failure:")[1].split("±"))
    assert abs(found - expected) < 4 * error < 0.06 * expected


def test_the_coupled_wing_is_in_equilibrium(backend):
    def imbalance(twist):
        return 1.4e5 * (twist + 20 * twist**3) - ARM * 0.5 * DENSITY * 62**2 * AREA * 5.5 * np.sin(0.07 + twist)

    found = gq.compile(coupled_wing, backend)(speed=62, incidence=0.07, stiffness=1.4e5, strength=0)
    assert found["twist"] == pytest.approx(np.degrees(optimize.brentq(imbalance, 0, 0.5, xtol=1e-15)), rel=1e-10)


def test_the_gallery_has_every_example_and_the_script_every_picture():
    gallery, script = ((EXAMPLES.parent / name).read_text() for name in ("docs/gallery.md", "scripts/make_pictures.py"))
    examples = {
        path.relative_to(EXAMPLES).as_posix() for path in [*EXAMPLES.glob("*.py"), *EXAMPLES.glob("*/study.py")]
    }
    assert set(re.findall(r"\(\.\./examples/(.*?)\)", gallery)) == examples
    assert set(re.findall(r"pictures/(\w+)", gallery)) <= set(re.findall(r"@picture\ndef (\w+)", script))


def test_the_demo_names_its_report_and_the_runs_that_it_saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    *_, saved, last = printed_by("heat_sink").splitlines()
    ours, theirs = map(int, re.findall(r"\d+", saved))
    assert 10 * ours < theirs
    assert "has a mean of 334.03" in (tmp_path / last.split()[1]).read_text(encoding="utf-8")


def test_the_truss_sags_as_virtual_work_says():
    """It is statically determinate, so its bars' forces follow from equilibrium alone."""
    spans = np.array([truss.JOINTS[end] - truss.JOINTS[start] for start, end in truss.BARS])
    lengths, equilibrium = np.linalg.norm(spans, axis=1), np.zeros((len(truss.JOINTS), 2, len(spans)))
    for bar, joints in enumerate(truss.BARS):
        equilibrium[joints, :, bar] = np.outer([-1, 1], spans[bar] / lengths[bar])
    loads = np.column_stack([np.isin(truss.FREE, truss.DECK), truss.DECK[truss.PANELS // 2] == truss.FREE])
    real, virtual = np.linalg.solve(equilibrium.reshape(-1, len(spans))[truss.FREE], loads.astype(float)).T
    compliances = lengths / (truss.MODULUS * truss.AREA) * np.exp(np.sum(truss.FIELD**2, axis=1) / 2)
    assert f"Sag in the middle: {1000 * 60e3 * np.sum(real * virtual * compliances):.2f} mm" in printed_by("truss")


def test_the_pipeline_is_traced_through_its_library():
    def flow(diameter, roughness, viscosity, shut_off):
        def surplus(q):
            return shut_off - 3000 * q**2 - pipeline.LIFT - pipeline.head_loss(q, diameter, roughness, viscosity)

        return 1000 * optimize.brentq(surplus, 0.01, 0.1)

    rule = gq.rule(pipeline.pipeline.inputs, 3)
    expected = rule.weights @ list(map(flow, *rule.nodes.values()))
    assert f"output   {expected:.5f}"[:-1] in printed_by("pipeline")  # a call that is not traced would warn
