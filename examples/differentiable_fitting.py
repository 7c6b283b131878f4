"""Gradients through the solver, and a penalised fit in a loop of your own."""

import jax
import jax.numpy as jnp
import optax
from matplotlib import pyplot

import inma_jax as inma


def approximating_beta(alphas):
    target = inma.INAR(*alphas, inma.Poisson(1.0))
    return inma.approximate(target, (1, 1)).model.beta


slopes = jax.jacobian(approximating_beta)(jnp.array([0.2, 0.2, 0.2]))
print("∂β11 / ∂(α10, α01, α11):", slopes[1, 1])

truth = inma.INMA([[1.0, 0.5, 0.0], [0.3, 0.0, 0.0]], inma.Poisson(2.0))
x = inma.simulate(jax.random.key(0), truth, (60, 80))
whittle = inma.objective(x, (1, 2), method="whittle", rescale=True)
optimizer = optax.adam(0.01)


def penalised(free):
    beta = jnp.append(1.0, free).reshape(2, 3)
    return whittle(inma.INMA(beta, inma.Poisson(x.mean() / beta.sum()))) + 0.02 * free.sum()


@jax.jit
def step(free, state):
    updates, state = optimizer.update(jax.grad(penalised)(free), state)
    return jnp.clip(optax.apply_updates(free, updates), 0, 1), state


free = jnp.full(5, 0.2)
state, path = optimizer.init(free), [free]
for _ in range(300):
    free, state = step(free, state)
    path.append(free)
print("lasso estimate:\n", jnp.append(1.0, free).reshape(2, 3), "\ntruth:\n", truth.beta)

figure, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
lines = ax.plot(jax.device_get(path), label=["β01", "β02", "β10", "β11", "β12"])
for line, true in zip(lines, truth.beta.ravel()[1:], strict=True):
    ax.axhline(true, color=line.get_color(), linestyle=":")
ax.set(title="A lasso fit; the truth is dotted", xlabel="step of Adam", ylabel="coefficient")
figure.legend(loc="outside right upper")
figure.savefig("differentiable_fitting.png")
