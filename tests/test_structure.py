"""Rules for the shape of the source, checked on its syntax trees without running it.

Each checker takes a dict from the paths of files to their trees, and returns the violations.
"""

import ast
import functools
import re
from collections import Counter, defaultdict
from pathlib import Path, PurePosixPath

import pytest

ROOT = Path(__file__).parents[1]
FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)


@functools.cache
def package():
    paths = sorted((ROOT / "delayjax").rglob("*.py"))
    return parsed({path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in paths})


def parsed(sources):
    return {path: ast.parse(source) for path, source in sources.items()}


def nodes(tree, kinds):
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def located(path, node):
    return f"{path}:{node.lineno}: {ast.unparse(node)}"


def assert_none(violations):
    assert not violations, "\n".join(["", *violations])


# No files import each other in a circle

LATE_IMPORT = ("delayjax._inference.result", "FitResult.save", "delayjax._saving")
"""Saving sits above every result, and yet `save` is a method of theirs."""


def module_name(path):
    return ".".join(PurePosixPath(path).with_suffix("").parts).removesuffix(".__init__")


def imports_with_scope(node, scope=()):
    """Each import below `node`, with the dotted name of the classes and functions around it."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import | ast.ImportFrom):
            yield child, ".".join(scope)
        elif isinstance(child, (ast.ClassDef, *FUNCTIONS)):
            yield from imports_with_scope(child, (*scope, child.name))
        else:
            yield from imports_with_scope(child, scope)


def imported_modules(statement, path, modules):
    """Those of `modules` that the statement names. The packages above them don't count."""
    if isinstance(statement, ast.Import):
        return {alias.name for alias in statement.names} & modules

    parts = []
    if statement.level:
        parts += PurePosixPath(path).parents[statement.level - 1].parts
    if statement.module:
        parts.append(statement.module)
    origin = ".".join(parts)

    found = set()
    for alias in statement.names:
        submodule = f"{origin}.{alias.name}"
        found.add(submodule if submodule in modules else origin)
    return found & modules


def import_graph(trees):
    modules = {module_name(path) for path in trees}
    graph = {module: set() for module in modules}
    for path, tree in trees.items():
        importer = module_name(path)
        for statement, scope in imports_with_scope(tree):
            for imported in imported_modules(statement, path, modules):
                if (importer, scope, imported) != LATE_IMPORT:
                    graph[importer].add(imported)
    return graph


def shortest_circle(graph, start):
    """The modules from `start` round to the one that imports it again; empty if there is none."""
    chains = [[start]]
    seen = set()
    for chain in chains:  # breadth first, as the list grows at its end
        for imported in sorted(graph[chain[-1]] - seen):
            if imported == start:
                return chain
            seen.add(imported)
            chains.append([*chain, imported])
    return []


def circles(trees):
    graph = import_graph(trees)
    distinct = {}
    for module in sorted(graph):
        if circle := shortest_circle(graph, module):
            distinct.setdefault(frozenset(circle), " -> ".join([*circle, module]))
    return list(distinct.values())


def test_no_files_import_each_other_in_a_circle():
    assert_none(circles(package()))


@pytest.mark.parametrize(
    "back",
    [
        "from ..a import thing",
        "from .. import a",
        "from p.a import thing",
        "from p import a as other",
        "import p.a",
        "if TYPE_CHECKING:\n    from ..a import Thing",
        "def late():\n    from ..a import thing",
    ],
)
def test_every_form_of_import_closes_a_circle(back):
    sources = {"p/__init__.py": "", "p/a.py": "from .q.b import thing", "p/q/b.py": back}
    assert circles(parsed(sources)) == ["p.a -> p.q.b -> p.a"]


def test_a_package_counts_only_for_its_own_names():
    sources = {"p/__init__.py": "from .a import thing", "p/b.py": "import numpy"}
    assert circles(parsed(sources | {"p/a.py": "from . import b\nimport p.b"})) == []
    assert circles(parsed(sources | {"p/a.py": "from . import thing"})) == ["p -> p.a -> p"]


@pytest.mark.parametrize(("method", "count"), [("save", 0), ("load", 1)])
def test_only_save_may_import_late(method, count):
    result = f"class FitResult:\n    def {method}(self):\n        from .._saving import save"
    sources = {
        "delayjax/_inference/result.py": result,
        "delayjax/_saving.py": "from ._inference.result import FitResult",
    }
    assert len(circles(parsed(sources))) == count


# No code reads its own messages
#
# An expression counts as a message if its name says so, if it is an error or a result turned into
# text, or if it comes from a message: by assignment, by a loop, or as the argument of a function.
# A message may be printed, joined and passed on. It may not be compared, searched or rewritten.

