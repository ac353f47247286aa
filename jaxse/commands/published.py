"""The figures and rankings that the four papers publish, and the scenario behind each."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Published(NamedTuple):
    title: str
    scenario: str
    metric: str
    values: Mapping[str, float]  # by the scenario's label; lower is better
    is_rank: bool = False  # the paper has only a plot, so `values` are places
    bus: int | None = None  # the metric is taken at this bus alone
    overrides: Mapping[str, Any] = {}


def _zhang(title: str, scenario: str, *values: float, metric: str = "j", **more: Any) -> Published:
    by_label = dict(zip(("ekf", "ukf", "aekf", "mcc-ekf", "amcc-ekf"), values, strict=True))
    return Published(f"Zhang table {title}", f"zhang-{scenario}", metric, by_label, **more)


def _sun(title: str, scenario: str, metric: str = "j", bus: int | None = None) -> Published:
    places = {
        "en-mcvukf": 1,
        "mcvukf": 2,
        "mcukf": 3,
        "mcc-ekf": 3,
        "en-ukf": 4,
        "ukf": 5,
        "ekf": 5,
    }
    if bus is not None:  # the text says only that the two proposed filters beat the rest
        places = {label: 1 if place <= 2 else 2 for label, place in places.items()}
    return Published(f"Sun figure {title}", f"sun-{scenario}", metric, places, True, bus)


def _johnson(title: str, metric: str, *values: float, gated: bool = True) -> Published:
    by_label = dict(zip(("isckf", "ckf", "ukf", "ekf"), values, strict=False))
    overrides = {} if gated else {"filters.*.gate": None}
    return Published(
        f"Johnson table {title}", "johnson-ieee30", metric, by_label, overrides=overrides
    )


def _wang(title: str, scenario: str, labels: str, *columns: tuple[float, ...]) -> list[Published]:
    metrics = {
        "mre_vm": "mean magnitude error [%]",
        "max_re_vm": "largest magnitude error [%]",
        "mae_va": "mean angle error [rad]",
        "max_va": "largest angle error [rad]",
    }
    return [
        Published(
            f"Wang table {title}, {words}",
            scenario,
            metric,
            dict(zip(labels.split(), column, strict=True)),
        )
        for (metric, words), column in zip(metrics.items(), columns, strict=False)
    ]


PAPERS: dict[str, list[Published]] = {
    "zhang": [
        _zhang("1: IEEE 30, Gaussian, j", "ieee30-gaussian", 0.39, 0.29, 0.31, 0.25, 0.16),
        _zhang("2: IEEE 14, mixture, j", "ieee14-mixture", 0.53, 0.41, 0.49, 0.33, 0.23),
        _zhang("3: IEEE 30, mixture, j", "ieee30-mixture", 0.55, 0.41, 0.48, 0.32, 0.24),
        # Its caption says 30 buses, and the text says 14.
        _zhang("4: IEEE 14, Laplace, j", "ieee14-laplace", 0.65, 0.48, 0.53, 0.36, 0.28),
        _zhang("5: IEEE 30, Laplace, j", "ieee30-laplace", 0.59, 0.52, 0.46, 0.38, 0.23),
        _zhang(
            "6: fluctuation, MAE at bus 3 [pu]",
            "ieee30-fluctuation",
            0.06,
            0.05,
            0.05,
            0.03,
            0.01,
            metric="mae_vm",
            bus=3,
        ),
        _zhang(
            "6: fluctuation, RMSE at bus 3 [pu]",
            "ieee30-fluctuation",
            0.25,
            0.21,
            0.23,
            0.18,
            0.12,
            metric="rmse_vm",
            bus=3,
        ),
        _zhang("7: IEEE 30, outliers, j", "ieee30-outliers", 0.56, 0.46, 0.48, 0.36, 0.24),
    ],
    "sun": [
        *(_sun(f"2: IEEE {size}, mixture, j", f"ieee{size}-mixture") for size in (14, 30, 57)),
        _sun("3: Laplace, MAE at bus 3 [pu]", "ieee14-laplace", "mae_vm", bus=3),
        _sun("4: bad data, j", "ieee30-bad-data"),
        _sun("5: load drop, MAE at bus 3 [pu]", "ieee30-load-drop", "mae_vm", bus=3),
    ],
    "johnson": [
        _johnson("1: magnitude MAE [pu]", "mae_vm", 0.854e-3, 3.9e-3, 4.2e-3, 4.4e-3),
        _johnson("1: angle MAE [rad]", "mae_va", 1.7e-3, 3.3e-3, 4.9e-3, 4.7e-3),
        _johnson(
            "1: magnitude MAE, no gate [pu]",
            "mae_vm",
            0.854e-3,
            3.9e-3,
            4.2e-3,
            4.4e-3,
            gated=False,
        ),
        _johnson("4: APEP [%]", "apep", 0.32, 0.35),
        _johnson("4: AVEP [%]", "avep", 0.21, 0.96),
    ],
    # The paper's KKPF learns from true states, so its figures stand beside the oracle-aided one.
    "wang": [
        *_wang(
            "2: particles",
            "wang-particles",
            "pf-10 pf-20 pf-30 kkpf-10-oracle kkpf-20-oracle kkpf-30-oracle",
            (0.3880, 0.3202, 0.3090, 0.0083, 0.0053, 0.0039),
        ),
        *_wang(
            "3: case141",
            "wang-case141",
            "ekf ckf pf kkpf-oracle",
            (0.0698, 0.0682, 0.2726, 0.0024),
            (0.4604, 0.2981, 1.2577, 0.0123),
            (0.0291, 0.0080, 0.0140, 0.00022),
            (0.3244, 0.0410, 0.0714, 0.00128),
        ),
        *_wang(
            "4: 246 buses", "wang-246", "ekf ckf pf kkpf-oracle", (0.0940, 0.0801, 0.3275, 0.0031)
        ),
        *_wang("5: Laplace", "wang-246-laplace", "pf kkpf-oracle", (0.334295, 0.003161)),
    ],
}
