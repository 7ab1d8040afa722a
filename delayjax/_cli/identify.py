"""`delayjax identify`: from a logger's file to a model, its checks and a controller's settings."""

import argparse
import json
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import linear
from .._inference.report import name_list, plain
from .._jax.traces import keeping_traces
from .._keywords import worded_for_command
from .._plots.figures import added_row, check_figure_path, saved
from ..linear._plants.dropouts import find_dropouts, without
from ..linear._plants.identification import Identification, Naming
from ..linear._plants.structure import MODELS, NOISES
from ..linear._tuning.tune import check_choices
from .export import export
from .flags import with_flags
from .identify_json import as_json, quality
from .logs import PlantLog, add_file_arguments, read_log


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


class _Result(NamedTuple):
    """All that the command has found."""

    log: PlantLog
    fit: linear.Fit
    found: Identification
    validation: linear.Validation | None
    tuning: linear.Tuning | None
    notes: list[str]
    warnings: list[str]


def _bounds(arguments: argparse.Namespace) -> dict[str, tuple[float | None, float | None]]:
    """--fix and --bound, as `linear.identify` takes them."""
    found = {}
    for flag, form, texts in (
        ("--fix", "NAME=VALUE, such as gain=2", arguments.fix),
        ("--bound", "NAME=LOW:HIGH, such as dead_time=5:20 or gain=0:", arguments.bound),
    ):
        for text in texts:
            name, _, value = text.partition("=")
            name = name.strip().replace("-", "_")
            sides = value.split(":")
            if name in found:
                raise ValueError(f"{name} is fixed or bounded twice.")
            try:
                low, high = (
                    [float(value)] * 2
                    if flag == "--fix"
                    else [float(s) if s else None for s in sides]
                )
            except ValueError:
                raise ValueError(f'{flag} takes {form}; got "{text}".') from None
            found[name] = low, high
    return found


def _is_same(path: Path, other: Path) -> bool:
    both = path.exists() and other.exists()
    return path.samefile(other) if both else path.resolve() == other.resolve()


def _check_targets(arguments: argparse.Namespace) -> None:
    """Refuse a file that can't be written, or that would replace data, before the work."""
    taken = {"the data file": arguments.file, "the file of --validate": arguments.validate}
    if arguments.plot is not None:
        check_figure_path(arguments.plot)
    for flag, path in (("--plot", arguments.plot), ("--export", arguments.export)):
        for name, other in taken.items():
            if path and other and _is_same(path, other):
                raise ValueError(f"{flag} names {name}. Choose another name.")
        taken[f"the file of {flag}"] = path
    if (path := arguments.export) is not None:
        if path.is_dir() or path.suffix.lower() in (".xlsx", ".xls", ".mat"):
            raise ValueError(f"--export writes CSV, so give a name like fit.csv; got {path}.")
        if not path.parent.is_dir():
            raise ValueError(f"There is no folder {path.parent} for --export.")


def _tuning_choices(arguments: argparse.Namespace) -> tuple[str, str, float | None] | None:
    """The arguments of `linear.tune`, if any of its flags was given."""
    if not (arguments.tune or arguments.controller) and arguments.closed_loop_time is None:
        return None
    if len(arguments.input) > 1 or len(arguments.output) > 1:
        raise ValueError("--tune needs a single --input and a single --output.")
    rule = arguments.tune or "simc"
    controller = arguments.controller or "pi"
    return rule, controller, check_choices(rule, controller, arguments.closed_loop_time)


def _second_log(arguments: argparse.Namespace, first: PlantLog) -> PlantLog | None:
    """The file of --validate, without its dropouts."""
    if arguments.validate is None:
        return None
    try:
        log = read_log(arguments.validate, arguments, whole=True)
    except ValueError as error:
        raise ValueError(f"In the file of --validate: {error}") from None
    if len({first.time_unit, log.time_unit} - {""}) > 1:
        raise ValueError(
            f"The log's times are in {first.time_unit}, but those of --validate in {log.time_unit}."
        )
    record = log.record
    skips = arguments.dropouts == "skip"
    dropouts = find_dropouts(np.asarray(record.u), np.asarray(record.y)) if skips else ()
    places = name_list([log.place(d.sample, d.output) for d in dropouts])
    notes = [f"Dropouts were left out, on {places}."] * bool(dropouts)
    notes = [f"In the file of --validate: {note}" for note in (*log.notes, *notes)]
    return log._replace(record=without(record, dropouts), notes=notes)


