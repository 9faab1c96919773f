"""The plane-stress calibration in JAX, traced whole: `lax.scan` over the steps, with each step's
root differentiated implicitly. The value, gradient and Hessian are one compiled function, written
either with `jax.grad` and `jax.hessian`, or tuned for three parameters with forward mode twice.
"""

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

E, NU = 70000.0, 0.3
SHEAR, LAME = E / (2 * (1 + NU)), E * NU / ((1 + NU) * (1 - 2 * NU))
STEPS = np.arange(1, 101)
STRAINS = 0.0004 * np.c_[np.minimum(STEPS, 50), np.maximum(STEPS - 50, 0)]


def stress(state, strain):
    """The state is the plastic strain (11, 22, 12), its accumulated size, and the strain 33."""
    plastic = jnp.array([state[0], state[1], -state[0] - state[1]])
    elastic = jnp.append(strain, state[4]) - plastic
    return LAME * elastic.sum() + 2 * SHEAR * elastic, -2 * SHEAR * state[2]


def excess(state, strain, p):
    normal, shear = stress(state, strain)
    deviator = normal - normal.mean()
    size = jnp.sqrt(1.5 * (deviator @ deviator + 2 * shear**2))
    flow = 1.5 * jnp.append(deviator[:2], shear) / size
    return (size - p[0] - p[1] * (1 - jnp.exp(-p[2] * state[3]))) / E, flow, normal[2] / E


def newton(residual, guess):
    def step(carried):
        state, value = carried
        state = state - jnp.linalg.solve(jax.jacfwd(residual)(state), value)
        return state, residual(state)

    return jax.lax.while_loop(
        lambda c: jnp.abs(c[1]).max() > 1e-15, step, (guess, residual(guess))
    )[0]


def solve_linear(operator, rhs):
    return jnp.linalg.solve(jax.jacfwd(operator)(rhs), rhs)


def response(p):
    def advance(old, strain):
        across = -LAME * strain.sum() - 2 * SHEAR * (old[0] + old[1])
        trial = old.at[4].set(across / (LAME + 2 * SHEAR))
        yields = excess(trial, strain, p)[0] > 0

        def residual(state):
            over, flow, out_of_plane = excess(state, strain, p)
            change = state - old
            plastic = jnp.append(change[:3] - change[3] * flow, over)
            return jnp.append(jnp.where(yields, plastic, change[:4]), out_of_plane)

        state = jax.lax.custom_root(residual, trial, newton, solve_linear)
        return state, stress(state, strain)[0][:2]

    return jax.lax.scan(advance, jnp.zeros(5), STRAINS)[1]


class Calibration:
    def __init__(self, tuned):
        noise = np.random.default_rng(22).normal(0, 5, (3, 3, 101))[[0, 1], [0, 1], 1:].T
        data = np.asarray(response(jnp.array([200.0, 200.0, 20.0]))) + noise

        def objective(x):
            value = 0.5 * jnp.sum((response(jnp.exp(x)) - data) ** 2)
            return value, value

        def gradient(x):
            slope, value = jax.jacfwd(objective, has_aux=True)(x)
            return slope, (slope, value)

        def usual(x):
            (value, _), slope = jax.value_and_grad(objective, has_aux=True)(x)
            return jax.hessian(objective, has_aux=True)(x)[0], (slope, value)

        self.derivatives = jax.jit(jax.jacfwd(gradient, has_aux=True) if tuned else usual)

    def calibrate(self):
        x = np.log([220.0, 220.0, 22.0])
        for iteration in range(50):
            hessian, (gradient, _) = self.derivatives(x)
            if np.abs(gradient).max() < 1e-4:
                return [iteration, *np.exp(x)]
            x = x - np.linalg.solve(hessian, gradient)
        raise RuntimeError("Newton's method did not converge")
