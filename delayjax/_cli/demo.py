"""`delayjax demo`: runs studies from `examples`, prints their text and saves their figures."""

import argparse
from pathlib import Path

from ..examples import fed_batch, influenza, reactor, robust, siso, stirred_tank

_DEMOS = {
    "reactor": reactor.demo,
    "influenza": influenza.demo,
    "robust-reactor": robust.REACTOR.demo,
    "robust-two-stage": robust.TWO_STAGE.demo,
    "fed-batch": fed_batch.demo,
    "siso": siso.demo,
    "stirred-tank": stirred_tank.demo,
}


def _unused_path(folder: Path, name: str) -> Path:
    """`name.png` in `folder`, numbered if need be so that no file is overwritten."""
    path = folder / f"{name}.png"
    count = 1
    while path.exists():
        count += 1
        path = folder / f"{name}-{count}.png"
    return path


def run(arguments: argparse.Namespace) -> None:
    """Run the demos, and save their figures."""
    arguments.out.mkdir(parents=True, exist_ok=True)
    figures: list[Path] = []

    def figure_path(name: str) -> Path:
        figures.append(_unused_path(arguments.out, name))
        return figures[-1]

    names = list(_DEMOS) if arguments.name == "all" else [arguments.name]
    for name in names:
        for text in _DEMOS[name](figure_path):
            print(text, end="\n\n", flush=True)
    for path in figures:
        print(f"Saved {path}")


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument("name", nargs="?", default="reactor", choices=[*_DEMOS, "all"])
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("demo-output"),
        metavar="DIR",
        help="the folder for figures (default: %(default)s)",
    )
