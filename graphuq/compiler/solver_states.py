"""Checks that a solver stays one function across the fidelities of a study, and across studies that resume it."""

from typing import Any

from graphuq.compiler.programs import calls_of, solvers_of
from graphuq.compiler.session import Session
from graphuq.errors import InputError, TraceError
from graphuq.frontend.fingerprint import UNWATCHABLE, fingerprint
from graphuq.frontend.program import Program
from graphuq.ir.graph import Call
from graphuq.passes.value_numbering import ValueNumbering


class SolverStates:
    """The fingerprint of all that each solver refers to, as it was when the latest study ended."""

    def __init__(self) -> None:
        self._states: dict[int, tuple[str, Any, bytes]] = {}  # name, function and fingerprint

    def watch(self, program: Program) -> None:
        for call, _ in calls_of(program):
            bound: Any = call.function
            self._states.setdefault(id(bound.function), (call.name, bound.function, b""))

    def record(self) -> None:
        self._states = {key: (name, f, fingerprint(None, f)) for key, (name, f, _) in self._states.items()}

    def changed(self) -> list[str]:
        """Return the names of the solvers that see something else now."""
        states = [entry for entry in self._states.values() if not entry[2].startswith(UNWATCHABLE)]
        return list(dict.fromkeys(name for name, function, state in states if fingerprint(None, function) != state))


def call_states(program: Program) -> list[tuple[Call, bytes]]:
    return [(call, _state(call.function)) for call, _ in calls_of(program)]


def require_unchanged(before: list[tuple[Call, bytes]], traced: Program, name: str, numbering: ValueNumbering) -> None:
    """Refuse a trace, at the named fidelity, that has changed what a solver of an earlier trace sees."""
    present = {numbering.solver(call) for call, _ in calls_of(traced)}
    for call, state in before:
        if numbering.solver(call) in present and not state.startswith(UNWATCHABLE) and _state(call.function) != state:
            raise TraceError(
                f"Tracing the model at {name} changed something that the external {call.name} sees. It runs "
                "later, at every fidelity in turn, so pass the fidelity to it as an argument."
            )


def require_stored_apart(program: Program, session: Session, numbering: ValueNumbering) -> None:
    """Refuse closures over a fidelity that the store would take for one solver."""
    for call, shapes in solvers_of(program) if session.calls.store else ():
        solver = numbering.solver(call)
        other = session.stored_as.setdefault(session.calls.identity(call, shapes).prefix, solver)
        if other is not solver and not _equal_when_pickled(other, solver):
            raise InputError(
                f"The external {call.name} is another function at each fidelity, but the store cannot tell "
                "them apart. Pass the fidelity to it as an argument, or name it in version= or identity=."
            )


def _state(bound: Any) -> bytes:
    return fingerprint(None, getattr(bound, "function", None), [slot and slot.value for slot in bound.slots])


def _equal_when_pickled(a: Any, b: Any) -> bool:
    import cloudpickle

    try:
        return bool(cloudpickle.dumps(a.function) == cloudpickle.dumps(b.function))
    except Exception:
        return False
