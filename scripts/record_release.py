"""Records what a release promises to keep, for tests/released: its public interface, and a store that it wrote.

Run it with the released source first on the path: `PYTHONPATH=RELEASE python scripts/record_release.py`. The files
are named after that release's version. They are never recorded again to make a test pass.
"""

import json
import sqlite3
import sys
import tempfile
import warnings
from contextlib import closing
from pathlib import Path

import graphuq as gq

TESTS = Path(__file__).parents[1] / "tests"
FIXTURES = TESTS / "released" / "fixtures"
WIDTH = 112

sys.path.append(str(TESTS))
from released import interface, stored_studies  # noqa: E402


def filled(entries: list[str]) -> str:
    """Return the items of a JSON list, as many to a line as fit."""
    lines = [""]
    for text in (json.dumps(entry, ensure_ascii=False) for entry in entries):
        if lines[-1] and len(lines[-1]) + len(text) > WIDTH:
            lines.append("")
        lines[-1] += f" {text},"
    return "\n".join(f"   {line}" for line in lines).rstrip(",")


def record_interface(folder: Path) -> None:
    subjects = [f'  "{subject}": [\n{filled(entries)}\n  ]' for subject, entries in interface.describe(folder).items()]
    text = "{\n" + ",\n".join(subjects) + "\n}\n"
    (FIXTURES / f"interface_{gq.__version__}.json").write_text(text, encoding="utf-8")


def dumped(store: Path) -> str:
    with closing(sqlite3.connect(store)) as database:
        marks = [
            f"PRAGMA {n} = {database.execute(f'PRAGMA {n}').fetchone()[0]};" for n in ("application_id", "user_version")
        ]
        return "\n".join([*marks, *database.iterdump(), ""])


def record_native_store(folder: Path) -> None:
    with warnings.catch_warnings(action="ignore", category=gq.GraphUQWarning):
        for study in stored_studies.NATIVE_STUDIES:
            stored_studies.STUDIES[study](stored_studies.native_model(), backend="native", store=folder / "all.db")
    text = f"-- {stored_studies.native_rounding()}\n{dumped(folder / 'all.db')}"
    (FIXTURES / f"native_store_{gq.__version__}.sql").write_text(text)


def record_store(folder: Path) -> None:
    store, cases = folder / "all.db", {}
    for solver, study in stored_studies.CASES:
        # In a store of its own, a study's runs and its solver's identity can be told from the others'.
        for path in (store, alone := folder / f"{solver}_{study}.db"):
            model = stored_studies.model_of(stored_studies.SOLVERS[solver](folder))
            with warnings.catch_warnings(action="ignore", category=gq.GraphUQWarning):
                result = stored_studies.STUDIES[study](model, store=path)
        with closing(sqlite3.connect(alone)) as database:
            [(identity,)] = database.execute("SELECT identity FROM solvers")
        runs = result.cost.external_calls["flow"]
        cases[f"{solver} {study}"] = {"identity": identity, "runs": runs, "mean": result.mean, "std": result.std}
    (FIXTURES / f"store_{gq.__version__}.sql").write_text(dumped(store))
    record = {
        "bytecode": stored_studies.bytecode_digest(),
        "rounding": stored_studies.rounding_digest(),
        "cases": cases,
    }
    (FIXTURES / f"store_{gq.__version__}.json").write_text(json.dumps(record, indent=2) + "\n")


if __name__ == "__main__":
    print(f"Recording graphuq {gq.__version__} from {Path(gq.__file__).parent}")
    for record in (record_interface, record_store, record_native_store):
        with tempfile.TemporaryDirectory() as directory:
            record(Path(directory))
