"""The public names and signatures are those of `docs/api.md`, and imports run one way.

After adding a name on purpose, run `python -m tests.test_api` to write that page again.
"""

import ast
import dataclasses
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import delayjax as dj

ROOT = Path(__file__).parents[1]
MODULES = [
    "delayjax",
    "delayjax.noise",
    "delayjax.linear",
    "delayjax.multimodel",
    "delayjax.stability",
]
RESULTS = (
    "Band Context Fit GradientCheck Noise NoiseStudy Profile Refits Solution SolveError Status"
)
RESULTS += " Sweep Table Tuning Validation Smoothed Chart Critical Lyapunov"
LAYERS = [
    "__main__",
    "_cli",
    "examples",
    "__init__ _saving multimodel",
    "linear noise stability",
    "_estimation",
    "_sensitivity",
    "_solver",
    "_inference",
    "_optimize _tables _plots",
    "_model",
    "_jax _keywords",
]
INTRODUCTION = """# API reference

Every public name. `help()`, or the site's page for the module, gives the details. A class without
arguments here is made by the library, or subclassed. All of it keeps working in later releases.
"""


def arguments(function, skip=0):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    text = str(inspect.Signature([p for p in bare[skip:] if not p.name.startswith("_")]))
    return text.replace(repr(dj.LeastSquares()), "LeastSquares()").replace(
        repr(dj.linear.Likelihood()), "Likelihood()"
    )


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("delayjax")]
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    attributes = (inspect.getdoc(kind) or "").partition("Attributes:")[2].split("\n\n")[0]
    found = dict.fromkeys([*fields, *re.findall(r"^    (\w+):", attributes, re.M)], "")
    for name, member in (item for base in reversed(own) for item in vars(base).items()):
        function = getattr(member, "function", getattr(member, "__func__", member))
        skip = 0 if isinstance(member, staticmethod) else 1
        found[name] = arguments(function, skip) if inspect.isfunction(function) else ""
    hidden = ("_", "tree_")
    return ", ".join(
        f"`{name}{found[name]}`" for name in sorted(found) if not name.startswith(hidden)
    )


def entry(name, thing):
    made = name in RESULTS.split() or thing is dj.Model
    summary = " ".join(inspect.getdoc(thing).split("\n\n")[0].split())
    listed = members(thing) if inspect.isclass(thing) else ""
    call = (
        ""
        if made
        else arguments(thing.__init__, 1)
        if dataclasses.is_dataclass(thing)
        else arguments(thing)
    )
    return f"- **`{name}{call}`**\n  {summary}\n" + f"  Has {listed}.\n" * bool(listed)


def reference():
    parts = [INTRODUCTION]
    for module in map(importlib.import_module, MODULES):
        things = {name: getattr(module, name) for name in module.__all__}
        entries = [
            entry(name, thing) for name, thing in things.items() if not inspect.ismodule(thing)
        ]
        parts.append(f"## `{module.__name__}`\n\n" + "".join(entries))
    return "\n".join(parts)


def test_the_public_names_and_signatures_are_as_documented():
    assert reference() == (ROOT / "docs" / "api.md").read_text("utf-8")


def test_nothing_is_exported_by_accident():
    for module in map(importlib.import_module, MODULES):
        public = {name for name in vars(module) if not name.startswith("_")}
        assert public <= {*module.__all__, "examples"}


def test_imports_run_down_the_layers():
    level = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "delayjax").rglob("*.py"):
        parts = path.relative_to(ROOT / "delayjax").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if (
                isinstance(node, ast.ImportFrom)
                and node.level == len(parts)
                and parts != ("__init__",)
            ):
                targets = (
                    [node.module.split(".")[0]] if node.module else [n.name for n in node.names]
                )
                if parts == ("_inference", "result") and targets == ["_saving"]:
                    continue  # the one late import, in `save`
                assert all(level[target] >= level[parts[0]] for target in targets), (path, targets)


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import delayjax
delayjax.linear, delayjax.multimodel
assert all(jax.config.values[key] == value for key, value in before[0].items())
assert dict(os.environ) == before[1]
print(*sorted({"matplotlib", "openpyxl", "optax", "pandas", "scipy.signal"} & set(sys.modules)))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == ""


if __name__ == "__main__":
    (ROOT / "docs" / "api.md").write_text(reference(), "utf-8")
