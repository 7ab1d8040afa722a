"""`advance`: the loop around `propose` and `update`, for many descents at a time.

With known numbers on a CPU the loop is Python's (`host_loop.py`), which compiles least. Under a
transformation it must be a `lax.while_loop`. It is one on an accelerator or several devices too,
where returning to the host after every iteration would leave them idle.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, PyTree

from .._jax.arrays import array_module, repeat_member, replace_at, take_members
from .._jax.kernels import fused, outside_kernels
from .._jax.members import map_members, runs_on_one_cpu
from .._jax.transforms import is_untransformed
from .criterion import BoundedProblem, Box, Criterion, Term
from .descent import Descent, propose, update
from .host_loop import Task, descend_on_host


def _descend_compiled(criterion: Criterion, member: tuple[Descent, Task]) -> Descent:
    """One descent as one program."""
    first_state, task = member
    problem = BoundedProblem(criterion, task.box, task.terms)

    def iterate(state: Descent) -> Descent:
        # Fused into one CPU kernel each, the many small operations before and after the evaluation
        # compile and run much faster.
        x = fused(lambda: propose(state, task.box))
        point = problem.at(x, task.data)
        updated = fused(lambda: update(state, x, point, task.box))
        return updated._replace(stop=outside_kernels(updated.stop))

    return lax.while_loop(lambda state: state.is_running(task.until), iterate, first_state)


def _descend_known(
    criterion: Criterion, states: Descent, tasks: Task, done: Callable[[int], object]
) -> Descent:
    if criterion.SUITS_HOST_LOOP and runs_on_one_cpu():
        return descend_on_host(criterion, states, tasks, done)
    return map_members(_descend_compiled, criterion, (states, tasks), done=done)


def _tasks(problem: BoundedProblem, states: Descent, until: ArrayLike) -> Task:
    """What all descents share, repeated for each."""
    box = problem.box
    xp = array_module((box, states.x, until))
    count = len(states.x)
    boxes = Box(
        lower=xp.broadcast_to(box.lower, states.x.shape),
        upper=xp.broadcast_to(box.upper, states.x.shape),
        accuracy=xp.broadcast_to(box.accuracy, (count,)),
    )
    limits = xp.broadcast_to(until, (count,)).astype("int32")
    return Task(boxes, limits, repeat_member(problem.terms, count), data=None)


def advance(
    problem: BoundedProblem,
    states: Descent,
    until: ArrayLike,
    *,
    own_terms: tuple[Term, ...] = (),
    data: PyTree = None,
    done: Callable[[int], object] = lambda _: None,
) -> Descent:
    """Continue each descent until it stops, or has made `until` iterations in all.

    Args:
        problem: What to minimise. Its bounds are given once for all, or for each descent.
        states: The descents, on a first axis.
        until: One count of iterations for all, or one for each.
        own_terms: Further terms, with the descents on a first axis.
        data: For each descent, what `Criterion.at` should use in place of its own.
        done: Is told how many more descents have finished.
    """
    tasks = _tasks(problem, states, until)
    tasks = tasks._replace(terms=tasks.terms + own_terms, data=data)
    if not is_untransformed():
        return map_members(_descend_compiled, problem.criterion, (states, tasks))

    # With known numbers, the descents that have ended need not be sent to the device at all.
    running = np.flatnonzero(states.is_running(tasks.until))
    if running.size == 0:
        return states
    if running.size == len(states.x):
        return _descend_known(problem.criterion, states, tasks, done)
    moved = _descend_known(problem.criterion, *take_members((states, tasks), running), done)
    return jax.tree.map(lambda old, new: replace_at(old, running, new), states, moved)
