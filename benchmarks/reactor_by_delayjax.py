"""A whole script that fits the reactor with delayjax."""

import sys

import jax

import delayjax as dj
from delayjax.examples import Reactor, reactor

jax.config.update("jax_enable_x64", True)
data = dj.Data(reactor.TIMES, [float(value) for value in sys.argv[1:]])
print(*dj.fit(Reactor(1.0, -1.5, -2.0), data, reactor.BOUNDS, starts=1).params.values())
