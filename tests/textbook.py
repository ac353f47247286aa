"""The papers' filters in plain NumPy, in their m×m covariance forms. Nothing here uses JAX."""

import numpy as np
from numpy.linalg import cholesky, inv, norm


class FullMetering:
    """h and its hand-derived Jacobian, for full metering with the first bus as the reference."""

    def __init__(self, network):
        self.ybus = network.ybus.toarray()
        self.from_rows = network.terminal_admittance.toarray()[::2]
        self.from_node = network.terminal_node[::2]
        self.reference = np.flatnonzero(network.is_reference)[0]
        self.reference_angle = network.va[self.reference]

    def _voltage(self, x):
        vm, va = np.split(x, [len(self.ybus)])
        return vm * np.exp(1j * np.insert(va, self.reference, self.reference_angle))

    def __call__(self, x):
        v = self._voltage(x)
        injected, sent = v * (self.ybus @ v).conj(), v[self.from_node] * (self.from_rows @ v).conj()
        return np.concatenate([abs(v), injected.real, injected.imag, sent.real, sent.imag])

    def jacobian(self, x):
        v = self._voltage(x)
        dv = np.hstack([np.diag(v / abs(v)), np.delete(np.diag(1j * v), self.reference, axis=1)])
        blocks = [np.eye(len(v), len(x))]
        for rows, at in ((self.ybus, slice(None)), (self.from_rows, self.from_node)):
            ds = dv[at] * (rows @ v).conj()[:, None] + v[at, None] * (rows @ dv).conj()
            blocks += [ds.real, ds.imag]
        return np.vstack(blocks)


def holt_filter(update, x0, readings, alpha=0.8, beta=0.5, q=1e-6, p0=1e-4):
    """`update(x, P, z)` returns the posterior, and may return a new Q too."""
    x = level = forecast = x0
    slope, covariance, noise = 0 * x0, p0 * np.eye(len(x0)), q * np.eye(len(x0))
    means, covariances = [], []
    for z in readings:
        new_level = alpha * x + (1 - alpha) * forecast
        slope, level = beta * (new_level - level) + (1 - beta) * slope, new_level
        forecast = level + slope
        x, covariance, *adapted = update(
            forecast, (alpha * (1 + beta)) ** 2 * covariance + noise, z
        )
        noise = adapted[0] if adapted else noise
        means.append(x)
        covariances.append(covariance)
    return np.array(means), np.array(covariances)


def joseph(gain, slope, prior, noise):
    keep = np.eye(len(prior)) - gain @ slope
    return keep @ prior @ keep.T + gain @ noise @ gain.T


def ekf(h, sigma, passes=1):
    def update(forecast, prior, z):
        x, noise = forecast, np.diag(sigma**2)
        for _ in range(passes):
            slope = h.jacobian(x)
            gain = np.linalg.solve(slope @ prior @ slope.T + noise, slope @ prior).T
            x = forecast + gain @ (z - h(x) - slope @ (forecast - x))
        return x, joseph(gain, slope, prior, noise)

    return update


def sigma_moments(h, x, covariance, kappa):
    """Mean, covariance and cross-covariance. With κ = 0 this is the cubature rule."""
    n = len(x)
    spread = np.sqrt(n + kappa) * cholesky(covariance).T
    offsets = np.vstack([np.zeros(n), spread, -spread])
    weights = np.append(kappa, np.full(2 * n, 0.5)) / (n + kappa)
    values = np.array([h(x + offset) for offset in offsets])
    deviations = values - weights @ values
    return weights @ values, deviations.T * weights @ deviations, offsets.T * weights @ deviations


def ukf(h, sigma, kappa, passes=1, reuse=False, exponential=False):
    def update(forecast, prior, z):
        x = forecast
        for _ in range(passes):
            mean, spread, cross = sigma_moments(h, x, prior, kappa)
            noise = sigma**2 * (np.exp(abs(z - mean) / sigma) if exponential else 1)
            gain = np.linalg.solve(spread + np.diag(noise), cross.T).T
            x = forecast + gain @ (z - mean - cross.T @ inv(prior) @ (forecast - x))
            posterior = prior - gain @ cross.T
            if reuse:  # Johnson's step 14
                forecast, prior = x, posterior
        return x, posterior

    return update


def correntropy(h, sigma, kappa=None, width=3.0, centred=False, exponential=False, details=None):
    """Zhang (61)-(71), and with `kappa` Sun (14)-(50). `sigma` may be changed in place."""

    def update(forecast, prior, z):
        if kappa is None:
            predicted, slope = h(forecast), h.jacobian(forecast)
        else:
            predicted, _, cross = sigma_moments(h, forecast, prior, kappa)
            slope = cross.T @ inv(prior)
        root, x, n = cholesky(prior), forecast, len(forecast)
        for _ in range(10):
            errors = np.append(
                inv(root) @ (forecast - x), (z - predicted - slope @ (x - forecast)) / sigma
            )
            centre = np.median(abs(errors)) if centred else 0
            weights = np.exp(-((errors - centre) ** 2) / (2 * width**2))
            weights[n:] *= np.exp(-abs(errors[n:])) if exponential else 1
            wide_prior = root @ np.diag(1 / weights[:n]) @ root.T
            wide_noise = np.diag(sigma**2 / np.maximum(weights[n:], 1e-200))
            gain = wide_prior @ slope.T @ inv(slope @ wide_prior @ slope.T + wide_noise)
            x, last = forecast + gain @ (z - predicted), x
            if norm(x - last) <= 1e-3 * norm(last):
                break
        if details is not None:
            details.update(
                slope=slope, weights=weights[n:], residual=z - predicted - slope @ (x - forecast)
            )
        return x, joseph(gain, slope, prior, np.diag(sigma**2))

    return update


def adaptive_correntropy(h, stated, width=3.0, window=10, q_floor=1e-8, r_floor=0.5):
    """Zhang (32), (39) and (42), with residuals weighed by the kernel."""
    sigma, details, history = stated.copy(), {}, []
    inner = correntropy(h, sigma, width=width, details=details)

    def update(forecast, prior, z):
        x, posterior = inner(forecast, prior, z)
        history.append((x - forecast, details["residual"], details["weights"]))
        moves, residuals, weights = map(np.array, zip(*history[-window:], strict=True))
        variance = (weights * residuals**2).sum(0) / np.maximum(weights.sum(0), 1)
        variance += np.diag(details["slope"] @ posterior @ details["slope"].T)
        sigma[:] = np.sqrt(np.maximum(variance, r_floor * stated**2))
        return x, posterior, moves.T @ moves / len(moves) + q_floor * np.eye(len(x))

    return update
