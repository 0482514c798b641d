"""The public functions, methods and properties whose results the chapters must check."""

import inspect
from collections.abc import Callable, Iterator
from functools import cached_property, wraps
from importlib import import_module
from typing import Any, NamedTuple

import spomlib as sp

MODULES = ("pgf", "reference")
OF_A_COUNT_MODEL = {"log_likelihood", "gradient", "posterior"}
#: Documented for the library's own use, and left out of the API reference.
_UNLISTED = {"Posterior.marginals"}
_CALLED = (property, cached_property, staticmethod, classmethod)

#: It takes a function and that function's arguments, and gives the result.
Interceptor = Callable[[Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]


class Target(NamedTuple):
    """The attribute of a module or a class, under the name by which a reader knows it."""

    name: str
    owner: Any
    attribute: str

    def intercept(self, interceptor: Interceptor) -> None:
        """Send every later call through `interceptor`, for the rest of this process."""

        def wrap(function: Any) -> Any:
            return wraps(function)(lambda *args, **kwargs: interceptor(function, args, kwargs))

        member = inspect.getattr_static(self.owner, self.attribute)
        if isinstance(member, property | cached_property):
            # A property outranks the instance's cache, so each reading of it is seen.
            replacement: Any = property(wrap(lambda self: member.__get__(self, type(self))))
        elif isinstance(member, staticmethod | classmethod):
            replacement = type(member)(wrap(member.__func__))
        else:
            replacement = wrap(member)
        setattr(self.owner, self.attribute, replacement)


def targets() -> list[Target]:
    """The patch models and their results, the modules of the notes, and the models of counts."""
    found: list[Target] = []
    for name in dir(sp):
        value = getattr(sp, name)
        if getattr(value, "__module__", "").startswith("spomlib.patches") or value is sp.Posterior:
            found += _within(sp, name)
        elif isinstance(value, type) and set(dir(value)) >= OF_A_COUNT_MODEL:
            found += [t for t in _within(sp, name) if t.attribute in OF_A_COUNT_MODEL]
    for module in (import_module(f"spomlib.{name}") for name in MODULES):
        for name in _public(module):
            found += _within(module, name)
    return [target for target in found if target.name not in _UNLISTED]


def _public(module: Any) -> list[str]:
    own = (k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__)
    return getattr(module, "__all__", None) or [name for name in own if not name.startswith("_")]


def _within(module: Any, name: str) -> Iterator[Target]:
    value, title = getattr(module, name), f"{module.__name__}.{name}".removeprefix("spomlib.")
    if inspect.isfunction(value):
        yield Target(title, module, name)
    elif isinstance(value, type):
        public_bases = [base for base in value.__mro__[1:] if base.__name__ in _public(module)]
        for attribute, member in inspect.getmembers_static(value):
            inherited = any(
                inspect.getattr_static(base, attribute, None) is member for base in public_bases
            )
            is_called = inspect.isfunction(member) or isinstance(member, _CALLED)
            # The API reference lists the members that have a docstring.
            is_listed = not attribute.startswith("_") and member.__doc__
            if is_called and (is_listed or attribute == "__call__") and not inherited:
                yield Target(f"{title}.{attribute}", value, attribute)
