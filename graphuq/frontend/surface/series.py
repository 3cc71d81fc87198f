"""A pandas Series of uncertain values, with pandas' meaning: labels align, and reductions skip NaN.

The labels are constant, so pandas itself does all that concerns them, on a Series of positions. pandas is never
imported here unless the model has imported it.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from graphuq.frontend.containers import Container
from graphuq.frontend.surface.constants import is_uncertain
from graphuq.frontend.surface.partial_reductions import reduce_kept
from graphuq.frontend.traced import FUNCTIONS, UFUNCS, Traced, apply, dispatch, holds_traced, lift

OPERATORS = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "truediv": np.divide}
OPERATORS |= {"floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power}
REDUCTIONS = ("sum", "prod", "mean", "min", "max", "var", "std", "median", "quantile", "count", "any", "all")
REARRANGING = ("head", "tail", "shift", "reindex", "sort_index", "reset_index", "rename", "set_axis")

# NumPy's functions that call a Series' method of the same name, and those that first make an array of it.
_AS_METHODS = {"sum", "prod", "mean", "min", "max", "var", "std", "any", "all", "cumsum", "cumprod", "argmax", "argmin"}
_AS_METHODS |= {"clip", "round"}
_ON_VALUES = """array asarray where select interp trapezoid diff gradient polyval polyfit convolve dot vdot inner outer
    einsum stack hstack vstack column_stack concatenate append copy ravel atleast_1d sort roll tile diag median average
    ptp percentile quantile nansum nanmean nanmax nanmin nanstd nanvar nanmedian nan_to_num sinc isclose allclose
    array_equal count_nonzero searchsorted digitize shape size ndim zeros_like ones_like full_like linalg.norm
    linalg.solve"""


def _is_pandas(value: Any, *classes: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, name) for name in classes))


class TracedSeries(Container):
    what = "a pandas Series or DataFrame with uncertain values"
    remedy = "Take the columns out with .to_numpy(), and go on in NumPy, whose reductions do not skip NaN."

    def __init__(self, values: Any, index: Any, name: Any = None) -> None:
        self._values, self.index, self.name = lift(values).copy(), index, name
        self._sample = sys.modules["pandas"].Series(dtype=float)  # what a test of its type sees

    @classmethod
    def claims(cls, value: Any) -> bool:
        return type(value) is cls or _is_pandas(value, "Series", "DataFrame", "Index")

    @classmethod
    def of(cls, value: Any) -> Any:
        """Return a Series as a traced one, and any other operand as a number or an array."""
        if not _is_pandas(value, "Series", "DataFrame", "Index"):
            return value
        if value.ndim != 1:
            cls.refuse("Arithmetic on a whole DataFrame")
        if not isinstance(value.dtype, np.dtype) or value.dtype.kind not in "biuf":
            cls.refuse(f"The type {value.dtype}")
        if _is_pandas(value, "Series"):
            return cls(value.to_numpy(), value.index, value.name)
        return cls.refuse("An Index that holds NaN") if value.hasnans else value.to_numpy()

    @classmethod
    def call(cls, name: str, function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
        if isinstance(function, np.ufunc) and not options:
            return cls._ufunc(function, [cls.of(operand) for operand in arguments])
        short = {"amax": "max", "amin": "min", "around": "round"}.get(bare := name.removeprefix("numpy."), bare)
        if short in _AS_METHODS and arguments and isinstance(first := cls.of(arguments[0]), cls):
            bounds = {{"a_min": "lower", "a_max": "upper"}.get(key, key): value for key, value in options.items()}
            defaults = {"ddof": 0} if short in ("var", "std") else {}
            return getattr(first, short)(*arguments[1:], **defaults | bounds)
        if short not in _ON_VALUES.split():
            cls.refuse(name)
        values = _as_arrays(arguments)
        if short in ("array", "asarray"):
            return values[0].astype(*values[1:2] or [options.get("dtype") or values[0].dtype])
        return dispatch(FUNCTIONS.get(function), name, function, values, {k: _as_arrays(v) for k, v in options.items()})

    @classmethod
    def _ufunc(cls, ufunc: np.ufunc, operands: list[Any]) -> Any:
        labelled = [operand for operand in operands if isinstance(operand, cls)]
        if any(not other.index.equals(labelled[0].index) for other in labelled):
            if ufunc not in OPERATORS.values() or any(other.dtype == bool for other in labelled):
                cls.refuse(f"{ufunc.__name__} with labels that differ")
            places = labelled[0]._positions().align(labelled[1]._positions())
            labelled = operands = [series._at(part) for series, part in zip(labelled, places, strict=True)]
        values = [operand._values if isinstance(operand, cls) else lift(operand) for operand in operands]
        if labelled and ufunc is not np.matmul and any(v.shape not in ((), (1,), labelled[0].shape) for v in values):
            cls.refuse("An operation with an array of another shape")
        results = dispatch(UFUNCS.get(ufunc.__name__), ufunc.__name__, ufunc, values, {})
        if not labelled or ufunc is np.matmul:
            return results
        name = labelled[0].name if all(other.name == labelled[0].name for other in labelled) else None
        like = partial(cls, index=labelled[0].index, name=name)
        return tuple(map(like, results)) if isinstance(results, tuple) else like(results)

    @classmethod
    def update(cls, target: Any, result: Any) -> Any:
        if isinstance(target, cls):
            same = target.index.equals(result.index)
            target._values[...] = (result if same else result.reindex(target.index))._values
            return target
        if _is_pandas(target, "Series") or not isinstance(result, cls):
            cls.refuse("An update in place")
        return result._like(np.add(result._values, -0.0, out=target))  # `array += series` rebinds to a Series

    def as_array(self) -> Traced:
        return self._values[...]

    values = property(as_array)
    shape = property(lambda self: self._values.shape)
    size = property(lambda self: self._values.size)
    dtype = property(lambda self: self._values.dtype)
    ndim = 1
    loc = at = property(lambda self: _Indexer(self, "loc"))
    iloc = iat = property(lambda self: _Indexer(self, "iloc"))

    def _like(self, values: Any) -> "TracedSeries":
        return TracedSeries(values, self.index, self.name)

    def _positions(self) -> Any:
        return sys.modules["pandas"].Series(np.arange(self.size), self.index, name=self.name)

    def _at(self, places: Any) -> Any:
        """Return the values at what pandas made of `_positions()`. It marks a missing one with NaN."""
        if not _is_pandas(places, "Series"):
            return self._values[int(places)] if np.ndim(places) == 0 else self.refuse("A DataFrame as a result")
        if not places.hasnans:
            return TracedSeries(self._values[places.to_numpy(int)], places.index, places.name)
        if self.dtype == bool:
            self.refuse("A missing value among conditions")
        padded = np.append(self._values, math.nan)
        return TracedSeries(padded[places.fillna(self.size).to_numpy(int)], places.index, places.name)

    def _operand(self, other: Any) -> Any:
        other = self.of(other)
        if not isinstance(other, TracedSeries):
            return other
        return other._values if other.index.equals(self.index) else self.refuse("An operand with other labels")

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[Traced]:
        return iter(self._values)

    def __contains__(self, label: Any) -> bool:
        return label in self.index

    def __getitem__(self, key: Any) -> Any:
        return _Indexer(self, None)[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        _Indexer(self, None)[key] = value

    def __getattr__(self, name: str) -> Any:
        if name in REDUCTIONS:
            return partial(self._reduced, name, True)
        if name in REARRANGING:
            return partial(self._rearranged, name)
        if ufunc := OPERATORS.get(name) or OPERATORS.get(name.removeprefix("r")):
            return partial(self._arithmetic, ufunc, name not in OPERATORS)
        if not name.startswith("_") and hasattr(sys.modules["pandas"].Series, name):
            self.refuse(f".{name}")
        if not name.startswith("_") and name in self.index:
            return self[name]
        raise AttributeError(f"a Series has no attribute {name!r}")

    def _arithmetic(self, ufunc: np.ufunc, reflected: bool, other: Any, **options: Any) -> Any:
        if options:
            self.refuse(f"{ufunc.__name__} with {', '.join(options)}")
        return ufunc(other, self) if reflected else ufunc(self, other)

    def _rearranged(self, method: str, *arguments: Any, **options: Any) -> Any:
        if holds_traced([*arguments, *options.values()]) or {"fill_value", "inplace"} & options.keys():
            self.refuse(f".{method} with these arguments")
        return self._at(getattr(self._positions(), method)(*arguments, **options))

    def _reduced(self, name: str, keep: Any, first: Any = None, /, *, skipna: bool = True, **options: Any) -> Any:
        """Reduce the values where `keep` holds. The first argument is the axis, or a quantile's level."""
        if name == "quantile":
            options.setdefault("q", 0.5 if first is None else first)
        elif options.pop("axis", first) not in (None, 0, "index"):
            raise ValueError("a Series has only the axis 0")
        if name in ("var", "std"):
            options.setdefault("ddof", 1)
        if options.keys() - {"q", "ddof"} or np.ndim(options.get("q", 0)):
            self.refuse(f".{name} with these arguments")
        keep = keep & ~np.isnan(self._values) if skipna else keep
        return np.sum(keep) if name == "count" else reduce_kept(name, self._values, keep, **options)

    def _accumulated(self, accumulate: Callable[[Any], Any], neutral: float, axis: Any = None) -> "TracedSeries":
        return self._like(accumulate(self.fillna(neutral)._values)).where(self.notna())

    def cumsum(self, axis: Any = None) -> "TracedSeries":
        return self._accumulated(np.cumsum, 0.0)

    def cumprod(self, axis: Any = None) -> "TracedSeries":
        return self._accumulated(np.cumprod, 1.0)

    def cummax(self, axis: Any = None) -> "TracedSeries":
        return self._accumulated(np.maximum.accumulate, -math.inf)

    def cummin(self, axis: Any = None) -> "TracedSeries":
        return self._accumulated(np.minimum.accumulate, math.inf)

    def argmax(self, axis: Any = None) -> Any:
        return np.nanargmax(self._values)

    def argmin(self, axis: Any = None) -> Any:
        return np.nanargmin(self._values)

    def isna(self) -> "TracedSeries":
        return self._like(np.isnan(self._values))

    def notna(self) -> "TracedSeries":
        return self._like(~np.isnan(self._values))

    def where(self, cond: Any, other: Any = math.nan) -> "TracedSeries":
        return self._like(apply("where", self._operand(cond), self._values, self._operand(other)))

    def mask(self, cond: Any, other: Any = math.nan) -> "TracedSeries":
        return self.where(apply("logical_not", self._operand(cond)), other)

    def fillna(self, value: Any) -> "TracedSeries":
        return self.where(self.notna(), value)

    def clip(self, lower: Any = None, upper: Any = None) -> "TracedSeries":
        """A bound that is NaN is no bound. pandas swaps two numbers that are in the wrong order."""
        low, high = (lift(math.nan if bound is None else self._operand(bound)) for bound in (lower, upper))
        if lower is not None and upper is not None and not (low.shape or high.shape):
            swapped = apply("greater", low, high)
            low, high = apply("where", swapped, high, low), apply("where", swapped, low, high)
        values = self._values if lower is None else np.fmax(self._values, low)
        return self._like(values if upper is None else np.fmin(values, high)).where(self.notna())

    def diff(self, periods: int = 1) -> "TracedSeries":
        return self - self.shift(periods)

    def abs(self) -> "TracedSeries":
        return abs(self)

    def round(self, decimals: int = 0) -> "TracedSeries":
        return self._like(np.round(self._values, decimals))

    def dot(self, other: Any) -> Any:
        return self @ other

    def astype(self, dtype: Any) -> "TracedSeries":
        return self._like(self._values.astype(dtype))

    def copy(self, deep: bool = True) -> "TracedSeries":
        return self._like(self._values)

    def to_numpy(self, dtype: Any = None, copy: bool = False) -> Traced:
        return self._values.astype(dtype or self.dtype) if dtype or copy else self.as_array()

    def tolist(self) -> list[Traced]:
        return list(self)

    def keys(self) -> Any:
        return self.index

    def items(self) -> Iterator[tuple[Any, Traced]]:
        return zip(self.index, self, strict=True)

    def to_dict(self) -> dict[Any, Traced]:
        return dict(self.items())


