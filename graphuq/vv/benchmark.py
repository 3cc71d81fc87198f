"""Validation of one UQ result against another (eqs 41–43)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from graphuq.display import Block, Displayed, remarks
from graphuq.vv.components import OutputLayout, flattened, tabulated
from graphuq.vv.moments import moments_of, paired_moments
from graphuq.vv.validation import Validation, compared, validation_columns


@dataclass(frozen=True, eq=False, repr=False)
class ResultValidation(Displayed):
    """It is true if the mean and the spread of every output are validated."""

    mean: Validation
    std: Validation
    validated: Any  # both of them; it is shaped like the outputs
    notes: tuple[str, ...]

    def __bool__(self) -> bool:
        return bool(self.mean and self.std)

    def _blocks(self) -> list[Block]:
        parts = {"mean": self.mean, "std": self.std}.items()
        blocks = [{"Of": (name, "")} | validation_columns(part, "Result", "Benchmark") for name, part in parts]
        return [tabulated(OutputLayout.of(self.validated), *blocks), remarks(self.notes)]


def validate_result(result: Any, benchmark: Any, *, strict: bool = False) -> ResultValidation:
    """Compare a mean and std with a benchmark's: each is validated if the difference is within U_V.

    U_V is the root sum of squares of the two 95% uncertainties.

    result, benchmark  Each is a Result or a study of this package. Pass measurements through `sample_study`.
    strict  Take the smaller, downward uncertainty of each std.
    """
    first, second = moments_of(result, "result"), moments_of(benchmark, "benchmark")
    layout, (means, stds, of_mean, above, below) = paired_moments(first, second)
    magnitude = abs(means[1]) + stds[1]
    mean = compared(layout, means[0], means[1], np.hypot(*of_mean), magnitude)
    std = compared(layout, stds[0], stds[1], np.hypot(*(below if strict else above)), magnitude)
    validated, notes = flattened(mean.validated) & flattened(std.validated), []
    if (bare := ~of_mean.any(axis=0) & ~validated).any():
        notes.append(
            f"Neither study has an uncertainty for {layout.named(bare)}, so any difference fails. Use a benchmark that "
            "has one, such as a sample."
        )
    for role, study in (("result", result), ("benchmark", benchmark)):
        if getattr(getattr(study, "result", study), "settings", {}).get("converged") is False:
            notes.append(f"The {role} has not converged, so its uncertainty is not to be relied on.")
    names = [output.label for moments in (first, second) for output in OutputLayout.of(moments.mean).outputs]
    if lone := [name for name in names if names.count(name) == 1]:
        notes.append(f"Only one of the studies has {', '.join(lone)}, which is not compared.")
    return ResultValidation(mean, std, layout.unflatten(validated), tuple(notes))
