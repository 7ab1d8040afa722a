"""The closed loop's responses to steps in the set point and in the load.

They come from convolution quadrature: in the transfer function, s is replaced by the backward
difference of second order and the delay by a shift, and an FFT gives the power series. So a stiff
plant, or a dead time of any length, needs no care.
"""

import numpy as np

from ..._plots import LoopResponse
from .factors import Factors
from .rules import Settings

_STEPS = 2**14
_MOST_DOUBLINGS = 8
"""Of the simulated span, in search of the time at which a response settles."""

_ALIASING = 1e-10
"""The weight with which times past the FFT's period wrap around."""


def step_responses(plant: Factors, settings: Settings) -> tuple[LoopResponse, LoopResponse]:
    """After a unit step in the set point, and in a load at the plant's input, until settled."""
    loop = settings.loop(plant)
    integral_time_scale = loop.gain ** (-1 / loop.integrators)
    span = 10 * (plant.dead_time + integral_time_scale)
    to_set_point = _until_settled(plant, settings, span, load=False)
    to_load = _until_settled(plant, settings, span, load=True)
    return to_set_point, to_load


def _until_settled(plant: Factors, settings: Settings, span: float, load: bool) -> LoopResponse:
    """The response up to a little after it settles, over a span that is doubled until it does."""
    response = simulate(plant, settings, span, load)
    for _ in range(_MOST_DOUBLINGS):
        if _settling_index(response, load) < 0.7 * _STEPS:
            break
        span *= 2
        response = simulate(plant, settings, span, load)

    end = max(int(1.3 * _settling_index(response, load)), _STEPS // 20)
    return LoopResponse(response.ts[:end], response.output[:end], response.move[:end])


def _settling_index(response: LoopResponse, load: bool) -> int:
    """The last sample at which the error is over 1% of its peak."""
    set_point = 0 if load else 1
    error = abs(response.output - set_point)
    return int(np.flatnonzero(error >= 0.01 * error.max())[-1])


def simulate(plant: Factors, settings: Settings, span: float, load: bool) -> LoopResponse:
    """One response over about `span`. The derivative acts on the measurement alone."""
    step = span / _STEPS
    if plant.dead_time > step:
        step = plant.dead_time / round(plant.dead_time / step)  # which keeps jumps sharp

    # The backward shift takes values on a circle just inside the unit one, which damps aliasing.
    period = 2 * _STEPS
    radius = _ALIASING ** (1 / period)
    shift = radius * np.exp(-2j * np.pi * np.arange(period // 2 + 1) / period)
    s = (1 - shift) * (3 - shift) / (2 * step)

    whole_steps, fraction = divmod(plant.dead_time / step, 1)
    interpolation = 1 - fraction + fraction * shift
    process = plant.rational(s) * shift**whole_steps * interpolation
    pi_action = settings.gain * (1 + 1 / (settings.integral_time * s))
    loop = (pi_action + settings.gain * settings.derivative_time * s) * process

    # From the step to the output, and to the controller's move
    numerators = [process, -loop] if load else [pi_action * process, pi_action]
    transfers = np.array(numerators) / (1 + loop)
    damped_series = np.fft.irfft(transfers / (1 - shift))[:, :_STEPS]
    output, move = damped_series / radius ** np.arange(_STEPS)

    # To second order, a step in a sequence is one that came half a sample before.
    ts = (np.arange(_STEPS) + 0.5) * step
    return LoopResponse(ts, output, move)
