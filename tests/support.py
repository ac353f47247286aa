"""Scenarios and drivers that several test modules use."""

import equinox as eqx
import jax

MIXTURE = {
    "model": "mixture",
    "components": [{"weight": 0.75, "variance": 1}, {"weight": 0.25, "variance": 80}],
}


def small(**keys):
    """A quick scenario. Keeping its shapes the same lets tests share compiled programs."""
    base = {"steps": 8, "trials": 12, "network": {"case": "ieee14"}}
    return base | {"filters": {"ekf": {"start": "truth"}}} | keys


def track(filter, model, x0, frames):
    """Every step's Info, stacked."""
    state = filter.init(model, x0, jax.random.key(0))
    return jax.lax.scan(lambda s, frame: filter.step(model, s, frame), state, frames)[1]


@eqx.filter_jit
def estimates(filter, model, x0, frames):
    """Estimates and covariance factors alone, which is far less to compile."""
    info = track(filter, model, x0, frames)
    return info.estimate, info.factor
