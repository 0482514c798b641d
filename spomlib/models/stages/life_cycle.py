"""How named rates fill the vectors and matrices of a model with stages."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spomlib.common.types import Array
from spomlib.fitting.parameters import Parameter, Rates

#: The five parts, each with the link, the level and the role of its rates.
PARTS: dict[str, tuple[Any, Any, Any]] = {
    "abundance": ("log", "site", "size"),
    "transition": ("logit", "interval", "survival"),
    "fecundity": ("log", "interval", "gain"),
    "immigration": ("log", "interval", "gain"),
    "detection": ("logit", "visit", "detection"),
}
_MATRICES = ("transition", "fecundity")

#: A rate's name, and whether the entry takes 1 less that rate.
Factor = tuple[str, bool]
Index = tuple[int, ...]


def as_entries(given: Any) -> NDArray[np.object_] | None:
    """An array of numbers and text, or None where there is no text in it."""
    if isinstance(given, np.ndarray) and given.dtype.kind in "biuf":
        return None
    entries = np.array(given, dtype=object)
    return entries if any(isinstance(entry, str) for entry in entries.flat) else None


@dataclass(frozen=True)
class LifeCycle:
    stages: tuple[str, ...]
    classes: dict[str, tuple[str, ...]]
    #: By part and index, the factors of a product. What is absent is 0.
    entries: dict[str, dict[Index, list[Factor]]]
    #: The rates that stay at a value unless a call says otherwise.
    held: dict[str, float]
    #: Who leaves young in a time step: "all" that begin it, or its "survivors".
    breeders: str

    @classmethod
    def of(
        cls,
        stages: Sequence[str],
        classes: Mapping[str, Any] | None,
        parts: Mapping[str, Any],
        breeders: str,
    ) -> "LifeCycle":
        if not isinstance(breeders, str) or breeders not in ("all", "survivors"):
            raise ValueError(f"breeders must be 'all' or 'survivors', not {breeders!r}")
        names = () if isinstance(stages, str) else tuple(stages)
        if not names or len(set(names)) < len(names) or not all(isinstance(n, str) for n in names):
            raise ValueError(f"stages must be a list of different names, not {stages!r}")
        groups = {
            str(label): (members,) if isinstance(members, str) else tuple(members)
            for label, members in ({n: n for n in names} if classes is None else classes).items()
        }
        counted = [stage for members in groups.values() for stage in members]
        if not groups or not all(groups.values()):
            raise ValueError("there must be a class, and each class must hold a stage")
        for stage in counted:
            if stage not in names or counted.count(stage) > 1:
                fault = "is in more than one class" if stage in names else "is not among the stages"
                raise ValueError(f"{stage!r} {fault}")
        cycle = cls(names, groups, {}, {}, breeders)
        for part in ("abundance", "immigration", "detection"):
            cycle.entries[part] = {i: [(name, False)] for i, name in cycle._own_names(part).items()}
        if "immigration" not in parts:
            cycle.held.update(dict.fromkeys(cycle._own_names("immigration").values(), 0.0))
        for part, given in parts.items():
            cycle, values = cycle._with(part, np.array(given, dtype=object))
            if any(np.ndim(value) or isinstance(value, str) for value in values.values()):
                raise ValueError(f"give formulas and varying rates of {part} in a call, not here")
            cycle.held.update(values)
        return cycle

    def resolved(self, rates: Mapping[str, Any]) -> tuple["LifeCycle", dict[str, Any]]:
        """The life cycle and the named rates, once a call's whole parts are taken in."""
        cycle, named = self, {name: rate for name, rate in rates.items() if name not in PARTS}
        for part in PARTS:
            if part in rates:
                entries = as_entries(rates[part])
                if entries is not None and entries.ndim == 0:  # One formula for the whole part.
                    found = [f for p, _, factors in cycle.terms() if p == part for f in factors]
                    if not found:
                        raise ValueError(f"the model has no rate in {part} to give a formula to")
                    values = {name: rates[part] for name, _ in found}
                else:
                    cycle, values = cycle._with(part, rates[part] if entries is None else entries)
                named = values | named
        if "transition" not in cycle.entries:
            raise ValueError("a StagePopulation needs transition=, when it is made or in the call")
        return cycle, named

    def _with(self, part: str, given: Any) -> tuple["LifeCycle", dict[str, Any]]:
        """Replace one part. Its numbers and formulas become the values of rates of their own."""
        shape = self._shape(part)
        try:
            as_is = isinstance(given, np.ndarray) and given.dtype.kind == "O"
            array: Any = given if as_is else np.asarray(given, float)
        except (TypeError, ValueError):
            raise ValueError(f"{part} must be a rectangular array, not {given!r}") from None
        if array.ndim == 0 and part not in _MATRICES:
            array = np.broadcast_to(array, shape)
        if array.shape[-len(shape) :] != shape or array.ndim < len(shape):
            raise ValueError(f"{part} must end in the shape {shape}, and has {array.shape}")
        entries, values = {}, {}
        for index, name in self._own_names(part).items():
            entry = array[(..., *index)][()]
            if isinstance(entry, str) and not entry.lstrip().startswith("~"):
                entries[index] = _factors(entry)
            elif part not in _MATRICES or np.any(entry != 0):
                entries[index], values[name] = [(name, False)], entry
        return replace(self, entries=self.entries | {part: entries}, held=dict(self.held)), values

    def _shape(self, part: str) -> Index:
        size = len(self.classes if part == "detection" else self.stages)
        return (size, size) if part in _MATRICES else (size,)

    def _own_names(self, part: str) -> dict[Index, str]:
        """A rate's name for each entry: an identifier, unless two would then be the same."""
        labels = list(self.classes) if part == "detection" else self.stages
        ends = {index: [labels[i] for i in index] for index in np.ndindex(self._shape(part))}
        literal = {index: f"{part}_{'_to_'.join(own)}" for index, own in ends.items()}
        plain = {index: re.sub(r"\W", "_", name) for index, name in literal.items()}
        plain_uses, literal_uses = Counter(plain.values()), Counter(literal.values())
        for index, name in literal.items():
            if plain_uses[plain[index]] > 1:
                plain[index] = name if literal_uses[name] == 1 else f"{part}{ends[index]}"
        return plain

    @cached_property
    def members(self) -> NDArray[np.int64]:
        """(class, stage): 1 where the class counts the stage."""
        return np.array([[int(s in group) for s in self.stages] for group in self.classes.values()])

    def terms(self) -> Iterator[tuple[str, Index, list[Factor]]]:
        for part in PARTS:
            for index, factors in self.entries.get(part, {}).items():
                yield part, index, factors

    def ways_out(self, stage: int) -> int:
        return max(1, sum(index[0] == stage for index in self.entries.get("transition", ())))

    def parameters(self) -> tuple[Parameter, ...]:
        """A rate is a probability if any entry needs it to be."""
        found: dict[str, Parameter] = {}
        for part, _, factors in self.terms():
            for name, complement in factors:
                link, level, role = PARTS[part]
                known = found.get(name)
                if known and known.level != level:
                    raise ValueError(
                        f"the rate {name} cannot serve by {level} and by {known.level}"
                    )
                if complement or (known and known.link == "logit"):
                    link = "logit"
                held = self.held.get(name)
                only_immigration = part == "immigration" and (not known or known.default == 0)
                default = 0.0 if held is None and only_immigration else held
                found[name] = Parameter(name, link, level, role, default, estimated=held is None)
        return tuple(found.values())

    def values(self, part: str, rates: Rates) -> Array:
        """The part's array, behind the axes that its rates have."""
        products = {
            i: _product(factors, rates) for i, factors in self.entries.get(part, {}).items()
        }
        lead = np.broadcast_shapes(*(np.shape(product) for product in products.values()))
        array: Any = np.zeros(lead + self._shape(part))
        for index, product in products.items():
            array[(..., *index)] = product
        return array

    def add_gradient(
        self, gradient: dict[str, Array], part: str, derivative: Any, rates: Rates
    ) -> None:
        """Pass the derivative by a part's array on to the named rates."""
        for index, factors in self.entries.get(part, {}).items():
            for k, (name, complement) in enumerate(factors):
                others = _product(factors[:k] + factors[k + 1 :], rates) * (1 - 2 * complement)
                gradient[name] = gradient.get(name, 0.0) + derivative[(..., *index)] * others

    def gathered(self, part: str, shape: Index, gradient: dict[str, Array]) -> Array:
        """Take the gradient of a part that was given as numbers out of `gradient`, as one array."""
        own = {i: gradient.pop(name, None) for i, name in self._own_names(part).items()}
        if not shape:
            return np.asarray(
                sum(derivative for derivative in own.values() if derivative is not None)
            )
        array: Any = np.ma.masked_all(shape) if part in _MATRICES else np.empty(shape)
        for index, derivative in own.items():
            if derivative is not None:
                array[(..., *index)] = derivative
        return array

    def description(self) -> dict[str, Any]:
        entries = {p: [[list(i), e] for i, e in part.items()] for p, part in self.entries.items()}
        return {
            "stages": self.stages,
            "classes": self.classes,
            "entries": entries,
            "held": self.held,
        } | ({} if self.breeders == "all" else {"breeders": self.breeders})

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> "LifeCycle":
        def factors(entry: Any) -> list[Factor]:
            """Version 0.1.0 saved each product as text."""
            return _factors(entry) if isinstance(entry, str) else [(n, bool(c)) for n, c in entry]

        entries = {
            part: {tuple(index): factors(entry) for index, entry in listed}
            for part, listed in description["entries"].items()
        }
        breeders = description.get("breeders", "all")
        bare = cls.of(description["stages"], description["classes"], {}, breeders)
        return replace(bare, entries=entries, held=dict(description["held"]))


def _factors(entry: str) -> list[Factor]:
    factors = []
    for text in entry.split("*"):
        match = re.fullmatch(r"\s*(?:([^\W\d]\w*)|\(\s*1\s*-\s*([^\W\d]\w*)\s*\))\s*", text)
        if not match or (match[1] or match[2]) in PARTS:
            raise ValueError(
                f"an entry must be a number, a name, or a product of names and (1 - name), with no "
                f"name among {', '.join(PARTS)}: {entry!r}"
            )
        factors.append((match[1] or match[2], match[1] is None))
    return factors


def _product(factors: list[Factor], rates: Rates) -> Any:
    return math.prod(1 - rates[name] if complement else rates[name] for name, complement in factors)
