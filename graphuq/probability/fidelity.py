"""An input that sets a model's resolution."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from graphuq.errors import InputError


class Fidelity:
    """The `values` of a discretisation parameter, from coarse to fine. Single-fidelity methods take the finest.

    The model gets a plain Python value, so it can size arrays and loops with it.
    """

    def __init__(self, values: Iterable[Any]) -> None:
        listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping | set)
        self.values = (
            tuple(value.item() if isinstance(value, np.generic) else value for value in values) if listed else ()
        )
        if not self.values:
            raise InputError(
                f"A Fidelity lists its values from coarse to fine, as in Fidelity([8, 16, 32]); not {values!r}."
            )

    def __repr__(self) -> str:
        return f"Fidelity({list(self.values)!r})"
