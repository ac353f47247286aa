"""The same filtering job for other libraries. Each gets its readings ready-made, a plain random
walk as its forecast, and no metrics to compute, so every difference favours the peer."""

import jax
import jax.numpy as jnp
import numpy as np
from cuthbert import filter as cuthbert_filter
from cuthbert.gaussian import moments
from dynamax import nonlinear_gaussian_ssm as dynamax

PROCESS_VARIANCE, INITIAL_VARIANCE = 1e-6, 1e-4


def measurement_function(network):
    """Full metering from the admittance matrices, as a user of these libraries would write it."""
    ybus, from_rows = network.ybus.toarray(), network.terminal_admittance.toarray()[::2]
    from_node, reference = network.terminal_node[::2], int(np.argmax(network.is_reference))

    def h(x):
        vm, va = jnp.split(x, [len(ybus)])
        v = vm * jnp.exp(1j * jnp.insert(va, reference, network.va[reference]))
        injected, sent = v * (ybus @ v).conj(), v[from_node] * (from_rows @ v).conj()
        return jnp.concatenate([vm, injected.real, injected.imag, sent.real, sent.imag])

    return h


def dynamax_filter(kind, h, x0, sigma):
    eye = np.eye(len(x0))
    model = dynamax.ParamsNLGSSM(
        x0, INITIAL_VARIANCE * eye, lambda x: x, PROCESS_VARIANCE * eye, h, np.diag(sigma**2)
    )
    wanted = {"output_fields": ["filtered_means"]}
    if kind == "ekf":
        return lambda z: dynamax.extended_kalman_filter(model, z, **wanted).filtered_means
    weights = dynamax.UKFHyperParams(alpha=1.0, beta=0, kappa=1)
    return lambda z: dynamax.unscented_kalman_filter(model, z, weights, **wanted).filtered_means


def cuthbert_square_root_filter(h, x0, sigma):
    """Its linearised square-root filter, which is cheaper than a cubature one would be."""
    eye = jnp.eye(len(x0))
    filter = moments.build_filter(
        x0,
        INITIAL_VARIANCE**0.5 * eye,
        lambda state, z: (lambda x: (x, PROCESS_VARIANCE**0.5 * eye), state.mean),
        lambda state, z: (lambda x: (h(x), jnp.diag(sigma)), state.mean, z),
    )
    return lambda z: cuthbert_filter(filter, z, filter.init_prepare()).mean[1:]


def on_all_cores(one_trial, batch):
    """Readings of shape (devices, rounds, batch, steps, m) to estimates, sharded over devices."""
    mesh = jax.make_mesh((jax.device_count(),), ("cores",), (jax.sharding.AxisType.Auto,))
    spec = jax.sharding.PartitionSpec("cores")
    block = jax.vmap(one_trial) if batch > 1 else lambda z: one_trial(z[0])[None]
    sharded = jax.shard_map(
        lambda z: jax.lax.map(block, z[0])[None],
        mesh=mesh,
        in_specs=spec,
        out_specs=spec,
        check_vma=False,
    )
    return jax.jit(sharded)
