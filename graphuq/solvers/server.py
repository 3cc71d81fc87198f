"""A UM-Bridge server as a solver.

The protocol is spoken directly, since the umbridge package's client has no timeout, and hides the status and the text
of any answer that is not JSON.
"""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from graphuq.checks import whole_number
from graphuq.errors import InputError
from graphuq.solvers.run import Outcome, RunError, Solver, check_timeout, run_of

PROTOCOL_VERSION = 1.0
TIMED_OUT = "timed out after"
ABANDONED_TIMEOUTS = 5  # how much longer the next runs wait, for a server to finish one that has timed out
SHOWN_CHARACTERS = 300


class UMBridge(Solver):
    """A model on a UM-Bridge server. Pass it to `external`, and call that with positional arguments.

    They are concatenated to fill the server's input vectors. Its output vectors are concatenated into the result.

    url          The server's address.
    name         The model's name on the server.
    config       A dict of options that is sent with each run.
    timeout      Seconds that one run may take, not counting its wait for the study's other runs.
    concurrency  How many runs the server does at once; no more are sent. By default, as many as the executor runs.
    """

    def __init__(
        self,
        url: str,
        name: str = "forward",
        *,
        config: Mapping[str, Any] | None = None,
        timeout: float | None = None,
        concurrency: int | None = None,
    ) -> None:
        check_timeout(timeout)
        if not isinstance(url, str) or not url.startswith(("http://", "https://")):
            raise InputError(f"A UM-Bridge address looks like 'http://localhost:4242', not {url!r}.")
        try:
            self._config = json.loads(json.dumps(dict(config or {}), sort_keys=True))
        except (TypeError, ValueError) as error:
            raise InputError(f"A UM-Bridge config must be a dict that JSON can hold: {error}.") from None
        self.url, self.name, self.timeout = url.rstrip("/"), name, timeout
        self.concurrency = None if concurrency is None else whole_number("concurrency", concurrency, 1)
        self._sizes: list[int] | None = None

    def identity(self) -> list[Any]:
        return ["umbridge", self.url, self.name, self._config]

    def check_call(self, arguments: Sequence[Any], keywords: dict[str, Any]) -> None:
        if keywords:
            raise InputError(f"The UM-Bridge model {self.name} takes its inputs by position, not as {list(keywords)}.")

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        self.check_call(arguments, keywords)
        outputs = self._ask("Evaluate", "output", input=self._inputs(arguments))["output"]
        try:
            return np.concatenate([np.array(output, float) for output in outputs])  # null becomes NaN
        except (TypeError, ValueError):
            raise RunError(f"returned {outputs!r:.{SHOWN_CHARACTERS}}, not lists of numbers") from None

    def gradient(self) -> Solver:
        return _Jacobian(self.url, self.name, config=self._config, timeout=self.timeout, concurrency=self.concurrency)

    def _inputs(self, arguments: Sequence[Any]) -> list[list[float]]:
        values, sizes = np.concatenate([np.zeros(0), *arguments], axis=None), self._input_sizes()
        if values.size != sum(sizes):
            raise RunError(f"was given {values.size} numbers, but the server's inputs have the sizes {sizes}")
        if not np.isfinite(values).all():
            raise RunError("was given a number that is not finite, which UM-Bridge's JSON cannot hold")
        return [part.tolist() for part in np.split(values, np.cumsum(sizes)[:-1])]

    def _input_sizes(self) -> list[int]:
        """Ask only when a run is needed, so that a study whose runs are all stored needs no server."""
        if self._sizes is None:
            info = self._ask("Info", "protocolVersion")
            if (version := info["protocolVersion"]) != PROTOCOL_VERSION:
                raise RunError(f"needs protocol {PROTOCOL_VERSION}, but {self.url} speaks {version!r}")
            if self.name not in (models := info.get("models", [])):
                raise RunError(f"is not supported by {self.url}, whose models are {models}")
            self._sizes = self._ask("InputSizes", "inputSizes")["inputSizes"]
        return self._sizes

    def _ask(self, endpoint: str, expected: str, **fields: Any) -> dict[str, Any]:
        try:
            import requests
        except ImportError:
            raise RunError('needs the requests package. In graphuq\'s folder, run: pip install ".[umbridge]"') from None
        url, queued = f"{self.url}/{endpoint}", run.queued if (run := run_of(self)) else 0
        method, body = ("GET", None) if endpoint == "Info" else ("POST", {"name": self.name, "config": self._config})
        timeout = self.timeout and float(self.timeout) * (1 + queued)
        try:
            response = requests.request(method, url, json=body and body | fields, timeout=timeout)
        except requests.Timeout:
            wait = f" ({self.timeout:g} s, and the rest for the server's queue)" * bool(queued)
            raise RunError(f"{TIMED_OUT} {timeout:g} s{wait} without an answer from {url}", transient=True) from None
        except OSError as error:  # requests' errors are of this kind
            cause = f"got no usable answer from {url} ({type(error).__name__})"
            raise RunError(cause, str(error), transient=True) from None
        text = response.content.decode(errors="replace")
        answer = _decoded(text)
        if response.ok and expected in answer and "error" not in answer:
            return answer
        reported = answer.get("error")
        detail = f"{reported.get('type')}: {reported.get('message')}" if isinstance(reported, dict) else text
        cause = (
            f"got HTTP {response.status_code} from {url}: {' '.join(detail.split())[:SHOWN_CHARACTERS] or 'no text'}"
        )
        if response.status_code == 500 and reported is None:
            cause += ". If the model raised an exception, the server's log has it"
        raise RunError(cause, transient=reported is None)


