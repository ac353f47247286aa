"""The one measurement update behind every Kalman-type filter."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxse.filters.base import Frame
from jaxse.filters.linalg import solve_lower
from jaxse.filters.linearise import Cubature, Jacobian, Linearisation, Regression, Unscented
from jaxse.filters.loop import has_settled, iterate
from jaxse.filters.options import Configurable, choice, count, flag, number, part
from jaxse.filters.reweight import Correntropy, Exponential, Fit, Huber, Reweighting, StudentT
from jaxse.filters.solvers import Solution, gain_rows, joseph_factor, solve
from jaxse.grid.model import Model

LINEARISATIONS = {"jacobian": Jacobian, "unscented": Unscented, "cubature": Cubature}
REWEIGHTINGS = {
    "none": None,
    "correntropy": Correntropy,
    "exponential": Exponential,
    "huber": Huber,
    "student-t": StudentT,
}
_LIKELIHOOD_NU = 3.0


class PerChannel(eqx.Module):
    """In units of the σ that the update was given; zero where a reading is absent."""

    residual: Float[Array, " m"]
    weight: Float[Array, " m"]
    state_variance: Float[Array, " m"]  # diag(H P Hᵀ)
    gain: Float[Array, "m n"]


class Posterior(eqx.Module):
    """All that an update can tell. The compiler drops whatever is not used."""

    mean: Float[Array, " n"]
    factor: Float[Array, "n n"]
    channels: PerChannel
    memory: tuple
    nis: Array
    nll: Array
    iterations: Array


class Update(Configurable):
    """Linearise, weigh, solve; and repeat while the weights or the linearisation change."""

    linearise: Linearisation = part(LINEARISATIONS, "jacobian")
    reweight: tuple[Reweighting, ...] = part(REWEIGHTINGS, "none", several=True)
    gate: Array | None = number(None, positive=True)
    relinearise: bool = flag(False)
    reuse_measurements: bool = flag(False)
    max_iterations: int | None = count(None, high=1000)
    tolerance: Array = number(1e-3, low=0)
    solver: str = choice("auto", "cholesky", "qr")

    @property
    def is_robust(self) -> bool:
        return bool(self.reweight) or self.gate is not None

    @property
    def _passes(self) -> int:
        if not (self.reweight or self.relinearise or self.reuse_measurements):
            return 1
        wanted = [rule.passes for rule in self.reweight] + [10 if self.relinearise else 1]
        return self.max_iterations or max(wanted)

    def init(self) -> tuple:
        return tuple(rule.init() for rule in self.reweight)

    def __call__(
        self, model: Model, frame: Frame, mean: Array, factor: Array, memory: tuple
    ) -> Posterior:
        if model.fast is None:
            return self._on_channels(model, frame, mean, factor, memory)
        fast_model, fast = model.fast, model.fast_channels

        def between_scans() -> Posterior:
            readings = Frame(jnp.asarray(frame.values)[fast], jnp.asarray(frame.sigma)[fast])
            posterior = self._on_channels(fast_model, readings, mean, factor, memory)
            everywhere = jax.tree.map(
                lambda rows: jnp.zeros((len(frame.values), *rows.shape[1:])).at[fast].set(rows),
                posterior.channels,
            )
            return dataclasses.replace(posterior, channels=everywhere)

        return jax.lax.cond(
            frame.scan, lambda: self._on_channels(model, frame, mean, factor, memory), between_scans
        )

    def _on_channels(
        self, model: Model, frame: Frame, mean: Array, factor: Array, memory: tuple
    ) -> Posterior:
        if not self.reuse_measurements:
            return self._from_prior(model, frame, mean, factor, memory, self._passes)

        def again(prior: tuple, index: Array) -> tuple[tuple, Posterior, Array]:
            posterior = self._from_prior(model, frame, prior[0], prior[1], prior[2], passes=1)
            # Only the first pass has innovations: the later ones have seen these readings.
            nis, nll = jnp.where(index == 0, jnp.stack([posterior.nis, posterior.nll]), prior[3])
            carry = (posterior.mean, posterior.factor, posterior.memory, jnp.stack([nis, nll]))
            settled = has_settled(posterior.mean, prior[0], self.tolerance)
            return carry, dataclasses.replace(posterior, nis=nis, nll=nll), settled

        _, posterior, passes = iterate(again, (mean, factor, memory, jnp.zeros(2)), self._passes)
        return dataclasses.replace(posterior, iterations=passes)

    def _from_prior(
        self, model: Model, frame: Frame, mean: Array, factor: Array, memory: tuple, passes: int
    ) -> Posterior:
        n, own = model.state_count, len(mean)
        use_qr = uses_qr(self.solver, model)
        relinearises = self.relinearise and passes > 1
        u = jnp.zeros(own + self.linearise.extra_unknowns(n))

        def regression_at(u: Array) -> Regression:
            local = self.linearise(model, frame, (mean + factor @ u[:own])[:n], factor[:n])
            from_prior = local.innovation + local.slope.times(u.at[own:].set(0.0))
            return dataclasses.replace(local, innovation=from_prior)

        first = self.linearise(model, frame, mean[:n], factor[:n])
        admitted = frame.present
        if self.gate is not None:
            admitted &= first.innovation**2 <= self.gate**2 * first.predicted_variance()
        needs_variance = any(rule.needs_variance for rule in self.reweight)
        variance = first.predicted_variance() - 1 if needs_variance else jnp.zeros(len(admitted))

        def one_pass(carry: tuple, index: Array) -> tuple[tuple, tuple, Array]:
            u, variance, memory = carry
            regression = regression_at(u) if relinearises else first
            residual = regression.residual(u) if passes > 1 else regression.innovation
            fit = Fit(-u[:own], residual, admitted, variance, index == 0)
            memory, prior_weights, weights, offset = self._weigh(model, fit, memory, len(u))
            target = regression.innovation - offset
            # Absent rows are zero already, and the compiler drops a product with ones.
            applied = weights if self.is_robust else jnp.ones_like(weights)
            solution = solve(regression, target, prior_weights, applied, use_qr)
            if needs_variance:
                variance = _state_variance(regression, solution.posterior_factor(jnp.eye(own)))
            new, old = mean + factor @ solution.u[:own], mean + factor @ u[:own]
            result = (
                solution,
                prior_weights,
                weights,
                offset,
                regression if relinearises else None,
            )
            return (solution.u, variance, memory), result, has_settled(new, old, self.tolerance)

        (u, _, memory), result, iterations = iterate(one_pass, (u, variance, memory), passes)
        solution, prior_weights, weights, offset, last = result
        regression = last if relinearises else first
        if any(rule.joseph for rule in self.reweight):
            posterior = joseph_factor(regression, solution, factor, prior_weights, weights, use_qr)
        else:
            posterior = solution.posterior_factor(factor)

        residual = regression.residual(u) - offset
        readings = jnp.maximum(frame.present.sum(), 1)
        chi_square = _squared_length(regression, u, prior_weights) + weights @ residual**2
        if self.is_robust:
            deviance = _student_t_deviance(regression, residual, offset, frame.present, use_qr)
        else:
            deviance = chi_square + solution.log_determinant()
        deviance += 2 * jnp.sum(jnp.where(frame.present, jnp.log(frame.sigma), 0.0))
        gain = weights[:, None] * gain_rows(regression, solution, factor)
        state_variance = _state_variance(regression, solve_lower(factor, posterior))
        return Posterior(
            mean=mean + factor @ u[:own],
            factor=posterior,
            channels=PerChannel(residual, weights, state_variance, gain),
            memory=memory,
            nis=chi_square / readings,
            nll=deviance / (2 * readings),
            iterations=iterations,
        )

    def _weigh(
        self, model: Model, fit: Fit, memory: tuple, unknowns: int
    ) -> tuple[tuple, Array, Array, Array]:
        """The rules' memory, then prior weights, reading weights and reading offsets."""
        prior, readings = jnp.ones(len(fit.prior)), jnp.where(fit.present, 1.0, 0.0)
        offset, remembered = jnp.zeros(len(readings)), []
        for rule, old in zip(self.reweight, memory, strict=True):
            new, weights = rule(old, fit)
            remembered.append(new)
            prior, readings = prior * weights.prior, readings * weights.readings
            offset += jnp.where(fit.present, weights.offset, 0.0)
        if model.is_exact is not None:
            readings = jnp.where(model.is_exact, 1.0, readings)
            offset = jnp.where(model.is_exact, 0.0, offset)
        prior = jnp.concatenate([prior, jnp.ones(unknowns - len(prior))])
        return tuple(remembered), prior, readings, offset


