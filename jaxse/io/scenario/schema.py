"""The keys of a scenario. A filter's own options are declared by its class."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, model_validator

from jaxse.engine.metrics import RANKABLE

SCENARIO_VERSION = 1
MOST_STEPS = 10_000_000
MOST_TRIALS = 2**31

Quantity = Literal["vm", "va", "p", "q", "p_flow", "q_flow", "current", "current_angle"]
DeviceName = Literal["rtu", "pmu", "ami"]
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]
Ids = Annotated[list[int], Field(min_length=1)]


def _shape(value: object) -> str:
    return "[]" if isinstance(value, list | dict) else "()"


# Telling the two shapes apart first keeps an error to the one that the user wrote.
Sigma = Annotated[
    Annotated[Positive, Tag("()")] | Annotated[dict[Quantity, Positive], Tag("[]")],
    Discriminator(_shape),
]
Buses = Annotated[
    Annotated[Literal["all", "rest"], Tag("()")] | Annotated[Ids, Tag("[]")], Discriminator(_shape)
]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    def refuse_unused(self, choice: str, uses: dict[str, set[str]]) -> None:
        """A key that the chosen model ignores is a mistake, and must not pass in silence."""
        chosen = getattr(self, choice)
        for key in sorted(self.model_fields_set & set().union(*uses.values()) - uses[chosen]):
            users = " or ".join(f'"{name}"' for name, keys in uses.items() if key in keys)
            raise ValueError(
                f'{key} does nothing with {choice} = "{chosen}": remove it, or use {users}'
            )

    def require(self, choice: str, *keys: str) -> None:
        if all(getattr(self, key) is None for key in keys):
            raise ValueError(
                f'{choice} = "{getattr(self, choice)}" needs {" or ".join(keys)}: add it'
            )


class NetworkTable(Table):
    case: str = "ieee30"
    extend_to: Count | None = None
    extend_seed: int = Field(default=0, ge=0)


LOAD_KEYS = {
    "constant": set(),
    "trend": {"change"},
    "fluctuation": {"amplitude", "paths", "moves"},
    "walk": {"amplitude", "paths", "moves"},
    "profile": {
        *("file", "columns", "first_row", "scale", "moves"),
        *("date_order", "decimal", "encoding", "sheet"),
    },
}


class Load(Table):
    model: Literal["constant", "trend", "fluctuation", "walk", "profile"] = "trend"
    dispatch: Literal["slack", "proportional"] = "slack"
    change: float = Field(default=0.1, gt=-1)
    amplitude: float = Field(default=0.05, ge=0, lt=1)
    paths: Count = 32
    moves: Literal["scan", "frame"] = "scan"
    file: str | None = None
    columns: list[str] | None = None
    first_row: int = Field(default=0, ge=0)
    scale: Literal["peak", "mean", "factor", "mw"] = "peak"
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.refuse_unused("model", LOAD_KEYS)
        if self.model == "profile":
            self.require("model", "file")
        return self

    @property
    def is_random(self) -> bool:
        return self.model in ("fluctuation", "walk")


class MeterGroup(Table):
    device: DeviceName = "rtu"
    buses: Buses | None = None
    largest_generators: Count | None = None
    branches: Ids | None = None
    element_type: str | None = None
    ends: Literal["all", "from", "to"] = "all"
    quantities: Annotated[list[Quantity], Field(min_length=1)] | None = None
    sigma: Sigma | None = None
    period: Count = 1

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [self.buses, self.largest_generators, self.branches].count(None) != 2:
            raise ValueError("give exactly one of buses, largest_generators and branches")
        if self.element_type is not None and self.branches is None:
            raise ValueError(
                "element_type says what kind the branches are: list them, or remove it"
            )
        return self


class Meters(Table):
    placement: Literal["full", "list"] = "full"
    sigma: Sigma | None = None
    period: Count = 1
    groups: list[MeterGroup] = []
    require_observable: bool = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.refuse_unused("placement", METER_KEYS)
        if self.placement == "list" and not self.groups:
            raise ValueError('placement = "list" has no meters: add a [[meters.groups]] table')
        return self


METER_KEYS = {"full": {"sigma", "period"}, "list": set()}


class Selection(Table):
    """Channels that match every key that is given."""

    quantities: list[Quantity] | None = None
    devices: list[DeviceName] | None = None
    buses: Ids | None = None


NOISE_KEYS = {
    "gaussian": {"mean", "variance", "scale"},
    "laplace": {"mean", "variance", "scale"},
    "cauchy": {"mean", "scale"},
    "student-t": {"mean", "variance", "scale", "dof"},
    "mixture": {"components"},
}


class Distribution(Table):
    model: Literal["gaussian", "laplace", "cauchy", "student-t", "mixture"] = "gaussian"
    mean: float = 0.0
    variance: float | None = Field(default=None, ge=0)
    scale: float | None = Field(default=None, ge=0)
    dof: Positive | None = None
    components: "Annotated[list[MixtureComponent], Field(min_length=1)] | None" = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.refuse_unused("model", NOISE_KEYS)
        if self.variance is not None and self.scale is not None:
            raise ValueError("variance and scale say the same thing: keep one")
        if self.model == "student-t":
            self.require("model", "dof")
            if self.variance is not None and (self.dof or 0) <= 2:
                raise ValueError("Student-t noise has no variance unless dof > 2: give scale")
        if self.model == "mixture":
            self.require("model", "components")
            total = sum(component.weight for component in self.components or ())
            if not math.isclose(total, 1, abs_tol=1e-6):
                raise ValueError(f"the components' weights add up to {total:g}: make that 1")
        return self


class MixtureComponent(Distribution):
    weight: float = Field(ge=0, le=1)


class NoiseOverride(Distribution, Selection):
    pass


class NoiseTable(Distribution):
    overrides: list[NoiseOverride] = []


_SELECTION = set(Selection.model_fields)
EVENT_KEYS = {
    "gross-error": {"size", "factor", *_SELECTION},
    "lost": {"probability", *_SELECTION},
    "load-step": {"buses", "change"},
    "generation-step": {"buses", "change"},
    "setpoint-step": {"buses", "change"},
}


class Event(Selection):
    kind: Literal["gross-error", "lost", "load-step", "generation-step", "setpoint-step"]
    step: int = Field(ge=0)
    duration: Count | None = None
    size: float | None = None
    factor: float | None = None
    probability: float = Field(default=1.0, ge=0, le=1)
    change: float | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.refuse_unused("kind", EVENT_KEYS)
        if self.kind == "gross-error":
            self.require("kind", "size", "factor")
        elif self.changes_truth:
            self.require("kind", "change")
        return self

    @property
    def changes_truth(self) -> bool:
        return self.kind.endswith("-step")


class Scenario(Table):
    version: Literal[1] = 1
    description: str = ""
    steps: int = Field(default=50, ge=1, le=MOST_STEPS)
    warmup: int = Field(default=0, ge=0, le=MOST_STEPS)
    trials: int = Field(default=100, ge=1, le=MOST_TRIALS)
    seed: int = Field(default=0, ge=0)
    objective: Literal[RANKABLE] = "j"  # type: ignore[valid-type]
    network: NetworkTable = NetworkTable()
    load: Load = Load()
    meters: Meters = Meters()
    noise: NoiseTable = NoiseTable()
    events: list[Event] = []
    filters: dict[str, dict[str, Any]] = {}


def explicit(table: BaseModel) -> dict[str, Any]:
    """The table with its defaults written out, less the keys that its choices leave unused."""
    choices = {
        Load: ("model", LOAD_KEYS),
        Meters: ("placement", METER_KEYS),
        Distribution: ("model", NOISE_KEYS),
        Event: ("kind", EVENT_KEYS),
    }
    unused: set[str] = set()
    for kind, (choice, uses) in choices.items():
        if isinstance(table, kind):
            unused = set().union(*uses.values()) - uses[getattr(table, choice)]

    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return [plain(item) for item in value]
        return explicit(value) if isinstance(value, BaseModel) else value

    return {
        key: plain(value) for key, value in table if key not in unused and value not in (None, [])
    }
