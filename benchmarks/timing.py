"""What the benchmarks share: models, timing, tables and figures."""

import gc
import json
import os
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import reference_models
from air_taxi import air_taxi

import graphuq as gq
from graphuq.display import table


def model(name: str) -> gq.Model:
    """The air taxi is the one written with scan."""
    return air_taxi if name == "air_taxi" else gq.Model(*reference_models.MODELS[name])


def once(function: Callable[[], Any]) -> float:
    gc.collect()  # or a collection that the imports made due would fall on whichever call comes next
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def medians(*functions: Callable[[], Any], seconds: float = 2.0, rounds: int = 5) -> list[float]:
    """Time functions in alternating bursts, so that a change in the machine's load falls on all of them alike."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(rounds):
        for own, function in zip(times, functions, strict=True):
            time.sleep(0.2)  # until the last one's threads have stopped spinning
            end = time.perf_counter() + seconds / rounds
            while True:
                start = time.perf_counter()
                function()
                own.append(time.perf_counter() - start)
                if time.perf_counter() > end:
                    break
    return [statistics.median(own) for own in times]


def in_new_process(module: str, function: str, *arguments: Any) -> Any:
    script = f"import json, benchmarks.{module} as m; print(json.dumps(m.{function}(*{arguments!r})))"
    return json.loads(subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.PIPE).stdout)


def peak_megabytes() -> str:
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return f"{int(peak[1]) * 1024 / 1e6:.0f} MB" if peak else "unknown"


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def ratio(value: float) -> str:
    return f"{value:.3g}×" if value < 1000 else f"{value:,.0f}×"


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print(f"\n{title}\n\n{table(header, rows)}", flush=True)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    processor = names[0].partition(": ")[2] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def save(figure: Any, path: str | Path) -> None:
    """Write a figure as SVG, with the same bytes each time."""
    from matplotlib import rc_context

    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "graphuq"}):
        figure.savefig(path, format="svg", metadata={"Date": None, "Creator": None})
