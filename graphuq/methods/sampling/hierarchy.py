"""The models of a sampling study, and what their graphs tell the estimators. Plain Monte Carlo has one."""

from collections.abc import Mapping, Sequence

import numpy as np

from graphuq.compiler import Engine, PickFreezeSets, TracedModel, calls_of, component_slices, rough_of
from graphuq.ir.graph import Array
from graphuq.methods.sampling.designs import Design, Sampler
from graphuq.results.groups import positions_of

SECONDS_PER_VALUE = 1e-8  # to draw an input, or to sum an output; no model is cheaper than that


def calls_user_code(models: Sequence[TracedModel]) -> bool:
    """Tell whether a model calls a function of the user's. A surrogate is not one."""
    return any(not call.settings.direct for model in models for call, _ in calls_of(model.program))


class Hierarchy:
    """The statistics are those of the first model. `engine` is running, with these models.

    The units that get Sobol indices are the inputs, if `by_input`, and then the `groups`.
    """

    def __init__(
        self,
        engine: Engine,
        models: Sequence[TracedModel],
        groups: Mapping[str, Sequence[str]] | None = None,
        by_input: bool = True,
    ) -> None:
        self.engine, self.space, self.first = engine, engine.space, models[0]
        self.outputs = self.first.program.outputs
        self.slices = component_slices(self.outputs)
        self.components = self.slices[-1].stop
        self.used = sorted(set().union(*(model.uses() for model in models)))
        self.groups, self.by_input = positions_of(self.space, groups or {}), by_input
        units = [*(self.space.units.values() if by_input else ()), *self.groups.values()]
        needs = [self.first.uses([output]) for output in range(len(self.outputs))]
        # By unit and output: whether the first model's graph connects them. If not, the indices are exactly 0.
        connected = [[not needed.isdisjoint(unit) for needed in needs] for unit in units]
        self.connected = np.array(connected, bool).reshape(len(units), len(needs))
        self.pick_freeze_sets: PickFreezeSets = tuple(
            tuple(unit) for unit, row in zip(units, connected, strict=True) if any(row)
        )
        self.overhead = SECONDS_PER_VALUE * (len(self.used) + self.components)  # for each run
        self._calls_user_code = calls_user_code(models)

    def sampler(self, design: Design, copies: int) -> Sampler:
        return Sampler(self.space, self.used, design, copies, None if self._calls_user_code else self.engine)

    def is_rough(self, model: TracedModel, opaque: bool = False) -> Array:
        """Tell, by component, whether a model has a jump, a kink or a discrete input; or, with `opaque`, a solver."""
        discrete = {place for place, distribution in enumerate(self.space.variables.values()) if distribution._discrete}

        def rough(place: int) -> bool:
            nodes = rough_of(model.program, "solver" if opaque else "kink", place)
            return bool(nodes or discrete & model.uses([place]))

        found = [place is not None and rough(place) for place in model.outputs]
        return np.repeat(found, [output.size for output in self.outputs])

    def may_differ_locally(self, model: TracedModel) -> Array:
        """Tell, by component, whether a model could equal the first in one region only. Smooth models cannot."""
        return self.is_rough(self.first, opaque=True) | self.is_rough(model)
