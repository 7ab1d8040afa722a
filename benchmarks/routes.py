"""The cost of each gradient route against the number of parameters."""

import jax
import jax.numpy as jnp
from timing import duration, print_table, race

import delayjax as dj

TS = jnp.linspace(0.5, 10, 20)


class Mixture(dj.Model):
    """A delayed feedback through a sum of sigmoids; all but one parameter are their weights."""

    delays: jax.Array
    weights: jax.Array

    def history(self, t):
        return 1.0

    def dynamics(self, t, x, ctx):
        centres = jnp.linspace(-1, 1, self.weights.size)
        return -0.5 * x - jnp.mean(self.weights * jnp.tanh(ctx.lagged[0] - centres))


def loss(ys):
    return jnp.sum(ys**2)


def solved_loss(model):
    return loss(dj.solve(model, TS).ys)


ROUTES = {
    "one solve": solved_loss,
    "autodiff forward": jax.jacfwd(solved_loss),
    "autodiff reverse": jax.grad(solved_loss),
    "forward system": lambda model: dj.forward_sensitivity(model, TS),
    "adjoint system": lambda model: dj.adjoint_gradient(model, TS, loss),
}


def main():
    counts = (3, 30, 300)
    models = [Mixture(jnp.array([1.3]), jnp.full(count - 1, 2.0)) for count in counts]
    rows = []
    for name, route in ROUTES.items():
        compiled = jax.jit(route)
        times = race(*(jax.tree_util.Partial(compiled, model) for model in models), budget=0.5)
        rows.append([name, *map(duration, times)])
    print_table("Gradient routes", ["Route", *(f"{count} parameters" for count in counts)], rows)