MESSAGE_NAME = re.compile(
    r"(^|_)((message|warning|alert|note|statement|cure)s?|advice|remedy|remedies|in_words)$", re.I
)
REPORT_PART = re.compile(r"(^|_)(lines|header|title)$")
"""These name parts of a report, except in the code that reads a user's files."""
FILE_READERS = ("delayjax/_tables/", "delayjax/_cli/log_")
PRINTABLE_NAME = re.compile(r"(^|_)(error|exception|finding|report|result|fit|self)s?$", re.I)
"""Objects whose `str` is a message."""
SENTENCE = re.compile(r"[A-Z]\w*( \S+){3,}\.")

TEXT_METHODS = {
    *("startswith", "endswith", "find", "rfind", "index", "rindex", "count"),
    *("replace", "removeprefix", "removesuffix", "translate"),
    *("split", "rsplit", "splitlines", "partition", "rpartition"),
}
PATTERN_FUNCTIONS = {"search", "match", "fullmatch", "findall", "finditer", "sub", "subn", "split"}
PASSING_ON = {"list", "tuple", "set", "sorted", "reversed", "next", "iter", "filter", "join"}

FOREIGN_PHRASES = {
    # Python's TypeError when a model calls an array, as in ctx.lagged(0).
    "Tracer' object is not callable",
    # JAX's IndexError when a model without delays reads ctx.lagged[0].
    "size 0",
    # JAX's TypeError when forward mode meets a function that has only a reverse rule.
    "custom_vjp",
}
"""Words of errors that are not ours, and that have no class of their own to catch them by."""


def last_name(node):
    """`c` for `c`, `a.b.c`, `a.c[0]` and `a.c()`."""
    match node:
        case ast.Name(id=name) | ast.Attribute(attr=name):
            return name
        case ast.Subscript(value=inner) | ast.Call(func=inner):
            return last_name(inner)
    return ""


class Scope:
    """One top-level statement or method, and the names in it that hold messages."""

    def __init__(self, path, tree, constants, is_method):
        self.path = path
        self.tree = tree
        self.is_method = is_method
        self.reads_files = path.startswith(FILE_READERS)
        self.caught = {handler.name for handler in nodes(tree, ast.ExceptHandler)}
        self.messages = set(constants)

        # Elsewhere a line may be geometry, but one that a loop goes through is text.
        loops = nodes(tree, ast.For | ast.comprehension)
        if not self.reads_files and any(last_name(loop.target) == "line" for loop in loops):
            self.messages.add("line")

    def is_printable(self, node):
        name = last_name(node)
        return name in self.caught or bool(PRINTABLE_NAME.search(name)) or self.is_message(node)

    def is_named_as_message(self, name):
        if self.reads_files:
            return name in ("message", "notes", "warnings")
        return bool(MESSAGE_NAME.search(name) or REPORT_PART.search(name))

    def is_message(self, node):
        """Whether the expression is the text of a message, or a collection of such texts."""
        match node:
            case ast.Name(id=name):
                return name in self.messages or self.is_named_as_message(name)
            case ast.Attribute(value=owner, attr="args" | "text"):
                return last_name(owner) != "self" and self.is_printable(owner)
            case ast.Attribute(attr=name):
                return self.is_named_as_message(name)
            case ast.Call(func=ast.Name(id="str" | "repr" | "format"), args=[printed, *_]):
                return self.is_printable(printed)
            case ast.Call(func=ast.Name(id="map"), args=[ast.Name(id="str"), printed]):
                return self.is_printable(printed)
            case ast.Call(func=function, args=arguments) if last_name(function) in PASSING_ON:
                return any(map(self.is_message, arguments))
            case ast.Call(func=ast.Attribute(value=owner, attr=name)) if hasattr(str, name):
                return self.is_message(owner)
            case ast.FormattedValue(value=printed):
                return self.is_printable(printed)
            case ast.Call(func=inner) | ast.Subscript(value=inner) | ast.Starred(value=inner):
                return self.is_message(inner)
            case ast.ListComp(elt=item) | ast.GeneratorExp(elt=item) | ast.NamedExpr(value=item):
                return self.is_message(item)
            case ast.List(elts=parts) | ast.Tuple(elts=parts) | ast.JoinedStr(values=parts):
                return any(map(self.is_message, parts))
            case ast.BinOp(left=first, right=second) | ast.IfExp(body=first, orelse=second):
                return self.is_message(first) or self.is_message(second)
        return False

    def callees(self, function, functions):
        """Those of this name in the same file, or else the only one in the package.

        A method counts only if it is called on `self`, since the class of any other is unknown.
        """
        on_self = isinstance(function, ast.Attribute) and last_name(function.value) == "self"
        candidates = [one for one in functions[last_name(function)] if one.is_method == on_self]
        if len(candidates) == 1:
            return candidates
        return [candidate for candidate in candidates if candidate.path == self.path]

    def bindings(self, functions):
        """Each name that gets a value here, as (the name's scope, the name, the value)."""
        for node in ast.walk(self.tree):
            match node:
                case (
                    ast.Assign(targets=[ast.Name(id=name)], value=value)
                    | ast.AnnAssign(target=ast.Name(id=name), value=value)
                    | ast.AugAssign(target=ast.Name(id=name), value=value)
                    | ast.NamedExpr(target=ast.Name(id=name), value=value)
                    | ast.For(target=ast.Name(id=name), iter=value)
                    | ast.comprehension(target=ast.Name(id=name), iter=value)
                ):
                    yield self, name, value
                case ast.Call(func=ast.Name(id="map" | "filter"), args=[function, *arguments]):
                    yield from parameter_bindings(self.callees(function, functions), arguments, [])
                case ast.Call(func=function, args=arguments, keywords=keywords):
                    callees = self.callees(function, functions)
                    yield from parameter_bindings(callees, arguments, keywords)

    def reads_a_message(self, node):
        match node:
            case ast.Compare(left=ast.Constant(value=phrase)) if phrase in FOREIGN_PHRASES:
                return False
            case ast.Compare(left=ast.Name() | ast.NamedExpr(), ops=[ast.NotIn()]) if last_name(
                node.comparators[0]
            ) in ("notes", "warnings"):
                return False  # keeps a whole message from being listed twice
            case ast.Compare(ops=[ast.In() | ast.NotIn() | ast.Eq() | ast.NotEq()]):
                return self.is_message(node.left) or self.is_message(node.comparators[0])
            case ast.Match(subject=subject):
                return self.is_message(subject)
            case ast.Call(func=ast.Attribute(value=owner, attr=name), args=arguments):
                if name in TEXT_METHODS and self.is_message(owner):
                    return True
                return name in PATTERN_FUNCTIONS and any(map(self.is_message, arguments))
        return False


