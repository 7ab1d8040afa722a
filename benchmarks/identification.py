"""The prediction-error likelihood: a fit beside statsmodels, and how its cost scales."""

import numpy as np
from scipy import linalg, signal
from scipy.optimize import minimize
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from timing import duration, once, print_table, race

from delayjax import linear
from delayjax.examples import siso

START, DT = np.array([0.9, 2.7, 0.9, 4.68, 0.18, 0.9, 0.18]), 0.25
NAMES = "plant.gain plant.time_constants plant.dead_time disturbance.gain".split()  # noqa: SIM905
FREE = dict.fromkeys([*NAMES, "disturbance.time_constants", "measurement_sd"], (0.01, 20))


def response(gain, slow, fast, dead_time, u):
    """By a digital filter, so that statsmodels needs no states for the dead time."""
    held = np.array([[-1 / slow, 0, gain / slow], [1 / fast, -1 / fast, 0], [0, 0, 0]])
    whole, fraction = divmod(dead_time / DT, 1)
    step, late = linalg.expm(held * DT), linalg.expm(held * DT * (1 - fraction))
    top, bottom = signal.ss2tf(step[:2, :2], step[:2, 2:], late[1:2, :2], late[1:2, 2:])
    return np.append(np.zeros(int(whole) + 1), signal.lfilter(top[0], bottom, u))[: u.size]


def statsmodels_fit(record):
    u, y = np.array(record.u[:, 0]), np.array(record.y[:, 0])
    kalman = KalmanFilter(1, 1, design=[[1.0]], selection=[[1.0]])
    kalman.bind(y.copy())

    def cost(params):
        size, lag, sensor = params[4:]
        pole, variance = np.exp(-DT / lag), size**2 / (2 * lag)
        kalman["obs_intercept"] = response(*params[:4], u)[None]
        kalman["transition"], kalman["obs_cov"] = [[pole]], [[sensor**2]]
        kalman["state_cov"] = [[variance * (1 - pole**2)]]
        kalman.initialize_known([0], [[variance]])
        return -kalman.loglike()

    return lambda: minimize(cost, START, method="L-BFGS-B", bounds=[(0.01, 20)] * 7).fun


def ratio_row(name, base, other):
    quick, slow = race(base, other, budget=0.7)
    return [name, f"{duration(quick)} to {duration(slow)} ({slow / quick:.2f}x)"]


def main():
    record, truth = siso.simulated_record(), siso.system()
    plant, noise = linear.second_order(*START[:4]), linear.first_order(*START[4:6])
    start, peer = linear.Model(plant, noise, START[6]), statsmodels_fit(record)

    def fit():
        return linear.fit(start, record, FREE, starts=1).cost

    def cost(model=truth, record=record, horizon=1):
        return lambda: linear.cost(model, record, linear.Likelihood(horizon, multi_step=True))

    cold = once(fit)
    assert fit() <= peer() + 1e-6
    slow, quick = race(peer, fit)
    late = linear.Model(linear.second_order(1, 3, 1, 52), truth.disturbance, 0.2)
    medium, large = (cost(record=siso.simulated_record(0, n)) for n in (20_000, 200_000))
    rows = [
        ["A local fit by statsmodels and L-BFGS-B", duration(slow)],
        [
            f"By `linear.fit` ({duration(cold)} cold)",
            f"{duration(quick)} ({slow / quick:.1f}x faster)",
        ],
        ratio_row("The likelihood, horizon 1 to 200", cost(), cost(horizon=200)),
        ratio_row("Dead time 5.2 to 52", cost(), cost(late)),
        ratio_row("2,000 to 20,000 samples", cost(), medium),
        ratio_row("20,000 to 200,000", medium, large),
    ]
    print_table("Linear models", ["Work", "Warm"], rows)
