"""A `multimodel.Fit` as the sections of a saved file, and back; `docs/saving.md` specifies them.

A fit keeps its schedule only as smoothed values, so it holds no code of the user's.
"""

import jax.numpy as jnp

from .._inference.archive import Contents, Section
from ._arx import Orders
from ._em import BlendProblem, DelayFit, Widths
from ._result import Fit


def write_fit(fit: Fit) -> Contents:
    """All that is saved of a single fit."""
    problem = fit._problem
    orders = fit._orders
    found = fit._candidates

    record = {
        "u": problem.u,
        "y": problem.y,
        "schedule": problem.points,
        "fewest_particles": float(fit._fewest_particles),
    }
    settings = {
        "input_order": orders.inputs,
        "output_order": orders.outputs,
        "intercept": orders.intercept,
        "operating_points": problem.centres,
        "width_lower": problem.widths.lower,
        "width_start": problem.widths.start,
        "width_upper": problem.widths.upper,
        "delays": problem.delays,
        "log_prior": problem.log_prior,
        "tolerance": problem.tolerance,
    }
    candidates = {
        "coefficients": found.coefficients,
        "widths": found.widths,
        "noise_sd": found.noise_sd,
        "samples": found.counts,
        "log_likelihood": found.history,
        "iterations": found.iterations,
        "converged": found.converged,
        "collinear": found.collinear,
    }

    sections = {"record": record, "settings": settings, "candidates": candidates}
    return Contents("multimodel", found.coefficients.dtype, sections)


def _read_problem(record: Section, settings: Section) -> BlendProblem:
    u = record.array("u", None, None)
    centres = settings.array("operating_points", None)
    delays = settings.array("delays", None, kinds="i")
    if not (u.size and centres.size and delays.size):
        raise settings.damaged("delays", "or the operating points or the inputs are empty")

    widths = Widths(
        lower=settings.array("width_lower", centres.size),
        start=settings.array("width_start", centres.size),
        upper=settings.array("width_upper", centres.size),
    )
    return BlendProblem(
        u=jnp.asarray(u),
        y=jnp.asarray(record.array("y", len(u))),
        points=jnp.asarray(record.array("schedule", len(u), None)),
        centres=centres,
        widths=widths,
        delays=delays,
        log_prior=settings.array("log_prior", delays.size),
        tolerance=settings.array("tolerance"),
    )


def _read_candidates(section: Section, problem: BlendProblem, orders: Orders) -> DelayFit:
    models = problem.centres.size
    regressors = orders.n_regressors(problem.u.shape[1])

    def for_each_delay(key: str, *shape: int | None, kinds: str = "f") -> jnp.ndarray:
        return jnp.asarray(section.array(key, problem.delays.size, *shape, kinds=kinds))

    return DelayFit(
        coefficients=for_each_delay("coefficients", models, regressors),
        widths=for_each_delay("widths", models),
        noise_sd=for_each_delay("noise_sd"),
        counts=for_each_delay("samples", models),
        history=for_each_delay("log_likelihood", None),
        iterations=for_each_delay("iterations", kinds="i"),
        converged=for_each_delay("converged", kinds="b"),
        collinear=for_each_delay("collinear", kinds="b"),
    )


def read_fit(archive: Section) -> Fit:
    """The saved fit."""
    archive.expect_only("record", "settings", "candidates")
    record = archive.section("record")
    settings = archive.section("settings")

    orders = Orders(
        outputs=settings.count("output_order"),
        inputs=settings.count("input_order"),
        intercept=settings.get("intercept", bool),
    )
    problem = _read_problem(record, settings)
    candidates = _read_candidates(archive.section("candidates"), problem, orders)
    return Fit(candidates, problem, record.get("fewest_particles", float), orders)
