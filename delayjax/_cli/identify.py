"""`delayjax identify`: from a logger's file to a model, its checks and a controller's settings."""

import argparse
import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import linear
from .._inference.display import Alert, Printed
from .._inference.report import name_list, plain
from .._jax.traces import keeping_traces
from .._keywords import worded_for_command
from .._plots.figures import added_row, check_figure_path, saved
from ..linear._plants.dropouts import find_dropouts, without
from ..linear._plants.identification import Naming
from ..linear._plants.structure import MODELS, NOISES
from ..linear._tuning.tune import check_choices
from .export import export
from .identify_json import as_json, quality
from .log_notes import LogKind, note
from .logs import PlantLog, add_file_arguments, read_log

_Range = tuple[float | None, float | None]


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add_file_arguments(parser)

    add = parser.add_argument_group("the model").add_argument
    add("--model", choices=[*MODELS, "auto"], default="lags", help="auto compares them all (lags)")
    add("--poles", type=int, default=1, metavar="N", help="poles in each path (1)")
    add("--noise", choices=[*NOISES, "auto"], help="the disturbance (none; auto for --model auto)")
    add("--drift", action="store_true", help="fit a steady ramp in the output")
    add("--initial", choices=["rest", "estimate"], default="rest", help="the plant's first state")
    add("--skip", type=int, default=0, metavar="N", help="leave out the first N residuals")
    add("--max-dead-time", type=float, metavar="TIME", help="by default half the record")
    add("--fix", action="append", default=[], metavar="NAME=VALUE", help="such as gain=2")
    add("--bound", action="append", default=[], metavar="NAME=LOW:HIGH", help="such as gain=0:")
    add("--dropouts", choices=["skip", "keep"], default="skip", help="spikes, zeros and sentinels")

    add = parser.add_argument_group("the result").add_argument
    add("--validate", type=Path, metavar="FILE", help="try the model on a second log")
    add("--tune", choices=["simc", "lambda", "amigo"], help="give settings by this rule")
    add("--controller", choices=["pi", "pid"], help="the kind to tune (pi)")
    add("--closed-loop-time", type=float, metavar="TIME", help="longer is slower and more robust")
    add("--json", action="store_true", help="print the result as JSON")
    add("--plot", type=Path, metavar="FILE", help="save a figure")
    add("--export", type=Path, metavar="FILE", help="save the fitted series as CSV")


class _TuningChoices(NamedTuple):
    """The arguments of `linear.tune`."""

    rule: str
    controller: str
    closed_loop_time: float | None


class _IdentifyResult(NamedTuple):
    """All that the command has found."""

    log: PlantLog
    fit: linear.Fit
    validation: linear.Validation | None
    tuning: linear.Tuning | None
    tuning_was_refused: bool
    notes: list[str]
    warnings: list[str]


def _fixed(value: str) -> _Range:
    return float(value), float(value)


def _bounded(value: str) -> _Range:
    low, high = value.split(":")
    return (float(low) if low else None), (float(high) if high else None)


def _bounds(arguments: argparse.Namespace) -> dict[str, _Range]:
    """--fix and --bound, as `linear.identify` takes them."""
    flags = [
        ("--fix", arguments.fix, _fixed, "NAME=VALUE, such as gain=2"),
        ("--bound", arguments.bound, _bounded, "NAME=LOW:HIGH, such as dead_time=5:20 or gain=0:"),
    ]
    bounds = {}
    for flag, texts, read, form in flags:
        for text in texts:
            name, _, value = text.partition("=")
            name = name.strip().replace("-", "_")
            if name in bounds:
                raise ValueError(f"{name} is fixed or bounded twice.")
            try:
                bounds[name] = read(value)
            except ValueError:
                raise ValueError(f'{flag} takes {form}; got "{text}".') from None
    return bounds


def _is_same_file(path: Path, other: Path) -> bool:
    if path.exists() and other.exists():
        return path.samefile(other)
    return path.resolve() == other.resolve()


def _check_targets(arguments: argparse.Namespace) -> None:
    """Refuse a file that can't be written, or that would replace data, before the work."""
    if arguments.plot is not None:
        check_figure_path(arguments.plot)

    taken = {"the data file": arguments.file, "the file of --validate": arguments.validate}
    for flag, path in (("--plot", arguments.plot), ("--export", arguments.export)):
        for name, other in taken.items():
            if path and other and _is_same_file(path, other):
                raise ValueError(f"{flag} names {name}. Choose another name.")
        taken[f"the file of {flag}"] = path

    if arguments.export is not None:
        path = arguments.export
        if path.is_dir() or path.suffix.lower() in (".xlsx", ".xls", ".mat"):
            raise ValueError(f"--export writes CSV, so give a name like fit.csv; got {path}.")
        if not path.parent.is_dir():
            raise ValueError(f"There is no folder {path.parent} for --export.")


def _tuning_choices(arguments: argparse.Namespace) -> _TuningChoices | None:
    """None unless one of the flags for tuning was given."""
    if not (arguments.tune or arguments.controller) and arguments.closed_loop_time is None:
        return None
    if len(arguments.input) > 1 or len(arguments.output) > 1:
        raise ValueError("--tune needs a single --input and a single --output.")

    rule = arguments.tune or "simc"
    controller = arguments.controller or "pi"
    closed_loop_time = check_choices(rule, controller, arguments.closed_loop_time)
    return _TuningChoices(rule, controller, closed_loop_time)


