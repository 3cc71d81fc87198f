"""Chooses the steps of an ODE, for each point by itself. Like the steppers, it runs traced and on plain numbers.

Steps end exactly at each output time, and at each jump in time that the graph shows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from graphuq.frontend.control import mocking_odes, repeat, scan
from graphuq.frontend.integration.steppers import Interval, Trial, explicit_step, implicit_step
from graphuq.frontend.iterations import DIFFERENCE, changes_by_unknown
from graphuq.frontend.recording import active

EPSILON, TINY = np.finfo(float).eps, np.finfo(float).tiny
SAFETY, LEAST_FACTOR, MOST_FACTOR = 0.9, 0.2, 6.0  # of a step's change, as in Hairer and Wanner's RODAS
FIRST_STEP, LONGEST_STEP = 1e-4, 0.05  # shares of the whole time; a longer step could pass over a smooth pulse
NEGLIGIBLE = 1e-6  # a state that falls below this share of its peak is judged against that size
STIFF_STEPS = 200  # at the limit of stability, before the explicit pair gives up; a brief stiff phase takes fewer
FADING = 0.9  # of that count, at any other step: a step at the limit is often followed by a shorter one
BISECTIONS = 64  # enough to reach neighbouring floats, except at time 0
TIME_DIFFERENCE = 1e-5  # of a step; it keeps both truncation and rounding near 1e-11 of the step's change
MOCK_STEPS = 8


class Failures(NamedTuple):
    """For each reason to stop early, the time reached; NaN if it does not apply."""

    stalled: Any = np.float64(np.nan)
    stiff: Any = np.float64(np.nan)
    exhausted: Any = np.float64(np.nan)


class System(NamedTuple):
    """The functions of time and state that define an ODE, and what a graph of them adds."""

    function: Callable[..., Any]  # the rates; with a third argument, that output of the node's body
    jacobian: Callable[[Any, Any], Any] | None = None  # by the state's first row, and by time
    pieces: Callable[[Any], Any] | None = None  # of time alone: a vector that changes at each jump or kink
    rolled: bool = False  # whether the stages are a loop, and not six copies of the rates


class _Progress(NamedTuple):
    time: Any
    state: Any
    rates: Any
    peak: Any
    from_zero: Any  # which states have had a peak of 0
    barrier: Any  # the first time beyond the next jump, once that is known
    share: Any = np.float64(0.0)  # of the whole time, for the next step. One of no length gives the rates.
    count: Any = np.float64(0.0)
    stiff_count: Any = np.float64(0.0)
    rejected: Any = np.False_
    going: Any = np.True_
    failures: Failures = Failures()


@dataclass(frozen=True)
class Integrator:
    """With `crossings`, the body has two more outputs: see differentiation/odes.py."""

    stiff: bool
    rtol: float
    atol: tuple[float, ...] | None
    max_steps: int
    crossings: bool = False

    def __call__(self, function: Callable[..., Any], state: Any, times: Any, **known: Any) -> list[Any]:
        """Return the states at all the times, and then the `Failures`. `known` has more fields of a `System`."""
        with np.errstate(all="ignore"):
            if mocking_odes.get() and active.get() is None:
                return [_mock_states(function, state, times), *Failures()]
            system, zeros = System(function, **known), np.zeros(state.shape)

            def interval(progress: _Progress, end: Any) -> tuple[_Progress, Any]:
                def attempt(progress: _Progress) -> _Progress:
                    return self._attempt(system, progress, end, times[0], times[-1])

                progress = progress._replace(going=_none(progress.failures))
                typical = 1 + self._typical_steps() // (len(times) - 1)
                progress, _ = repeat(lambda now: now.going, attempt, progress, self.max_steps + 2, typical)
                return progress, progress.state

            last, states = scan(interval, _Progress(times[0], state, zeros, zeros, zeros > 0, times[-1]), times[1:])
            return [np.concatenate([state[None], states]), *last.failures]

    def tightened(self, factor: float) -> "Integrator":
        atol = self.atol and tuple(value / factor for value in self.atol)
        return replace(self, rtol=self.rtol / factor, atol=atol)

    @property
    def _order(self) -> int:
        """The power of the step in its estimated error."""
        return 4 if self.stiff else 5

    def _typical_steps(self) -> int:
        """An epidemic and Robertson's problem each take about so many."""
        return math.ceil(3 * self.rtol ** (-1 / self._order))

    def _attempt(self, system: System, now: _Progress, end: Any, first: Any, last: Any) -> _Progress:
        span = last - first
        proposed = now.time + now.share * span
        stop, barrier, jumps = np.where((proposed - end) * span >= 0, end, proposed), now.barrier, np.False_
        if system.pieces:
            stop, barrier, jumps = _until_jump(system.pieces, now.time, stop, barrier, last, span)
        at = Interval(now.time, stop, now.state, now.rates)
        trial = self._step(system, at, now.peak)

        peak = np.maximum(now.peak, abs(trial.state))
        from_zero = now.from_zero | (np.maximum(now.peak, abs(now.state)) == 0)
        tolerance = self._tolerance(at, trial, now.peak, peak, from_zero)
        ratio = np.max(abs(trial.error) / tolerance)
        shifted = np.False_
        if self.crossings:
            elapsed = abs(now.time - first) + DIFFERENCE * abs(span)
            short = jumps | (abs(stop - now.time) <= self.rtol * elapsed + 16 * EPSILON * abs(stop))
            shift = _shift_at_crossing(system.function, at, trial)
            ratio = np.maximum(ratio, np.where(short, 0.0, np.max(abs(shift) / tolerance)))
            trial = trial._replace(state=trial.state + np.where(short, shift, 0.0))
            shifted = short & np.any(shift != 0)
        finite = np.isfinite(ratio + np.sum(trial.state) + np.sum(trial.rates))
        accepted = finite & ((ratio <= 1) | jumps)

        is_cut = stop != proposed  # by an output time or a jump, which says nothing against the longer step
        share = self._factor(np.where(finite, ratio, math.inf), now.rejected)
        share = share * np.where(is_cut, (stop - now.time) / span, now.share)
        share = np.where(accepted & is_cut, np.fmax(share, now.share), share)
        share = np.where(now.share == 0, FIRST_STEP, np.fmin(share, LONGEST_STEP))
        share = np.where(accepted & shifted, 0.0, share)

        tried = (
            stop,
            trial.state,
            trial.rates,
            peak,
            np.where(trial.stiff & ~is_cut, now.stiff_count + 1, FADING * now.stiff_count),
        )
        earlier = now.time, now.state, now.rates, now.peak, now.stiff_count
        time, state, rates, peak, stiff_count = (np.where(accepted, *pair) for pair in zip(tried, earlier, strict=True))
        arrived = accepted & (stop == end)
        count = now.count + np.where(arrived, 0.0, 1.0)

        stalled = ~accepted & ((now.share == 0) | ~(abs(share * span) > 2 * EPSILON * abs(time) + TINY))
        stiff = (stiff_count >= STIFF_STEPS) & ((last - time) / span > share * (self.max_steps - count))
        reasons = stalled, stiff & ~stalled, (count >= self.max_steps) & ~(stalled | stiff)
        reached = np.fmax(time, -math.inf)  # NaN would read as no failure
        failures = Failures(*(np.where(reason, reached, np.nan) for reason in reasons))
        control = share, count, stiff_count, ~accepted, ~arrived & _none(failures), failures
        return _Progress(time[()], state, rates, peak, from_zero, barrier, *control)

    def _factor(self, ratio: Any, after_rejection: Any) -> Any:
        """Return the change of a step whose error is this ratio of its tolerance."""
        factor = SAFETY * np.maximum(ratio, EPSILON) ** (-1 / self._order)
        return np.minimum(np.maximum(factor, LEAST_FACTOR), np.where(after_rejection, 1.0, MOST_FACTOR))

    def _step(self, system: System, at: Interval, peak: Any) -> Trial:
        if not self.stiff:
            return explicit_step(system.function, at, system.rolled)
        by_state, by_time = (
            system.jacobian(at.start, at.state) if system.jacobian else _differences(system.function, at, peak)
        )
        return implicit_step(system.function, at, by_state, by_time, system.rolled)

    def _tolerance(self, at: Interval, trial: Trial, before: Any, peak: Any, from_zero: Any) -> Any:
        """Without an `atol`, each state sets its own scale, so that its units do not matter."""
        relative = self.rtol * np.maximum(abs(at.state), abs(trial.state))
        # A state that leaves 0 as a high power of time has no relative accuracy at first. So it may be wrong by the
        # rounding of the largest state, and in its first step by its change over the rounding of the time.
        # The largest counts as at most 1, since it may be in other units; but not for derivatives, which have no atol.
        largest = np.minimum(np.max(peak), np.array([[1.0]] + [[math.inf]] * (len(peak) - 1)))
        rounding = np.where(from_zero, largest, 0.0) + np.where(before == 0, abs(at.stop * trial.rates), 0.0)
        floor = max(NEGLIGIBLE * self.rtol, 8 * EPSILON) * peak + 8 * EPSILON * rounding
        if self.atol is not None:
            floor = np.concatenate([np.array([self.atol]), floor[1:]])
        return relative + floor + TINY


