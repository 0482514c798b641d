"""Find where a piece of Python uses a private name that it does not define itself."""

import ast
from collections.abc import Iterator

#: Python documents these. Their underscore only keeps them clear of other names.
DOCUMENTED = {"_asdict", "_field_defaults", "_fields", "_make", "_replace", "_exit", "_getframe"}
BY_NAME = {"getattr", "setattr", "hasattr", "delattr", "attrgetter", "methodcaller", "__setattr__"}


def is_private(name: str) -> bool:
    """Names such as ``__call__`` and ``_repr_html_`` belong to published protocols."""
    return name.startswith("_") and not name.endswith("_") and name not in DOCUMENTED


def foreign_private_names(code: str) -> list[tuple[int, str]]:
    """Each use, as its line and the name."""
    nodes = list(ast.walk(ast.parse(code)))
    own = {name for node in nodes for name in _defined(node)}
    found = set()
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            paths = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
            found |= {(node.lineno, part) for path in paths for part in path.split(".")}
        elif isinstance(node, ast.expr):
            found |= {(node.lineno, name) for name in _used(node) if name not in own}
    return sorted(use for use in found if is_private(use[1]))


def _defined(node: ast.AST) -> Iterator[str]:
    match node:
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name) | ast.arg(arg=name):
            yield name
        case ast.Name(id=name, ctx=ast.Store()):
            yield name
        case ast.Attribute(value=ast.Name(id="self" | "cls"), attr=name, ctx=ast.Store()):
            yield name
        case ast.Call(args=[ast.Name(id="self"), ast.Constant(value=str(name)), _]):
            yield name  # This is how a frozen dataclass sets an attribute.


def _used(node: ast.expr) -> Iterator[str]:
    match node:
        case ast.Attribute(attr=name):
            yield name
        case ast.Call(func=function, args=arguments, keywords=keywords):
            yield from (keyword.arg for keyword in keywords if keyword.arg)
            if ast.unparse(function).rpartition(".")[2] in BY_NAME:
                yield from (str(x.value) for x in arguments if isinstance(x, ast.Constant))