def parameter_bindings(callees, arguments, keywords):
    for callee in callees:
        parameters = [*callee.tree.args.posonlyargs, *callee.tree.args.args]
        names = [parameter.arg for parameter in parameters if parameter.arg not in ("self", "cls")]
        for name, value in zip(names, arguments, strict=False):
            yield callee, name, value
        for keyword in keywords:
            yield callee, keyword.arg, keyword.value


def constant_messages(tree):
    """The names of a module's constants that hold a sentence."""
    names = set()
    for statement in tree.body:
        match statement:
            case ast.Assign(targets=[ast.Name(id=name)], value=ast.Constant(value=str(text))):
                if SENTENCE.match(text):
                    names.add(name)
    return names


def scopes_of(trees):
    everywhere = set().union(*map(constant_messages, trees.values()))
    importable = {name for name in everywhere if not name.startswith("_")}
    for path, tree in trees.items():
        constants = importable | constant_messages(tree)
        for statement in tree.body:
            is_class = isinstance(statement, ast.ClassDef)
            for member in statement.body if is_class else [statement]:
                yield Scope(path, member, constants, is_method=is_class)


def follow_messages(scopes):
    """Add to each scope the names that messages reach."""
    functions = defaultdict(list)
    for scope in scopes:
        if isinstance(scope.tree, FUNCTIONS):
            functions[scope.tree.name].append(scope)
    bindings = [(scope, *binding) for scope in scopes for binding in scope.bindings(functions)]

    found_more = True
    while found_more:
        found_more = False
        for source, target, name, value in bindings:
            if name not in target.messages and source.is_message(value):
                target.messages.add(name)
                found_more = True


def readings_of_messages(trees):
    scopes = list(scopes_of(trees))
    follow_messages(scopes)
    return [
        located(scope.path, node)
        for scope in scopes
        for node in ast.walk(scope.tree)
        if scope.reads_a_message(node)
    ]


def test_no_code_reads_its_own_messages():
    assert_none(readings_of_messages(package()))


