"""Progress, forecasts and Ctrl-C, in new processes on a real terminal."""

import os
import pty
import re
import signal
import subprocess
import sys
import threading
import time
import types
from contextlib import suppress

import numpy as np
import pytest

import graphuq as gq
from graphuq import progress
from graphuq.display import duration

PRELUDE = """
import sys, threading, time
import numpy as np
import graphuq as gq
from graphuq import progress
progress.DELAY, progress.INTERVAL = 0.1, 0.02
U = gq.Uniform(0, 1)
slow = gq.external(lambda x: time.sleep(0.1) or x, name="[bold]slow")
"""


def on_terminal(program, **variables):
    """Return what a program writes to standard error, which is a terminal."""
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"} | variables
    with subprocess.Popen([sys.executable, "-c", PRELUDE + program], stderr=terminal, env=environment) as child:
        os.close(terminal)
        written = b""
        with suppress(OSError):  # the child has closed its end
            while chunk := os.read(screen, 1 << 16):
                written += chunk
    os.close(screen)
    assert child.returncode == 0, written
    return written.decode()


def test_a_terminal_shows_each_phase_and_is_left_as_it_was():
    shown = on_terminal("""
import rich.console, rich.progress_bar, rich.table  # on a busy machine, this could outlast a phase
from graphuq.backends.native import stage
from graphuq.quadrature.design import levenberg
def delayed(function):
    return lambda *arguments: time.sleep(0.2) or function(*arguments)
def slow_to_trace(x):
    time.sleep(0.1)
    return slow(x) + x
streams = sys.stdout, sys.stderr
gq.nipc(gq.Model(slow_to_trace, {"x": U}), 5)
stage.library = delayed(stage.library)
gq.nipc(gq.Model(lambda x: x * x, {"x": U}), 5, backend="native")
first = iter([0.2])
spend = levenberg.SearchBudget.spend
levenberg.SearchBudget.spend = lambda *arguments: spend(*arguments) or time.sleep(next(first, 0))
gq.rule({"a": gq.Gamma(shape=3.21, scale=1), "b": gq.Gamma(shape=1.23, scale=1)}, 3, structure="designed")
time.sleep(0.2)
assert streams == (sys.stdout, sys.stderr) and threading.active_count() == 1
""")
    for text in ("Tracing", "up to 5 runs of [bold]slow", "Compiling", "Designing a rule for 2 inputs", " left"):
        assert text in shown
    assert re.search(r"\[bold\]slow [246]0%", shown)
    assert shown.endswith("\r\x1b[K\r")
    assert "\x1b[?25l" not in shown  # a killed process would leave the cursor hidden


def test_short_or_quiet_work_writes_nothing_and_imports_no_rich():
    shown = on_terminal("""
import os
model = gq.Model(lambda x: slow(x), {"x": U})
with gq.quiet():
    gq.nipc(model, 3)
os.environ["GRAPHUQ_PROGRESS"] = "0"
gq.nipc(model, 3)
del os.environ["GRAPHUQ_PROGRESS"]
progress.DELAY = 30
gq.nipc(model, 1)
assert "rich" not in sys.modules
""")
    assert shown == ""


def test_redirected_output_stays_empty(capfd, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    solver = gq.external(lambda x: time.sleep(0.1) or x, cost=60)
    gq.nipc(gq.Model(lambda x: solver(x), {"x": gq.Uniform(0, 1)}), 3)
    assert capfd.readouterr() == ("", "")


@pytest.fixture
def notebook(monkeypatch):
    """What a kernel would be asked to display. The fixture is called in the test, since pytest swaps the streams."""
    shown = []

    def display(data, raw, display_id=None):
        shown.append(data["text/plain"])
        return types.SimpleNamespace(update=display)

    def start():
        monkeypatch.setattr(sys, "stderr", type("OutStream", (), {"__module__": "ipykernel.iostream"})())
        monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
        return shown

    return start


def test_a_notebook_gets_one_output_that_is_updated_and_cleared(notebook, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    shown = notebook()
    with progress.task("Counting", 4) as advance:
        advance(1)
        while not any("Counting 25%" in line for line in shown):
            time.sleep(0.01)
    assert shown[-1] == ""


@pytest.mark.parametrize(
    ("study", "forecast"),
    [
        (lambda m: gq.nipc(m, 3, structure="full"), "up to 9 runs of flow, about 9.0 min"),
        (lambda m: gq.monte_carlo(m, 100), "100 samples: up to 100 runs of flow, about 1.7 h"),
        (lambda m: gq.monte_carlo(m, 10, sensitivity="pick_freeze"), "up to 40 runs of flow, about 40 min"),
        (lambda m: gq.sparse_grid(m, level=1), "up to 5 runs of flow, about 5.0 min"),
        (lambda m: gq.sparse_grid(m, budget=60), "whole budget: up to 60 runs of flow, about 60 min"),
        (lambda m: gq.hdmr(m, budget=50), "whole budget: up to 50 runs of flow, about 50 min"),
        (lambda m: gq.compile(m)(a=np.arange(7), b=1, c=1), "7 points: up to 7 runs of flow, about 7.0 min"),
    ],
)
def test_a_costly_study_is_announced_before_its_first_run(notebook, study, forecast):
    shown, before = notebook(), []
    flow = gq.external(lambda a, b: before.append(len(shown)) or a * b, cost=60, name="flow", version=1)
    study(gq.Model(lambda a, b, c: flow(a, b) + c, dict.fromkeys("abc", gq.Uniform(1, 2))))
    assert any(forecast in line for line in shown[: before[0]]), shown


def test_durations():
    times = 0.2, 45, 150, 3000, 9000, 3e5, 1e9
    assert list(map(duration, times)) == ["0 s", "45 s", "2.5 min", "50 min", "2.5 h", "3.5 days", "32 years"]


def endless_while(x):
    return gq.while_loop(lambda y: y < 2, lambda y: np.sin(y + x), x, max_steps=10**12)


def endless_scan(x):
    def inner(y, _):
        return gq.scan(lambda z, _: (np.sin(z + x), None), y, length=10**6)[0], None

    return gq.scan(inner, x, length=10**6)[0]


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("function", "backend"), [(endless_while, "native"), (endless_scan, "native"), (endless_while, "numpy")]
)
def test_ctrl_c_ends_a_long_loop(function, backend, threads, monkeypatch):
    monkeypatch.setattr("graphuq.frontend.tracer.validate", lambda *_: [])  # a plain call would not end either
    entered, task = threading.Event(), progress.task

    def noting(label, *total):
        if label == "Evaluating":
            entered.set()
        return task(label, *total)

    def interrupt():
        entered.wait()
        time.sleep(0.3)
        os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(progress, "task", noting)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            gq.monte_carlo(gq.Model(function, {"x": gq.Uniform(0, 1)}), 200_000, backend=backend, threads=threads)
    finally:
        signal.signal(signal.SIGINT, previous)
    # The helper threads are free again, and no later loop is stopped.
    doubling = gq.Model(lambda x: gq.while_loop(lambda y: y < 8, lambda y: 2 * y, x), {"x": gq.Uniform(1, 2)})
    x = np.linspace(1, 1.9, 200_000)
    assert np.array_equal(gq.compile(doubling, backend, threads=threads)(x=x), 8 * x)