def _identify(arguments: argparse.Namespace) -> _Result:
    bounds = _bounds(arguments)
    choices = _tuning_choices(arguments)
    log = read_log(arguments.file, arguments)
    second = _second_log(arguments, log)
    keys = "model", "poles", "noise", "drift", "initial", "skip", "max_dead_time", "dropouts"
    options = {key: getattr(arguments, key) for key in keys}
    fit = linear.identify(log.record, setpoint=log.setpoint, bounds=bounds, **options)
    found = fit._identified
    assert found is not None

    places = tuple(log.place(dropout.sample, dropout.output) for dropout in found.dropouts)
    naming = Naming(tuple(log.inputs), tuple(log.outputs), log.time_unit, places)
    validation = None if second is None else fit.validate(second.record, own_offset=True)
    percents = () if validation is None else tuple(validation.fit_percent.tolist())
    found = found._replace(naming=naming, validated=percents)
    fit = replace(fit, _identified=found)

    tuning = None
    warnings = fit.warnings
    if choices is not None:
        try:
            tuning = linear.tune(fit, *choices)
        except ValueError as refusal:  # the model is still worth showing
            warnings = [*warnings, str(refusal)]
        else:
            warnings = [*warnings, *tuning.warnings]
    notes = [*log.notes, *(second.notes if second else [])]
    return _Result(log, fit, found, validation, tuning, notes, [*map(with_flags, warnings)])


def _without_warnings(report: object) -> Iterable[str]:
    return (line for line in str(report).splitlines() if not line.startswith("Warning: "))


def _print_report(result: _Result) -> None:
    print(f"From {', '.join(result.log.inputs)} to {', '.join(result.log.outputs)}")
    print(*_without_warnings(result.fit), sep="\n")
    if result.validation is not None:
        print("\nOn the file of --validate, with its own offset", result.validation, sep="\n")
    if result.tuning is not None:
        print("", *_without_warnings(result.tuning), sep="\n")


def _print_json(result: _Result) -> None:
    more = {
        "validation": result.validation and plain(quality(result.validation)),
        "tuning": result.tuning and result.tuning.to_dict(),
        "warnings": result.warnings,
        "inputs": result.log.inputs,
        "outputs": result.log.outputs,
        "time_unit": result.log.time_unit or None,
    }
    print(json.dumps(as_json(result.fit, result.found) | more, indent=2))


def _plot(result: _Result, path: Path) -> None:
    log = result.log
    xlabel = f"time ({log.time_unit})" if log.time_unit else None
    figure = result.fit.plot(inputs=log.inputs, outputs=log.outputs, xlabel=xlabel)
    if result.tuning is not None:
        result.tuning.plot(ax=added_row(figure, 2, result.tuning._caption()), xlabel=xlabel)
    saved(figure, path)


@keeping_traces()
@worded_for_command()
def run(arguments: argparse.Namespace) -> int:
    """Identify the model and print it. Errors speak of flags, and not of keywords."""
    try:
        _check_targets(arguments)
        result = _identify(arguments)
    except (ValueError, LookupError) as error:
        raise ValueError(with_flags(str(error.args[0]))) from error
    (_print_json if arguments.json else _print_report)(result)
    sys.stdout.flush()
    for kind, lines in (("Note", map(with_flags, result.notes)), ("Warning", result.warnings)):
        sys.stderr.writelines(f"{kind}: {line}\n" for line in lines)
    if arguments.export is not None:
        export(arguments.export, result.log, result.fit)
    if arguments.plot is not None:
        _plot(result, arguments.plot)
    untuned = result.tuning is None and _tuning_choices(arguments) is not None
    return 0 if result.fit.converged and not untuned else 1