def _as_arrays(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_as_arrays, value))
    if _is_pandas(value, "Series", "DataFrame", "Index"):
        return lift(value.to_numpy())
    return value.as_array() if isinstance(value, TracedSeries) else value


class _Indexer:
    """`series[key]`, `series.loc[key]` or `series.iloc[key]`."""

    def __init__(self, series: TracedSeries, accessor: str | None) -> None:
        self.series, self.accessor = series, accessor

    def _places(self, key: Any) -> Any:
        if holds_traced([key.start, key.stop] if isinstance(key, slice) else key) or callable(key):
            self.series.refuse("This index")
        positions = self.series._positions()
        return (getattr(positions, self.accessor) if self.accessor else positions)[key]

    def _mask(self, key: Any) -> Any:
        uncertain = isinstance(key, Traced | TracedSeries) and key.dtype == bool and key.shape == self.series.shape
        return self.series._operand(key) if uncertain else None

    def __getitem__(self, key: Any) -> Any:
        if (mask := self._mask(key)) is not None:
            return _Filtered(self.series.copy(), mask.copy())
        if self.accessor == "iloc" and isinstance(key, Traced) and not key.shape and is_uncertain(key):
            return self.series._values[key]
        return self.series._at(self._places(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.series.claims(value):
            self.series.refuse("Assignment of a Series")
        mask = self._mask(key)
        self.series._values[np.asarray(self._places(key)) if mask is None else mask] = value


class _Filtered(Container):
    """`series[mask]` for an uncertain mask."""

    what, remedy = "a Series whose length depends on an input", "Reduce it at once, or use series.where(condition)."

    def __init__(self, series: TracedSeries, mask: Traced) -> None:
        self._series, self._mask = series, mask

    values = property(lambda self: self.to_numpy())
    size = property(lambda self: np.sum(self._mask))

    def to_numpy(self) -> Any:
        return self._series.values[self._mask]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return partial(self._series._reduced, name, self._mask) if name in REDUCTIONS else self.refuse(f".{name}")
