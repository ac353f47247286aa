"""Split jobs into tasks, hand them to workers, and merge what comes back in order."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxse.engine.block import Plan
from jaxse.engine.experiment import Experiment
from jaxse.engine.job import Job
from jaxse.engine.sizing import choose_block_size, task_size
from jaxse.engine.tally import Tally, merge
from jaxse.engine.workers import Workers
from jaxse.filters.base import Filter

# The name of a new progress bar, or the function that advances one which is there already.
Label = str | Callable[[int], None]


class Store(Protocol):
    """Finished tasks, kept so that an interrupted study can go on."""

    def finished(self, job: Job) -> list[range]: ...

    def load(self, job: Job, trials: range) -> tuple[Tally, float] | None: ...

    def save(self, job: Job, trials: range, tally: Tally, seconds: float) -> None: ...


class Outcome(NamedTuple):
    tally: Tally
    seconds: float
    compile_seconds: float


def split_into_tasks(trials: range, size: int, finished: Sequence[range] = ()) -> Iterator[range]:
    """Cover the trials in order, with finished tasks where they fit and new ones between."""
    reusable = {task.start: task for task in sorted(finished, key=len) if task.stop <= trials.stop}
    starts = np.array([*sorted(reusable), trials.stop])
    position = trials.start
    while position < trials.stop:
        next_finished = int(starts[np.searchsorted(starts, position, side="right")])
        stop = min(position + size - (position - trials.start) % size, next_finished)
        task = reusable.get(position, range(position, stop))
        yield task
        position = task.stop


def _candidate_groups(count: int, plan: Plan) -> np.ndarray:
    """The candidates of each job, padded with the last so that one program serves all.

    Those of a job share a noise draw, which matters only where steps are cheap.
    """
    size = 1
    if plan.gradient:
        size = min(count, 4)
    elif plan.shared and count > 1:
        size = 8
    return np.minimum(np.arange(size * -(-count // size)), count - 1).reshape(-1, size)


@dataclass
class Runner:
    """Runs filters on experiments, with the user's choice of hardware and storage."""

    workers: Workers
    precision: str = "float64"
    block_size: int | None = None
    store: Store | None = None
    # Given a label and a number of runs, returns a function to report finished runs to.
    progress: Callable[[str, int], Callable[[int], None]] = field(
        default=lambda label, runs: lambda done: None
    )

    def run(
        self,
        filter: Filter,
        experiment: Experiment,
        plan: Plan,
        trials: range,
        parameters: dict[str, np.ndarray] | None = None,
        label: Label = "",
    ) -> Outcome:
        """Run every candidate in `parameters` on the same trials."""
        parameters = parameters or {}
        count = max((len(values) for values in parameters.values()), default=1)
        groups, hardware = _candidate_groups(count, plan), self.workers.hardware
        size = self.block_size or choose_block_size(experiment, plan.shared, len(trials), hardware)
        batches = ({name: values[group] for name, values in parameters.items()} for group in groups)
        jobs = [Job(filter, experiment, plan, size, self.precision, batch) for batch in batches]
        report = label if callable(label) else self.progress(label, groups.size * len(trials))
        stream = _Stream(self, jobs, trials, report)
        tallies = [merge(stream.results(job)) for job in jobs]
        joined = (
            {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}
            if len(jobs) > 1
            else parts[0]
            for parts in zip(*tallies, strict=True)
        )
        return Outcome(Tally(*joined), stream.seconds, stream.compile_seconds)


class _Stream:
    """The tasks of several jobs, kept a bounded distance ahead of whoever merges them."""

    def __init__(
        self, runner: Runner, jobs: list[Job], trials: range, report: Callable[[int], None]
    ) -> None:
        self._runner, self._report = runner, report
        self.seconds = self.compile_seconds = 0.0
        self._clock = time.perf_counter()
        self._started = self._start(jobs, trials)
        self._under_way: deque[tuple[Job, range, Any]] = deque()
        self._ahead = 4 * runner.workers.count

    def _start(self, jobs: list[Job], trials: range) -> Iterator[tuple[Job, range, Any]]:
        store = self._runner.store
        for job in jobs:
            submit, finished = None, store.finished(job) if store else []
            known = set(finished)
            for task in split_into_tasks(trials, task_size(job, len(trials) * len(jobs)), finished):
                stored = store.load(job, task) if store and task in known else None
                if stored is None and submit is None:
                    submit, seconds = self._runner.workers.accept(job)
                    self.compile_seconds += seconds
                    self._clock += seconds
                yield job, task, stored or submit(task)  # type: ignore[misc]

    def results(self, job: Job) -> Iterator[Tally]:
        while True:
            while len(self._under_way) < self._ahead and (started := next(self._started, None)):
                self._under_way.append(started)
            if not self._under_way or self._under_way[0][0] is not job:
                return
            _, task, pending = self._under_way.popleft()
            yield self._collect(job, task, pending)
            self._report(len(task) * job.candidates)

    def _collect(self, job: Job, task: range, pending: Any) -> Tally:
        if isinstance(pending, tuple):
            tally, seconds = pending
            self._clock = time.perf_counter()
        else:
            tally, compiled = pending.result()
            overlap = max(compiled - self.compile_seconds, 0.0)  # workers compile side by side
            self.compile_seconds += overlap
            now = time.perf_counter()
            seconds, self._clock = max(now - self._clock - overlap, 0.0), now
            if self._runner.store:
                self._runner.store.save(job, task, tally, seconds)
        self.seconds += seconds
        return tally