def _second_log(arguments: argparse.Namespace, time_unit: str) -> PlantLog | None:
    """The file of --validate, without its dropouts. `time_unit` is that of the first log."""
    if arguments.validate is None:
        return None
    try:
        log = read_log(arguments.validate, arguments, whole=True)
    except ValueError as error:
        raise ValueError(f"In the file of --validate: {error}") from None
    if time_unit and log.time_unit and time_unit != log.time_unit:
        raise ValueError(
            f"The log's times are in {time_unit}, but those of --validate in {log.time_unit}."
        )

    record = log.record
    dropouts = ()
    if arguments.dropouts == "skip":
        dropouts = find_dropouts(np.asarray(record.u), np.asarray(record.y))
    if not dropouts:
        return log

    places = name_list([log.place(dropout.sample, dropout.output) for dropout in dropouts])
    left_out = note(LogKind.DROPOUTS, "Dropouts were left out, on {places}.", places=places)
    return log._replace(record=without(record, dropouts), findings=[*log.findings, left_out])


def _with_log_details(
    fit: linear.Fit, log: PlantLog, validation: linear.Validation | None
) -> linear.Fit:
    """The fit with what only the command knows: the file's names and lines, and the second log."""
    found = fit._identified
    assert found is not None
    naming = Naming(
        inputs=tuple(log.inputs),
        outputs=tuple(log.outputs),
        time_unit=log.time_unit,
        places=tuple(log.place(dropout.sample, dropout.output) for dropout in found.dropouts),
    )
    validated = () if validation is None else tuple(validation.fit_percent.tolist())
    return replace(fit, _identified=found._replace(naming=naming, validated=validated))


def _identify(arguments: argparse.Namespace) -> _IdentifyResult:
    # All that can be refused quickly comes before the fit.
    bounds = _bounds(arguments)
    choices = _tuning_choices(arguments)
    log = read_log(arguments.file, arguments)
    second = _second_log(arguments, log.time_unit)

    fit = linear.identify(
        log.record,
        model=arguments.model,
        poles=arguments.poles,
        noise=arguments.noise,
        drift=arguments.drift,
        initial=arguments.initial,
        skip=arguments.skip,
        max_dead_time=arguments.max_dead_time,
        dropouts=arguments.dropouts,
        setpoint=log.setpoint,
        bounds=bounds,
    )

    notes = log.notes
    validation = None
    if second is not None:
        validation = fit.validate(second.record, own_offset=True)
        notes += [f"In the file of --validate: {text}" for text in second.notes]
    fit = _with_log_details(fit, log, validation)

    warnings = fit.warnings
    tuning = None
    if choices is not None:
        try:
            tuning = linear.tune(fit, **choices._asdict())
        except ValueError as refusal:  # the model is still worth showing
            warnings.append(str(refusal))
        else:
            warnings += tuning.warnings

    tuning_was_refused = choices is not None and tuning is None
    return _IdentifyResult(log, fit, validation, tuning, tuning_was_refused, notes, warnings)


def _print_without_warnings(result: Printed) -> None:
    """The command prints those last, on standard error."""
    for block in result._report():
        if not isinstance(block, Alert):
            print(block)


def _print_report(result: _IdentifyResult) -> None:
    print(f"From {', '.join(result.log.inputs)} to {', '.join(result.log.outputs)}")
    _print_without_warnings(result.fit)
    if result.validation is not None:
        print("\nOn the file of --validate, with its own offset")
        print(result.validation)
    if result.tuning is not None:
        print()
        _print_without_warnings(result.tuning)


def _print_json(result: _IdentifyResult) -> None:
    contents = {
        **as_json(result.fit),
        "validation": None if result.validation is None else plain(quality(result.validation)),
        "tuning": None if result.tuning is None else result.tuning.to_dict(),
        "warnings": result.warnings,
        "inputs": result.log.inputs,
        "outputs": result.log.outputs,
        "time_unit": result.log.time_unit or None,
    }
    print(json.dumps(contents, indent=2))


def _plot(result: _IdentifyResult, path: Path) -> None:
    log = result.log
    xlabel = f"time ({log.time_unit})" if log.time_unit else None
    figure = result.fit.plot(inputs=log.inputs, outputs=log.outputs, xlabel=xlabel)
    if result.tuning is not None:
        panels = added_row(figure, 2, result.tuning._caption())
        result.tuning.plot(ax=panels, xlabel=xlabel)
    saved(figure, path)


@keeping_traces()
@worded_for_command()
def run(arguments: argparse.Namespace) -> int:
    """Identify the model and print it. The status is 1 if the fit or the tuning has failed."""
    try:
        _check_targets(arguments)
        result = _identify(arguments)
    except LookupError as error:  # a missing column is bad input like any other
        raise ValueError(error.args[0]) from error

    if arguments.json:
        _print_json(result)
    else:
        _print_report(result)
    sys.stdout.flush()  # so that the notes follow the report where both streams go to one place
    for text in result.notes:
        print(f"Note: {text}", file=sys.stderr)
    for text in result.warnings:
        print(f"Warning: {text}", file=sys.stderr)

    if arguments.export is not None:
        export(arguments.export, result.log, result.fit)
    if arguments.plot is not None:
        _plot(result, arguments.plot)
    return 0 if result.fit.converged and not result.tuning_was_refused else 1
