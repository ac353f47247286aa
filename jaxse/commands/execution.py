"""How and where a study runs: the options that `run`, `tune` and `sweep` share."""

import hashlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from jaxse.engine.identity import digest
from jaxse.engine.runner import Runner
from jaxse.engine.workers import ClusterWorkers, LocalWorkers, Workers
from jaxse.errors import InputError, JaxseWarning, suggestion
from jaxse.grid.model import stiffness
from jaxse.io.scenario.setup import Setup
from jaxse.io.store import StudyFolder, claim_folder
from jaxse.results.base import Result

PRECISIONS = ("float64", "float32")
_FLOAT32_STIFFNESS = 1e12  # the square root of this, times float32's rounding, is a tenth of σ


class Execution(TypedDict, total=False):
    out: str | os.PathLike[str] | None
    resume: bool
    device: str
    precision: str
    block_size: int | None
    scheduler: Any
    progress: bool | None


def require_one_of(name: str, value: object, allowed: tuple[str, ...]) -> None:
    if value not in allowed:
        raise InputError(f"{name} = {value!r}: {suggestion(value, allowed)}")


def require_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} = {value!r}: use a whole number of at least {least}")


def overrides_with(overrides: Any, **keys: Any) -> dict[str, Any]:
    """The user's overrides, plus those top-level keys that were given as arguments."""
    return {**(overrides or {}), **{key: value for key, value in keys.items() if value is not None}}


@contextmanager
def progress_bars(shown: bool | None) -> Iterator[Callable[[str, int], Callable[[int], None]]]:
    """Bars on standard error; by default only where that is a terminal."""
    shown = sys.stderr.isatty() if shown is None else shown
    label = TextColumn("{task.description}", markup=False)
    columns = (
        label,
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
    )
    bars = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)

    def new_bar(description: str, total: int) -> Callable[[int], None]:
        if not (shown and description):
            return lambda done: None
        bars.start()
        task = bars.add_task(description, total=total)
        return lambda done: bars.advance(task, done)

    try:
        yield new_bar
    finally:
        if bars.tasks:
            bars.stop()


@dataclass(frozen=True)
class Workspace:
    """A runner, and the folder that its study is written to."""

    runner: Runner
    folder: StudyFolder | None

    def deliver(self, result: Result, trials: int = 0) -> None:
        if self.folder is not None:
            save_with_report(result, self.folder.path)
            self.folder.record(trials)


def save_with_report(result: Result, folder: str | os.PathLike[str]) -> None:
    result.save(folder)
    page = Path(folder) / "report.html"
    try:
        page.unlink(missing_ok=True)  # an earlier run's page must not pass for this one's
        # Only a study with a folder should wait for matplotlib.
        from jaxse.reporting.page import write_page

        write_page(result, page.parent)
    except Exception as error:
        message = f"the results are saved, but {page} is not ({error!r}): try `jaxse report`"
        warnings.warn(message, JaxseWarning, stacklevel=1)


def check_precision(setup: Setup, execution: Execution) -> None:
    if execution.get("precision") != "float32":
        return
    if (value := stiffness(setup.network, setup.channels)) > _FLOAT32_STIFFNESS:
        raise InputError(
            f"float32 cannot resolve {setup.network.name} with these meters: rounding "
            f"alone moves a reading by {np.sqrt(value) * np.finfo('f4').eps:.2g} σ. Use float64"
        )


def identity_of(setup: Setup, command: str, **details: Any) -> dict[str, Any]:
    """All that makes a study this study and no other, except for how many trials it has."""
    scenario, network = setup.resolved(), setup.network
    del scenario["trials"], scenario["description"]
    # The contents matter, and not where the files happen to lie.
    scenario["network"] = digest(
        [network.ybus.data, network.load, network.generation, network.bus_ids]
    )
    if "file" in scenario["load"]:
        with Path(scenario["load"]["file"]).open("rb") as file:
            scenario["load"]["file"] = hashlib.file_digest(file, "sha256").hexdigest()
    return {
        "command": command,
        "scenario": scenario,
        "own_filters": digest(dict(setup.own_filters)),
        **details,
    }


@contextmanager
def open_workspace(
    identity: Callable[[], dict[str, Any]], trials: int, /, **execution: Unpack[Execution]
) -> Iterator[Workspace]:
    """Check the options, claim the folder and start the workers."""
    for name in execution.keys() - Execution.__optional_keys__:
        raise TypeError(
            f"unexpected argument {name!r}: {suggestion(name, Execution.__optional_keys__)}"
        )
    precision, device = execution.get("precision", "float64"), execution.get("device", "auto")
    out, resume = execution.get("out"), execution.get("resume", False)
    scheduler, block_size = execution.get("scheduler"), execution.get("block_size")
    require_one_of("precision", precision, PRECISIONS)
    if block_size is not None:
        require_count("block_size", block_size)
    if resume and out is None:
        raise InputError("--resume continues a study from its folder: give --out too")
    with ExitStack() as stack:
        workers: Workers = (
            LocalWorkers(device) if scheduler is None else ClusterWorkers(scheduler, device)
        )
        stack.enter_context(closing(workers))
        folder = None
        if out is not None:
            study = identity() | {"precision": precision}
            folder = stack.enter_context(claim_folder(out, study, trials, resume))
        progress = stack.enter_context(progress_bars(execution.get("progress")))
        store = None if folder is None else folder.tasks
        yield Workspace(Runner(workers, precision, block_size, store, progress), folder)
