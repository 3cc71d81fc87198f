"""The rules that come with the package, made by scripts/make_rules.py.

The file is a NumPy archive without pickles: `version`; `keys`, such as "normal;uniform@3"; `shapes`, the
(nodes, dimension) of each rule; and `values`, all rules end to end, each node followed by its weight.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import BinaryIO

import numpy as np

from graphuq.errors import GraphUQError
from graphuq.probability.germ import Germ
from graphuq.quadrature.design.moments import Points

PATH = Path(__file__).parent.parent / "data" / "designed_rules.npz"
VERSION = 1


def rule_key(germs: Sequence[Germ], level: int) -> str:
    """Name the rule of germs that are sorted by key."""
    return f"{';'.join([germ.key for germ in germs])}@{level}"


@cache
def shipped_rules() -> Mapping[str, Points]:
    return read_rules(PATH)


def read_rules(path: Path) -> dict[str, Points]:
    with np.load(path, allow_pickle=False) as archive:
        if archive["version"] != VERSION:
            raise GraphUQError(f"{path} has format {archive['version']}, not {VERSION}. Reinstall graphuq.")
        keys, shapes, values = archive["keys"], archive["shapes"], archive["values"]
    rules, end = {}, 0
    for key, (count, dimension) in zip(keys.tolist(), shapes.tolist(), strict=True):
        start, end = end, end + count * (dimension + 1)
        table = values[start:end].reshape(count, dimension + 1)
        rules[key] = table[:, :-1], table[:, -1]
    return rules


def write_rules(file: BinaryIO, rules: Mapping[str, Points]) -> None:
    keys = sorted(rules)
    np.savez(  # decompressing would add 1 ms to a first study
        file,
        version=VERSION,
        keys=np.array(keys),
        shapes=np.array([rules[key][0].shape for key in keys]),
        values=np.concatenate([np.column_stack(rules[key]).ravel() for key in keys]),
    )
