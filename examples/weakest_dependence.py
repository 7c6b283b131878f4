"""The weakest dependence that Moran's I detects with 80% power, found by gradient descent.

It minimises β01² + β10² + β11² subject to the power, by an augmented Lagrangian.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import inma_jax as inma

SHAPE, TARGET, STEPS = (12, 16), 0.8, 120
optimizer = optax.adam(optax.cosine_decay_schedule(0.01, STEPS, alpha=0.05), b1=0.5)


def model_of(free):
    return inma.INMA(jnp.append(1.0, free).reshape(2, 2), inma.Poisson(2.0))


def rejects(key, field):
    return inma.dependence_test(key, field, "moran").p_value <= 0.05


def lagrangian(free, multiplier, key):
    power = inma.expectation(key, model_of(free), SHAPE, rejects, 800).value
    shortfall = TARGET - power
    return jnp.sum(free**2) + multiplier * shortfall + shortfall**2 / 2, power


@jax.jit
def step(free, multiplier, state, key):
    gradient, power = jax.grad(lagrangian, has_aux=True)(free, multiplier, key)
    updates, state = optimizer.update(gradient, state)
    free = jnp.clip(optax.apply_updates(free, updates), 0, 1)
    return free, multiplier + 0.1 * (TARGET - power), state, power


search_key, check_key = jax.random.split(jax.random.key(0))
free, multiplier = jnp.array([0.1, 0.3, 0.3]), jnp.zeros(())
state, path, powers = optimizer.init(free), [], []
for key in jax.random.split(search_key, STEPS):
    path.append(free)
    free, multiplier, state, power = step(free, multiplier, state, key)
    powers.append(power)

weakest = model_of(np.mean(path[-50:], axis=0))
check = inma.power(check_key, weakest, SHAPE, "moran", 20_000)
with np.printoptions(precision=3):
    print("weakest window:\n", weakest.beta)
    print("its correlations at (0, 1) and (1, 0):", inma.acf(weakest, [(0, 1), (1, 0)]))
print(f"its power on new fields: {check.power:.3f} ± {check.standard_error:.3f}")
assert abs(check.power - TARGET) < 0.03

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(np.array(path), label=["β01", "β10", "β11"])
left.set(title="The window", xlabel="step of Adam", ylabel="coefficient", ylim=(0, None))
left.legend()
right.plot(np.array(powers))
right.axhline(TARGET, color="black", linestyle=":")
right.set(title="The power of Moran's I", xlabel="step of Adam", ylabel="share of rejections")
figure.savefig("weakest_dependence.png")