class _Jacobian(UMBridge):
    """A model's derivatives by each float argument, from its server's Gradient or ApplyJacobian."""

    _offer: tuple[dict[str, Any], list[int]] | None = None  # what the server supports, and its outputs' sizes

    def identity(self) -> list[Any]:
        return [*super().identity(), "jacobian"]

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        inputs = self._inputs(arguments)
        if self._offer is None:
            sizes = self._ask("OutputSizes", "outputSizes")["outputSizes"]
            self._offer = self._ask("ModelInfo", "support")["support"], sizes
        support, sizes = self._offer
        if not (support.get("Gradient") or support.get("ApplyJacobian")):
            raise RunError(f"is not offered by {self.url}. Drop gradient=True, and differences are taken")

        def block(output: int, vector: int) -> Any:
            rows, columns = sizes[output], len(inputs[vector])
            by_row = support.get("Gradient") and (rows <= columns or not support.get("ApplyJacobian"))
            endpoint, field, count = ("Gradient", "sens", rows) if by_row else ("ApplyJacobian", "vec", columns)
            fields = {"input": inputs, "outWrt": output, "inWrt": vector}
            answers = [self._ask(endpoint, "output", **fields, **{field: e})["output"] for e in np.eye(count).tolist()]
            return np.array(answers, float) if by_row else np.array(answers, float).T

        matrix = np.block([[block(output, vector) for vector in range(len(inputs))] for output in range(len(sizes))])
        leaves = [np.asarray(leaf) for a in arguments for leaf in (a if isinstance(a, list | tuple) else [a])]
        parts = np.split(matrix, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
        return np.concatenate([p for p, leaf in zip(parts, leaves, strict=True) if leaf.dtype.kind == "f"], axis=None)


def _decoded(text: str) -> dict[str, Any]:
    """Return a JSON object, or an empty one. The Python server writes NaN and infinity as nan and inf."""
    words = {"nan": "NaN", "-nan": "NaN", "inf": "Infinity"}
    try:
        answer = json.loads(re.sub(r'"(?:[^"\\]|\\.)*"|-?\bnan\b|\binf\b', lambda m: words.get(m[0], m[0]), text))
    except ValueError:
        return {}
    return answer if isinstance(answer, dict) else {}


@dataclass
class ServerQueue:
    """A study's runs at one server. Most servers do one at a time, and do not tell when they begin it."""

    open: int = 0
    timeouts: int = 0  # since the last answer

    def places(self, server: UMBridge, slots: int) -> float:
        """Return how many runs may be open at once, on an executor that does `slots` at a time."""
        return server.concurrency or (slots if server.timeout else math.inf)

    def enter(self, server: UMBridge, slots: int) -> int:
        """Return the number of timeouts that a new run may have to wait for its turn."""
        self.open += 1
        # A server goes on with a run that has timed out. If the runs after that one time out too, it has hung.
        is_occupied = 0 < self.timeouts <= min(slots, server.concurrency or slots)
        return (0 if server.concurrency else slots - 1) + ABANDONED_TIMEOUTS * is_occupied

    def leave(self, outcome: Outcome) -> None:
        self.open -= 1
        self.timeouts = self.timeouts + 1 if outcome.cause.startswith(TIMED_OUT) else 0
