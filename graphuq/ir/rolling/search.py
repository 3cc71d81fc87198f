"""Finds the periods in a builder's log, and chooses those that shorten the graph most."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from graphuq.ir.graph import Array
from graphuq.ir.rolling.steps import FEWEST_STEPS, LOOP_NODES, Log, Run, Steps

# These bound the time of a search that finds nothing to a few passes over the log.
SHORTEST_STRETCH = 100  # entries
MOST_TRIES = 8  # of periods
MOST_USES = 64  # of a step's rarest site, in one step
MOST_LAGS = 3


class _Candidate(NamedTuple):
    bound: float  # on the nodes that it saves
    frequency: int  # rarer sites are no part of its steps
    period: int = 0  # 0 until it is known


def find_runs(log: Log) -> list[Run]:
    """Return loops that do not overlap in the log, in its order."""
    used = np.bincount(log.sites, log.live) > 0
    found, pending = [], [np.flatnonzero(used[log.sites])]
    while pending:
        entries = pending.pop()
        if len(entries) >= SHORTEST_STRETCH and (runs := _best_runs(log, entries)):
            found += runs
            ends = np.searchsorted(entries, [(run.span[0], run.span[1] + 1) for run in runs])
            pending += np.split(entries, ends.ravel())[::2]
    return sorted(found, key=lambda run: run.span)


def _best_runs(log: Log, entries: Array) -> list[Run]:
    """Try periods in the order of what they could save at most, until none can do better than the best.

    Sites that are rarer than a loop's steps are passed over, such as those of a sample at every tenth step.
    """
    sites = log.sites[entries]
    counts, needed = np.bincount(sites), np.bincount(sites, log.needed[entries])
    frequencies = sorted(set(counts[counts >= FEWEST_STEPS].tolist()))
    candidates = [_Candidate(needed[counts >= frequency].sum(), frequency) for frequency in frequencies]
    best: list[Run] = []
    tries = 0
    while candidates and tries < MOST_TRIES and max(candidates).bound - LOOP_NODES > _saving(best):
        candidates.remove(candidate := max(candidates))
        kept = entries[counts[sites] >= candidate.frequency]
        if not candidate.period:
            periods = [_period(log, kept, int(np.argmax(counts == candidate.frequency)))]
        else:
            tables = [Steps(log, table) for table in _stretches(log, kept, candidate.period)]
            best, tries = max(best, [run for steps in tables for run in steps.runs()], key=_saving), tries + 1
            # If a step reads what was computed n steps before, n steps may be one of an outer loop.
            lags = Counter(lag for steps in tables for lag in steps.lags if lag > 1)
            periods = [candidate.period * lag for lag, _ in lags.most_common(MOST_LAGS)]
        total = needed[counts >= candidate.frequency].sum()
        candidates += [_Candidate(total * (1 - p / len(kept)), candidate.frequency, p) for p in periods if p]
    return best


def _saving(runs: list[Run]) -> int:
    return sum(run.saving for run in runs)


def _period(log: Log, entries: Array, anchor: int) -> int:
    """Return the number of entries in a step that uses the anchor site, or 0 if its uses do not repeat."""
    sites, before = log.sites[entries], log.results[entries - 1]
    chained = (log.first[entries] == before) | (log.last[entries] == before)  # which tells a * b from (a * b) * c
    uses = np.flatnonzero(sites == anchor)
    between = np.diff(np.cumsum((2 * sites + chained + 1) ** 3)[uses])  # a checksum from each use to the next
    lags = range(1, min(MOST_USES, len(uses) // FEWEST_STEPS) + 1)
    repeats = np.array([np.count_nonzero(between[lag:] == between[:-lag]) for lag in lags])
    if not repeats.any():
        return 0
    lag = lags[int(np.argmax(repeats >= 0.95 * repeats.max()))]  # multiples of the period do about as well
    return int(np.bincount(uses[lag:] - uses[:-lag]).argmax())


def _stretches(log: Log, entries: Array, period: int) -> Iterator[Array]:
    """Yield the entries, by step and slot, of each stretch in which the sites repeat."""
    sites, done = log.sites[entries], 0
    edges = np.flatnonzero(np.diff(sites[period:] == sites[:-period], prepend=False, append=False)).reshape(-1, 2)
    long = edges[:, 1] - edges[:, 0] + period >= max(FEWEST_STEPS * period, SHORTEST_STRETCH)
    for start, stop in edges[long].tolist():
        start = max(start, done)
        while start < stop and log.kinds[sites[start]][0] == "result":  # which belongs to the step before
            start += 1
        done = stop + period - (stop - start) % period
        yield entries[start:done].reshape(-1, period)
