"""The Kalman-type filter: a forecast, an update, and optional adaptation and recovery."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxse.filters.adapt import Window, Windowed
from jaxse.filters.base import Filter, Frame, Info
from jaxse.filters.forecast import Forecast, Holt, Persistence, Prediction
from jaxse.filters.load_space import LoadSpace
from jaxse.filters.loop import select
from jaxse.filters.options import flag, part
from jaxse.filters.recovery import Watch, check_lock_out, start_watch
from jaxse.filters.update import Update
from jaxse.grid.channels import Channels
from jaxse.grid.model import Model
from jaxse.grid.network import Network

FORECASTS = {"holt": Holt, "persistence": Persistence, "load-space": LoadSpace}
ADAPTATIONS = {"none": None, "process": Windowed, "measurement": Windowed, "both": Windowed}


class KalmanState(eqx.Module):
    """The network's states come first in `mean`, then any that the forecast adds."""

    mean: Float[Array, " n"]
    factor: Float[Array, "n n"]  # lower triangular; covariance = factor @ factor.T
    forecast: Any
    update: tuple
    window: Window | None
    watch: Watch | None


class KalmanFilter(Filter):
    """Every named Kalman filter is a choice of these parts."""

    forecast: Forecast = part(FORECASTS, "holt")
    update: Update = part({"kalman": Update}, "kalman")
    adapt: Windowed | None = part(ADAPTATIONS, "none")
    square_root: bool = flag(False)
    pseudo_readings: bool = flag(False)
    recover: bool = flag(True)

    def prepare(self, network: Network, channels: Channels) -> Self:
        return dataclasses.replace(self, forecast=self.forecast.prepare(network, channels))

    @property
    def shared_forecast(self) -> Any:
        depends_on_data = self.update.is_robust or self.adapt is not None
        has_one_gain = isinstance(self.forecast, Persistence) and not self.update.reuse_measurements
        return self.forecast if has_one_gain and not depends_on_data else None

    def init(self, model: Model, x0: Array, key: Array | None = None) -> KalmanState:
        memory, mean, factor = self.forecast.init(model, jnp.asarray(x0))
        m = len(model.sigma)
        watches = self.recover and self.update.is_robust
        return KalmanState(
            mean,
            factor,
            memory,
            self.update.init(),
            None if self.adapt is None else self.adapt.init(len(mean), m),
            start_watch(m, trusts_start=self.start != "flat") if watches else None,
        )

    def predict(self, model: Model, state: KalmanState, frame: Frame) -> tuple[Any, Prediction]:
        """The forecast's memory, and its prediction for `frame`, whose readings are not used."""
        memory, prediction = self.forecast.predict(
            model, state.forecast, state.mean, state.factor, frame
        )
        if self.adapt is not None and state.window is not None:
            prediction = self.adapt.prediction(state.window, prediction, frame.dt)
        return memory, prediction

    def forecast_ahead(self, model: Model, state: KalmanState, steps: Array) -> tuple[Array, Array]:
        """Forecasts and their standard deviations, a row for each number of steps ahead."""
        n, nothing = model.state_count, jnp.zeros(0)

        def ahead(dt: Array) -> tuple[Array, Array]:
            frame = Frame(nothing, nothing, dt, scan=model.fast is None)
            prediction = self.predict(model, state, frame)[1]
            return prediction.mean[:n], jnp.sqrt(prediction.total_variances()[:n])

        return jax.lax.map(ahead, jnp.asarray(steps, state.mean.dtype))

    def step(self, model: Model, state: KalmanState, frame: Frame) -> tuple[KalmanState, Info]:
        n, stated = model.state_count, frame
        memory, prediction = self.predict(model, state, frame)
        prior_factor = prediction.factor(self.square_root or model.stiff)
        window = state.window
        if self.adapt is not None and window is not None:
            frame = self.adapt.frame(window, frame)
        update_model = model
        if self.pseudo_readings:
            filled = jnp.where(frame.present, frame.values, model(prediction.mean[:n]))
            frame = dataclasses.replace(frame, values=filled)
            update_model = dataclasses.replace(model, fast=None, fast_channels=None)

        posterior = self.update(update_model, frame, prediction.mean, prior_factor, state.update)

        memory = self.forecast.learn(memory, prediction.mean, prior_factor, posterior, frame)
        if self.adapt is not None and window is not None:
            window = self.adapt.learn(window, prediction.mean, posterior, frame)
        new = KalmanState(posterior.mean, posterior.factor, memory, posterior.memory, window, None)
        restart = jnp.asarray(False)
        if state.watch is not None:
            errors = posterior.channels.residual * frame.sigma / stated.sigma
            watch, restart, x = check_lock_out(state.watch, model, stated, new.mean[:n], errors)
            fresh = dataclasses.replace(self.init(model, x), watch=None)
            new = dataclasses.replace(select(restart, fresh, new), watch=watch)
        return new, Info(
            estimate=new.mean[:n],
            forecast=prediction.mean[:n],
            factor=new.factor[:n, :n],
            forecast_factor=prior_factor[:n, :n],
            weights=posterior.channels.weight,
            nis=posterior.nis,
            nll=posterior.nll,
            iterations=posterior.iterations,
            recovered=restart,
            gain=posterior.channels.gain[:, :n].T / frame.sigma[None, :],
        )
