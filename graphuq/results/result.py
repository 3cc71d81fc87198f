"""The Result that every method returns: its fields, with the ways to show, export and save them."""

from typing import Any

from graphuq.display import Block, Displayed
from graphuq.errors import NotComputedError
from graphuq.files import FilePath
from graphuq.results import export, plots, reexpansion, reliability, report, summary, symbolic
from graphuq.results.fields import checked_confidence
from graphuq.results.groups import Groups, checked_groups
from graphuq.results.storage import saving
from graphuq.results.storage.archive import reading_archive
from graphuq.results.tail_queries import TailQueries


class Result(TailQueries, Displayed):
    """The statistics of a model's outputs. Each field is shaped like what the model's function returned.

    For a bare number, `mean` is a float; for an array, an array; for a dict, a dict of those.
    """

    def with_inputs(self, /, **changes: Any) -> "Result":
        """Return the statistics with `changes` to the inputs' distributions, from the surrogate and with no new run."""
        return reexpansion.with_inputs(self, changes)

    def with_groups(self, groups: Groups) -> "Result":
        """Return this result with the Sobol indices of `groups` too: {"wing": ["span", "chord"]}, or ["a_vector"]."""
        if self._kept:
            raise NotComputedError("A sample has no indices of other groups. Give groups= to monte_carlo or mfmc.")
        details = self._details | {"groups": checked_groups(self._space, groups)}
        parts = self._space, self._outputs, self._surrogates, self.settings, self._cost, self._diagnostics
        options: dict[str, Any] = {"error_kind": self._error_kind, "from_table": self._from_table, "model": self._model}
        result = Result(self._name, self.method, *parts, self._headline, details, **options)
        result.versions = self.versions
        return result

    def interval(self, field: str, confidence: float = 0.95) -> Any:
        """Return the interval (lower, upper) of a `field` at this `confidence`.

        The field is "mean", "std", "variance" or one of Sobol indices; after `reliability`, "failure_probability" or
        "reliability_index".
        """
        if field in reliability.FIELDS:
            return reliability.interval(self, field, checked_confidence(confidence))
        return super().interval(field, confidence)

    failure_probability = property(reliability.failure_probability)
    reliability_index = property(reliability.reliability_index)
    save = saving.save
    report = report.report
    to_csv, to_json, to_pandas, to_sympy = export.to_csv, export.to_json, export.to_pandas, symbolic.to_sympy
    plot_density, plot_cdf, plot_band = plots.plot_density, plots.plot_cdf, plots.plot_band
    plot_sobol, plot_convergence, plot_fidelities = plots.plot_sobol, plots.plot_convergence, plots.plot_fidelities
    plot_main_effects, plot_limit_state = plots.plot_main_effects, reliability.plot_limit_state

    def _blocks(self) -> list[Block]:
        return summary.blocks(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.result_from, (Result, saving.data_of(self))  # its cost and moments are closures


def load(path: FilePath) -> Result:
    """Open the result that `Result.save` wrote to `path`. It needs no model, and runs no stored code."""
    with reading_archive(path) as data:
        return saving.result_from(Result, data)
