"""Runs the batches of several solver calls together, on one executor."""

from collections import deque
from collections.abc import Sequence

from graphuq import display, progress
from graphuq.backends.run_batch import RunBatch
from graphuq.errors import PendingError, warn
from graphuq.solvers.command import Command
from graphuq.solvers.dispatch import Dispatcher
from graphuq.solvers.offline import Offline

POLL_SECONDS = 0.05


def run_together(batches: Sequence[RunBatch]) -> None:
    """Fill each batch's `found`. They are all the user's solvers, or all internal, and so have one executor."""
    if not batches:
        return
    label = display.listing(list(dict.fromkeys(runs.call.name for runs in batches)))
    offline = [runs for runs in batches if isinstance(runs.bound.function, Offline)]
    with progress.task(label, sum(len(runs.keys) for runs in batches)) as advance:
        for runs in batches:
            runs.advance = advance
        pending = [(runs, count) for runs in offline if (count := runs.leave_pending())]
        earlier = _dispatch([runs for runs in batches if runs not in offline])
    batches[0].context.withdrawn += bool(earlier)
    for runs in (*earlier, *batches):
        for row, outcome in sorted(runs.failures.items()):
            runs.context.failed.add(runs.solver, runs.keys[row], runs.call, outcome)
    for runs in (*earlier, *batches):
        if runs.failures and not runs.skips:
            raise runs.error() from runs.failures[min(runs.failures)].error
    if pending:
        names, total = dict.fromkeys(runs.call.name for runs, _ in pending), sum(count for _, count in pending)
        raise PendingError(
            f"{total} points of the offline solver {', '.join(names)} are pending in "
            f"{getattr(pending[0][0].context.store, 'path', None)}. Write them out with "
            "`graphuq export STORE points.csv` (export_pending), fill in the results, read those with "
            "`graphuq import STORE points.csv` (import_results), and run the study again.",
            total,
        )


def _dispatch(batches: Sequence[RunBatch]) -> list[RunBatch]:
    """Run the batches. Return those earlier ones in which a result has turned out to be cut short."""
    if not batches:
        return []
    dispatcher, store = Dispatcher(batches[0].executor, batches[0].context.study), batches[0].store
    waiting, failed, total = deque(batches), False, sum(len(runs.keys) for runs in batches)
    deferred: dict[RunBatch, None] = {}  # they wait for a pause to end, for a server, or for another process
    earlier = []
    try:
        while store or batches[0].skips or not failed:  # with nowhere to keep them, further runs would be wasted
            if waiting and len(dispatcher.open) < dispatcher.capacity:
                if not waiting[0].submit_next(dispatcher, total) and (runs := waiting.popleft()).has_more:
                    deferred[runs] = None
            elif dispatcher.open or deferred:
                if finished := dispatcher.next_finished(POLL_SECONDS if deferred else None):
                    (runs, rows), outcome = finished
                    runs.take(rows, outcome)
                    failed = failed or bool(runs.failures)
                    if runs.again:
                        deferred[runs] = None
                elif not dispatcher.open:
                    for runs in deferred:
                        runs.look_again()
                waiting.extendleft(runs for runs in deferred if runs not in waiting)
                deferred.clear()
            elif cut_short := _cut_short(batches):
                for runs, row, others in cut_short:
                    runs.reject(row, others, may_repeat=runs in batches)
                earlier += [runs for runs, _, _ in cut_short if runs not in batches]
                failed = any(runs.failures for runs, _, _ in cut_short)
                waiting.extend(batches)
            else:
                break
    finally:
        programs = any(isinstance(runs.bound.function, Command) for runs in batches)
        for (runs, rows), outcome in dispatcher.stop(programs):
            runs.take(rows, outcome)
        for queue in batches[0].context.queues.values():
            queue.open = 0
    return earlier


def _cut_short(batches: Sequence[RunBatch]) -> list[tuple[RunBatch, int, int]]:
    """Return each row whose output was cut short, with the number of complete outputs that show it.

    This is decided when all runs have finished, so that it does not depend on their order.
    """
    found = []
    for runs in batches:
        if (endings := runs.endings) is None or not (endings.bare and endings.complete):
            continue
        if endings.complete > len(endings.bare):
            found += [(owner, row, endings.complete) for owner, row in endings.bare]
            endings.bare.clear()
        elif not endings.warned:
            endings.warned = True
            warn(
                f"The output of {runs.call.name} ends in a number with no newline in {len(endings.bare)} runs, but not "
                f"in {endings.complete} others, so those numbers may be cut short. Give its Command newline=True to "
                "count such runs as failed, or newline=False to accept them."
            )
    return found