def _none(failures: Failures) -> Any:
    return np.isnan(failures.stalled) & np.isnan(failures.stiff) & np.isnan(failures.exhausted)


def _until_jump(pieces: Callable[[Any], Any], time: Any, stop: Any, barrier: Any, last: Any, span: Any) -> Any:
    """End a step at the last time before a jump, from where the next goes to the first time after it.

    Return the stop, the barrier, and whether this step crosses the jump.
    """
    here = pieces(time)

    def differs(other: Any) -> Any:
        return np.any(abs(pieces(other) - here) > 0)

    def can_halve(bracket: Any) -> Any:
        return found & (middle(bracket) != bracket[0]) & (middle(bracket) != bracket[1])

    def middle(bracket: Any) -> Any:
        return (bracket[0] + bracket[1]) / 2

    def halve(bracket: Any) -> Any:
        beyond = differs(point := middle(bracket))
        return np.where(beyond, bracket[0], point), np.where(beyond, point, bracket[1])

    stop = np.where(((barrier - time) * span > 0) & ((stop - barrier) * span > 0), barrier, stop)
    found = differs(stop)
    (before, after), _ = repeat(can_halve, halve, (time, stop), BISECTIONS)
    crosses = found & (before == time)
    return np.where(found & ~crosses, before, after), np.where(found, after, last), crosses