def uses_qr(solver: str, model: Model) -> bool:
    return solver == "qr" or (solver == "auto" and model.stiff)


def _state_variance(regression: Regression, whitened_factor: Array) -> Array:
    spread = regression.slope.dense()[:, : len(whitened_factor)] @ whitened_factor
    return jnp.sum(spread**2, axis=1)


def _squared_length(regression: Regression, u: Array, prior_weights: Any) -> Array:
    squares = prior_weights * u**2
    return squares.sum() - 2 * squares[-1] if regression.last_is_negative else squares.sum()


def _student_t_deviance(
    regression: Regression, residual: Array, offset: Array, present: Array, use_qr: bool
) -> Array:
    """A variational bound on −2·log-likelihood if the noise is Student-t.

    A robust filter's own weights cannot score it: rejecting every reading would score best.
    """
    nu, unknowns = _LIKELIHOOD_NU, regression.slope.dense().shape[1]
    precision = (nu + 1) / (nu + residual**2)
    weights, target = jnp.where(present, precision, 0.0), regression.innovation - offset
    solution: Solution = solve(regression, target, jnp.ones(unknowns), weights, use_qr)
    misfit = weights @ (regression.residual(solution.u) - offset) ** 2
    price = jnp.sum(jnp.where(present, nu * (precision - 1) - (nu + 1) * jnp.log(precision), 0.0))
    length = _squared_length(regression, solution.u, 1.0)
    return length + misfit + solution.log_determinant() + price