@pytest.mark.parametrize(
    "source",
    [
        "correlated = any(remedy in line for line in check(outputs))",
        "long = [w for w in fit.warnings if 'upper' in w]",
        "def f(fit):\n    first = fit._own_warnings()[0].lower()\n    return first.endswith('.')",
        "is_table = block.header[0] == 'parameter'",
        "is_bound = finding.text.startswith('The bound')",
        "is_bound = 'bound' in str(finding)",
        "is_bound = 'bound' in ' '.join(map(str, findings))",
        "def f(self):\n    return str(self).splitlines()[0]",
        "try:\n    f()\nexcept ValueError as e:\n    raise ValueError(str(e).replace('a', 'b'))",
        "is_bound = re.search('bound', error.args[0])",
        "is_bound = PATTERN.match(f'{error}')",
        "LOST = 'No equilibrium was found here. Give a guess.'\nend = LOST.partition('. ')[2]",
        "def flags(text):\n    return re.sub('a', 'b', text)\nshown = map(flags, fit.warnings)",
        "def flags(text):\n    return text.replace('a', 'b')\nshown = flags(text=str(error))",
    ],
)
def test_reading_a_message_is_caught(source):
    assert len(readings_of_messages(parsed({"p/a.py": source}))) == 1


@pytest.mark.parametrize(
    "source",
    [
        "is_bound = any(finding.kind == Kind.BOUND for finding in findings)",
        "is_delay = label.endswith('dead_time') or 'drift' in values",
        "shown = '\\n'.join(f'Warning: {line}' for line in fit.warnings)",
        "if note not in self.notes:\n    self.notes.append(note)",
        "has_no_forward_rule = 'custom_vjp' in str(error)",
        "def unit(text):\n    return re.sub('a', 'b', text)\nfound = unit(cell)",
    ],
)
def test_other_uses_of_text_pass(source):
    assert readings_of_messages(parsed({"p/a.py": source})) == []


def test_the_lines_of_a_users_file_may_be_read():
    source = "comments = [line for line in lines if line.startswith('#')]"
    assert readings_of_messages(parsed({"delayjax/_tables/a.py": source})) == []


# A class name means one thing


def public_names(trees):
    """How many public modules list each name in `__all__`."""
    counts = Counter()
    for path, tree in trees.items():
        if "._" in module_name(path):
            continue
        for statement in nodes(tree, ast.Assign):
            if last_name(statement.targets[0]) == "__all__":
                counts.update(ast.literal_eval(statement.value))
    return counts


def repeated_class_names(trees):
    """Twins such as `delayjax.Fit` and `linear.Fit` pass, as long as each of them is public."""
    places = defaultdict(list)
    for path, tree in trees.items():
        for definition in nodes(tree, ast.ClassDef):
            places[definition.name.lstrip("_")].append(path)

    public = public_names(trees)
    return [
        f"{name}: {', '.join(paths)}"
        for name, paths in sorted(places.items())
        if len(paths) > max(public[name], 1)
    ]


def test_no_class_name_is_defined_twice():
    assert_none(repeated_class_names(package()))


def test_only_public_twins_may_share_a_name():
    twins = {
        "p/__init__.py": "__all__ = ['Fit']",
        "p/_a.py": "class Fit: ...",
        "p/q.py": "__all__ = ['Fit']\nclass Fit: ...",
    }
    assert repeated_class_names(parsed(twins)) == []

    third = {"p/_b.py": "__all__ = ['Fit']\nclass _Fit: ..."}
    assert repeated_class_names(parsed(twins | third)) == ["Fit: p/_a.py, p/q.py, p/_b.py"]


# One assignment to a line


def is_packed(target, value):
    if not (isinstance(target, ast.Tuple | ast.List) and isinstance(value, ast.Tuple | ast.List)):
        return False
    is_swap = sorted(map(ast.unparse, target.elts)) == sorted(map(ast.unparse, value.elts))
    return not is_swap


def packed_assignments(trees):
    return [
        located(path, statement)
        for path, tree in trees.items()
        for statement in nodes(tree, ast.Assign)
        if any(is_packed(target, statement.value) for target in statement.targets)
    ]


def test_no_line_assigns_several_things_at_once():
    assert_none(packed_assignments(package()))


@pytest.mark.parametrize(
    ("source", "count"),
    [
        ("a, b = x, y", 1),
        ("a, b = b, a + b", 1),
        ("(a, b), self.c = pair, 0", 1),
        ("a, b = b, a", 0),
        ("x[i], x[j] = x[j], x[i]", 0),
        ("low, high = bounds", 0),
        ("bounds = low, high", 0),
    ],
)
def test_only_a_swap_may_assign_a_tuple_to_a_tuple(source, count):
    assert len(packed_assignments(parsed({"p/a.py": source}))) == count