def _shift_at_crossing(function: Callable[..., Any], at: Interval, trial: Trial) -> Any:
    """Where the rates jump, a derivative gains their jump times the delay of the crossing (Galán et al., 1999)."""
    crossed = abs(function(at.stop, trial.state, 1) - function(at.start, at.state, 1)) > 0
    delays = function(at.start, at.state, 2)
    # A jump can flip later conditions too, as that of t % 24 does in t % 24 < 1. The first is the cause.
    cause = crossed & (np.cumsum(crossed) == 1)
    delay = np.sum(np.where(cause & np.isfinite(delays), delays, 0.0), axis=1)
    return np.concatenate([np.zeros((1, at.state.shape[1])), delay[:, None] * (at.rates[0] - trial.rates[0])])


def _differences(function: Callable[..., Any], at: Interval, peak: Any) -> tuple[Any, Any]:
    """Return the derivatives of the rates by the state's first row, and by time."""
    step, first = at.stop - at.start, at.state[0]
    moved = first + DIFFERENCE * np.maximum(np.maximum(abs(first), abs(step * at.rates[0])), NEGLIGIBLE * peak[0])

    def of_first(row: Any) -> Any:
        return function(at.start, np.concatenate([row[None], at.state[1:]])).reshape(-1)

    by_state = changes_by_unknown(of_first, first, at.rates.reshape(-1), moved, 1) / (moved - first)
    later = at.start + TIME_DIFFERENCE * step
    return by_state.reshape(*at.state.shape, -1), (function(later, at.state) - at.rates) / (later - at.start)


def _mock_states(function: Callable[..., Any], state: Any, times: Any) -> Any:
    """A smooth function of the arguments, and of the rates at a few times. It stays near the states' range."""
    scale, states = np.max(abs(state)) or 1.0, [state]
    for time in np.linspace(times[0], times[-1], MOCK_STEPS):
        phase = np.nan_to_num(np.arcsinh(function(time, states[-1])), posinf=0.0, neginf=0.0) + np.arcsinh(time)
        states.append(states[-1] + (scale / state.size * (2 + np.sin(phase)) / 3 - states[-1]) / MOCK_STEPS)
    return np.array(states)[np.ceil(np.linspace(0, MOCK_STEPS, len(times))).astype(int)]
