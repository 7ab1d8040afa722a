"""The command `delayjax`: it parses, calls and prints."""

import argparse
import itertools
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from ._solver.status import SolveError
from .examples import fed_batch, reactor, robust

_DEMOS = {
    "reactor": reactor.demo,
    "robust-reactor": robust.REACTOR.demo,
    "robust-two-stage": robust.TWO_STAGE.demo,
    "fed-batch": fed_batch.demo,
}


def _unused_path(folder: Path, name: str) -> Path:
    """`name.png` in `folder`, numbered if need be so that no file is overwritten."""
    names = itertools.chain([name], (f"{name}-{count}" for count in itertools.count(2)))
    return next(path for stem in names if not (path := folder / f"{stem}.png").exists())


def _demo(arguments: argparse.Namespace) -> None:
    arguments.out.mkdir(parents=True, exist_ok=True)
    figures: list[Path] = []

    def figure_path(name: str) -> Path:
        figures.append(_unused_path(arguments.out, name))
        return figures[-1]

    for name in _DEMOS if arguments.name == "all" else [arguments.name]:
        for text in _DEMOS[name](figure_path):
            print(text, end="\n\n", flush=True)
    for path in figures:
        print(f"Saved {path}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="delayjax", description="Find time delays and parameters from measurements."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="run a study on simulated data and save its figures")
    demo.add_argument("name", nargs="?", default="reactor", choices=[*_DEMOS, "all"])
    demo.add_argument(
        "--out",
        type=Path,
        default=Path("demo-output"),
        metavar="DIR",
        help="the folder for figures (default: %(default)s)",
    )
    demo.set_defaults(run=_demo)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 2 for bad input, 1 for a failed solve."""
    arguments = _parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        arguments.run(arguments)
    except (ValueError, OSError, SolveError) as error:
        print(f"delayjax: {error}", file=sys.stderr)
        return 1 if isinstance(error, SolveError) else 2
    return 0
