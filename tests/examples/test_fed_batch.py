import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import delayjax as dj
from delayjax.examples import FedBatch, fed_batch

pytestmark = pytest.mark.optimised

# From a method of steps on SciPy's DOP853, good to 1e-8 relative.
OUTPUTS = np.array(
    [
        [0.4224119362, 450.0736315, 32.387875099],
        [1.7730522036, 241.02205279, 167.12341073],
        [3.6764764852, 1.2545496004, 330.90874375],
        [4.6751786073, 1.7596015663, 387.56699679],
        [5.9462468182, 1.3484833005, 460.69983573],
        [7.1803111404, 1.2105373768, 524.50545374],
        [8.3658975194, 0.88305280038, 578.32534628],
        [9.4038349552, 0.45491967859, 614.41008619],
        [10.353078084, 0.2929702042, 638.61074211],
        [11.11885739, 0.082956948002, 643.05292569],
        [11.710109123, 0.0062668217374, 628.92973011],
        [12.070415003, -0.0011495954205, 591.71310032],
    ]
)


def test_the_reference_solution():
    assert FedBatch().switch_times().size == 1354
    found = dj.solve(FedBatch(), fed_batch.TIMES).ys
    assert np.max(abs(found - OUTPUTS) / np.maximum(abs(OUTPUTS), 1)) < 1e-6


@pytest.mark.slow
def test_the_three_gradient_routes_agree():
    weights, ts = 1 / np.maximum(abs(OUTPUTS), 1), fed_batch.TIMES

    def loss(ys):
        return jnp.sum(weights * ys)

    model = FedBatch()
    autodiff = jax.tree.leaves(jax.grad(lambda m: loss(dj.solve(m, ts).ys))(model))
    forward = map(loss, jax.tree.leaves(dj.forward_sensitivity(model, ts)))
    adjoint = jax.tree.leaves(dj.adjoint_gradient(model, ts, loss))
    assert_allclose(list(forward), autodiff, rtol=1e-4)
    assert_allclose(adjoint, autodiff, rtol=1e-4)


@pytest.mark.slow
def test_the_delay_is_recovered_from_the_papers_guess():
    fit = fed_batch.fit_from_guess(dj.Data(fed_batch.TIMES, OUTPUTS))
    assert fit.converged and fit.cost < 1e-6
    assert_allclose(fit.params["delay"], 0.1568, rtol=0.01)
    assert "uptake_saturation" in fit.poorly_determined and "Poorly determined" in str(fit)
