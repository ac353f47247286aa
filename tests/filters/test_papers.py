"""Each paper's filter against a plain NumPy version of its equations, on the same readings."""

import numpy as np
import pytest

import jaxse
from tests import textbook as book
from tests.support import MIXTURE, estimates, small

SLOPE_ONLY = {"remainder": False, "kappa": "3-n", "recover": False}
CASES = {
    "ekf": ("ekf", {}, book.ekf),
    "iekf": ("iekf", {"max_iterations": 3, "tolerance": 0}, lambda h, s: book.ekf(h, s, passes=3)),
    "ukf": ("ukf", {}, lambda h, s: book.ukf(h, s, kappa=1)),
    "ukf with Sun's κ": ("ukf", {"kappa": "3-n"}, lambda h, s: book.ukf(h, s, kappa=3 - 27)),
    "ckf": ("ckf", {}, lambda h, s: book.ukf(h, s, kappa=0)),
    "isckf": ("isckf", {}, lambda h, s: book.ukf(h, s, kappa=0, passes=3)),
    "isckf as printed": (
        "isckf",
        {"reuse_measurements": True},
        lambda h, s: book.ukf(h, s, kappa=0, passes=3, reuse=True),
    ),
    "en-ukf": ("en-ukf", {"recover": False}, lambda h, s: book.ukf(h, s, 1, exponential=True)),
    "aekf": ("aekf", {"window": 5}, lambda h, s: book.adaptive_correntropy(h, s, 1e9, window=5)),
    "mcc-ekf": ("mcc-ekf", {"recover": False}, book.correntropy),
    "amcc-ekf": (
        "amcc-ekf",
        {"recover": False, "window": 5},
        lambda h, s: book.adaptive_correntropy(h, s, window=5),
    ),
    "mcvukf": ("mcvukf", SLOPE_ONLY, lambda h, s: book.correntropy(h, s, -24, centred=True)),
    "en-mcvukf": (
        "en-mcvukf",
        SLOPE_ONLY,
        lambda h, s: book.correntropy(h, s, -24, centred=True, exponential=True),
    ),
}


@pytest.mark.parametrize("label", CASES)
def test_it_agrees_with_the_textbook_form(label):
    name, options, update = CASES[label]
    model, frames, truth, _ = jaxse.problem(small(noise=MIXTURE))
    means, factors = estimates(jaxse.make_filter(name, **options), model, truth[0], frames)
    h = book.FullMetering(jaxse.load_network("ieee14"))
    expected = book.holt_filter(update(h, model.sigma), truth[0], frames.values)
    np.testing.assert_allclose(means, expected[0], atol=1e-8, rtol=0)
    np.testing.assert_allclose(factors @ factors.mT, expected[1], atol=1e-10, rtol=0)


def test_the_ekf_agrees_over_a_whole_trial_of_ieee30():
    model, frames, truth, filters = jaxse.problem("ieee30")
    h = book.FullMetering(jaxse.load_network("ieee30"))
    expected = book.holt_filter(book.ekf(h, model.sigma), truth[0], frames.values)[0]
    np.testing.assert_allclose(
        estimates(filters["ekf"], model, truth[0], frames)[0], expected, atol=1e-8, rtol=0
    )


@pytest.mark.parametrize(
    ("name", "noise", "expected", "tolerance"),
    [
        ("ekf", {}, (0.457, 8.5e-4, 9.5e-4), 0.03),
        ("ekf", MIXTURE, (0.634, 3.9e-3, 4.2e-3), 0.03),
        ("mcc-ekf", MIXTURE, (0.237, 1.2e-3, 1.4e-3), 0.05),
    ],
)
def test_reference_values_of_an_independent_implementation(name, noise, expected, tolerance):
    study = jaxse.run(
        "ieee30", trials=200, filters={name: {"start": "truth"}}, overrides={"noise": noise}
    )
    measured = [study.metric(name, metric)["mean"] for metric in ("j", "mae_vm", "mae_va")]
    assert measured == pytest.approx(expected, rel=tolerance)
