"""The engine's workloads in JAX: jit with scan and vmap, in 64 bits, loops differentiated at the root."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import plants
from benchmarks.casadi_peer import williams_otto_balance

jax.config.update("jax_enable_x64", True)


def _waited(function):
    compiled = jax.jit(function)
    return lambda *arguments: jax.block_until_ready(compiled(*arguments))


def train(n):
    """The train of tanks."""

    def value(x):
        def step(feed, u):
            return tuple(plants.tank_outlet(jnp, *feed, *u)), None

        last, _ = jax.lax.scan(step, (1.0, 0.0, 0.0, 0.0), (x[:n], x[n:]))
        return last[1] - last[3]

    return _waited(jax.value_and_grad(value))


def _newton(residuals, step, z):
    def advance(state):
        z = state[0] - step(*state)
        return z, residuals(z)

    return jax.lax.while_loop(lambda state: jnp.abs(state[1]).max() > 1e-9, advance, (z, residuals(z)))[0]


def _tridiagonal(lower, diagonal, upper, sides):
    """Block elimination from the top, and substitution from the bottom."""

    def down(before, row):
        a, b, c, d = row
        solved = jnp.linalg.solve(b - a @ before[:, :-1], jnp.column_stack([c, d - a @ before[:, -1]]))
        return solved, solved

    def up(after, row):
        x = row[:, -1] - row[:, :-1] @ after
        return x, x

    _, rows = jax.lax.scan(down, jnp.zeros((11, 12)), (lower, diagonal, upper, sides))
    return jax.lax.scan(up, jnp.zeros(11), rows, reverse=True)[1]


def column(n, solution):
    """The column, each time from its last solution."""
    data, nothing = plants.column_data(n)[:3], jnp.zeros((1, 11)).at[0, 10].set(300)
    weights = jnp.zeros((n, 11)).at[0, 5:10].set(jnp.array([1, 1, -1, -1, -1]) / 40)

    def stage(above, z, below, *data):
        return jnp.stack(
            plants.stage_residuals(
                jnp, z[:5], z[5:10], z[10], above[:5], above[10], below[5:10], below[10], *data
            )
        )

    def converge(z, q):
        def each(function, z):
            return jax.vmap(function)(
                jnp.vstack([nothing, z[:-1]]), z, jnp.vstack([z[1:], nothing]), *data, q
            )

        slopes = jax.jacfwd(stage, argnums=(0, 1, 2))
        z = _newton(lambda z: each(stage, z), lambda z, r: _tridiagonal(*each(slopes, z), r), z)
        a, b, c = (jnp.swapaxes(part, 1, 2) for part in each(slopes, z))
        adjoints = _tridiagonal(jnp.roll(c, 1, axis=0), b, jnp.roll(a, -1, axis=0), weights)
        return (weights * z).sum(), -adjoints[:, 10], z

    run, last = _waited(converge), [np.array(solution)]

    def converged(q):
        value, gradient, last[0] = run(last[0], q)
        return value, gradient

    return converged


def williams_otto_batch(effluent):
    """Many points of Williams-Otto, each from the effluent at the start."""

    def residuals(e, x):
        return jnp.stack(williams_otto_balance(jnp, e, x)[0])

    def point(x):
        slopes = jax.jacfwd(residuals)
        e = _newton(
            lambda e: residuals(e, x), lambda e, r: jnp.linalg.solve(slopes(e, x), r), jnp.array(effluent)
        )
        value, (by_e, by_x) = jax.value_and_grad(lambda e, x: williams_otto_balance(jnp, e, x)[1], (0, 1))(
            e, x
        )
        return value, by_x - jnp.linalg.solve(slopes(e, x).T, by_e) @ jax.jacfwd(residuals, 1)(e, x)

    return _waited(jax.vmap(point))
