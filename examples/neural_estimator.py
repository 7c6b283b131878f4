"""A small network learns to estimate β, from fields that are drawn from a prior as it trains.

Usage: python neural_estimator.py [STEPS]

The network learns the prior too, which Yule–Walker and Whittle do not use.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import inma_jax as inma

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 12_000
SIDE, BATCH, FRESH, FILTERS, WIDTH = 32, 40, 2000, 32, 64
NAMES = "β01", "β10", "β11"
optimizer = optax.adam(optax.warmup_cosine_decay_schedule(0, 0.01, STEPS // 10, STEPS))


@jax.jit
def draw(key):
    """The three free β of a batch of models from the prior, and one field from each."""
    beta_key, mean_key, field_key = jax.random.split(key, 3)
    free = jax.random.uniform(beta_key, (BATCH, 3))
    means = jax.random.uniform(mean_key, (BATCH,), minval=0.5, maxval=5)
    models = inma.INMA(jnp.insert(free, 0, 1, axis=1).reshape(BATCH, 2, 2), inma.Poisson(means))
    return free, inma.simulate(field_key, models, (SIDE, SIDE))


def initial_layers(random):
    sizes = (9, FILTERS), (FILTERS + 2, WIDTH), (WIDTH, WIDTH), (WIDTH, 3)
    return [(random.normal(0, m**-0.5, (m, n)), np.zeros(n)) for m, n in sizes]


def dense(layer, x):
    weights, bias = layer
    return x @ weights + bias


@partial(jax.vmap, in_axes=(None, 0))
def network(layers, field):
    """Features of each 3×3 neighbourhood, averaged over the field, and then a perceptron."""
    first, *hidden, last = layers
    mean, variance = field.mean(), field.var()
    z = (field - mean) / jnp.sqrt(variance)
    # On a CPU, a dense layer on shifted copies is quicker than XLA's convolution.
    shifted = [z[k : SIDE - 2 + k, l : SIDE - 2 + l].ravel() for k, l in np.ndindex(3, 3)]
    features = jnp.mean(jax.nn.relu(dense(first, jnp.stack(shifted, axis=1))) ** 2, axis=0)
    x = jnp.append(4 * (features - features.mean()), jnp.log(jnp.array([mean, variance]) / 6))
    for layer in hidden:
        x = jax.nn.gelu(dense(layer, x))
    return jax.nn.sigmoid(dense(last, x))


def squared_error(layers, free, fields):
    return jnp.mean((network(layers, fields) - free) ** 2)


@jax.jit
def step(layers, state, free, fields):
    loss, gradient = jax.value_and_grad(squared_error)(layers, free, fields)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(layers, updates), state, loss


training_key, fresh_key = jax.random.split(jax.random.key(0))
layers = jax.device_put(initial_layers(np.random.default_rng(0)))
state, losses = optimizer.init(layers), []
for key in jax.random.split(training_key, STEPS):
    layers, state, loss = step(layers, state, *draw(key))
    losses.append(float(loss))

batches = [draw(key) for key in jax.random.split(fresh_key, FRESH // BATCH)]
truth, fields = map(np.concatenate, zip(*batches, strict=True))
estimates = {"network": jax.jit(network)(layers, fields)}
for name, method in ("Yule–Walker", "yule_walker"), ("Whittle", "whittle"):
    estimates[name] = inma.fit(fields, method=method).model.beta.reshape(FRESH, 4)[:, 1:]
errors = {
    name: np.sqrt(np.mean(np.square(estimate - truth), axis=0))
    for name, estimate in (estimates | {"prior mean": 0.5}).items()
}
print(f"root mean squared error on {FRESH:,} fresh fields, after {STEPS:,} steps")
print(" " * 12, *(f"{name:>6}" for name in NAMES))
for name, error in errors.items():
    print(f"{name:12}", *(f"{value:6.3f}" for value in error))

figure, (left, *panels) = pyplot.subplots(1, 4, figsize=(12, 3.2), layout="constrained")
left.plot(np.sqrt(np.convolve(losses, np.ones(50) / 50, "valid")), label="network")
for name, color in ("Yule–Walker", "C1"), ("Whittle", "C2"):
    left.axhline(np.sqrt(np.mean(errors[name] ** 2)), color=color, linestyle=":", label=name)
left.set(title="Training", xlabel="step of Adam", ylabel="root mean squared error")
left.legend()
for number, (panel, (name, estimate)) in enumerate(zip(panels, estimates.items(), strict=True)):
    panel.plot(truth[:, 2], estimate[:, 2], ".", color=f"C{number}", markersize=2)
    panel.plot([0, 1], [0, 1], color="black", linewidth=1)
    panel.set(title=name, xlabel="true β11", ylabel="estimate")
figure.savefig("neural_estimator.png")
