"""The Taylor form: a generating function kept as its start and the steps applied to it.

No formula is ever written out. To expand the function about a point, a backward sweep finds the
point and the order at which each step needs its input, and a forward sweep carries the
coefficients through the steps. No term that matters is dropped, so the result is exact.

Every operator is made of three kinds of step: a product, a substitution and a derivative.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from spomlib.common.types import Array

from . import series
from .closed_forms import Form
from .series import Shape


class Request(NamedTuple):
    """The coefficients of h^k in F(x + h), for k within `shape` and of total at most `degree`."""

    #: Kept as a logarithm, so that 1 − x has full accuracy where x is close to 1.
    log_x: Array
    shape: Shape
    degree: int


class Function(Protocol):
    @property
    def variables(self) -> int: ...

    def expand(self, request: Request) -> Array: ...

    def closed_form(self) -> Form: ...


class StepPlan(NamedTuple):
    """What a step needs of its input, how it turns that into its output, and the work in it."""

    needs: Request
    carry: Callable[[Array], Array]
    operations: int


@dataclass(frozen=True)
class Product:
    """F(s) G(s)."""

    G: Function

    def plan(self, request: Request) -> StepPlan:
        g = self.G.expand(request)
        operations = g.size * math.prod(request.shape)
        return StepPlan(request, lambda f: series.multiply(f, g, request.shape), operations)

    def closed_form(self, form: Form) -> Form:
        G = self.G.closed_form()
        log_factor = series.multiply(form.log_factor, G.log_factor)
        return Form(form.level + G.level, series.add(form.log_a, G.log_a), log_factor)


@dataclass(frozen=True)
class Substitution:
    """F(G₁(s), G₂(s), …)."""

    inner: Sequence[Function]

    def plan(self, request: Request) -> StepPlan:
        expansions = [G.expand(request) for G in self.inner]
        log_x = np.array([g.flat[0] for g in expansions])
        offsets = [series.without_constant(g) for g in expansions]
        # The powers of an offset can only use up the orders of the variables that it holds.
        orders = np.array(request.shape) - 1
        shape = tuple(
            1 + min(request.degree, int(orders[np.array(g.shape) > 1].sum())) for g in offsets
        )
        products = [math.prod(shape[: i + 1]) for i in range(len(shape) - 1)] + [shape[-1]]
        terms = sum(n * len(series.exponents(g)) for n, g in zip(products, offsets, strict=True))
        return StepPlan(
            Request(log_x, shape, request.degree),
            lambda f: series.compose(f, offsets, request.shape),
            terms * math.prod(request.shape),
        )

    def closed_form(self, form: Form) -> Form:
        inner = [G.closed_form() for G in self.inner]
        if any(series.degree(G.log_a) for G in inner):
            raise ValueError(
                "there is no closed form: an offspring distribution with unbounded support, "
                "such as Poisson's, is not a polynomial"
            )
        polynomials = [G.log_factor + G.level for G in inner]
        log_totals = np.array([log_value(G, np.zeros(G.variables)) for G in self.inner])
        return Form(
            form.exponent_at(log_totals),
            series.without_constant(series.compose(form.log_a, polynomials)),
            series.compose(form.log_factor, polynomials),
        )


@dataclass(frozen=True)
class Derivative:
    """∂^y F(s) / y!."""

    y: Sequence[int]

    def plan(self, request: Request) -> StepPlan:
        shape = tuple(size + order for size, order in zip(request.shape, self.y, strict=True))
        needs = Request(request.log_x, shape, request.degree + sum(self.y))
        return StepPlan(needs, lambda f: series.differentiate(f, self.y), math.prod(shape))

    def closed_form(self, form: Form) -> Form:
        """One derivative at a time: ∂(e^f₁ f₂) = e^f₁ (f₂ ∂f₁ + ∂f₂)."""
        factor = form.log_factor
        for unit, order in zip(np.eye(len(self.y), dtype=int).tolist(), self.y, strict=True):
            derivative = series.differentiate(form.log_a, unit)
            series.refuse_oversize(order, order**2 * derivative.size**2)
            for k in range(1, order + 1):
                product = series.multiply(factor, derivative)
                factor = series.add(product, series.differentiate(factor, unit)) - np.log(k)
        return Form(form.level, form.log_a, series.trimmed(factor))


Step = Product | Substitution | Derivative


class Pipeline:
    """A starting distribution, and the steps applied to it in order."""

    def __init__(self, start: Function, steps: tuple[Step, ...] = ()) -> None:
        self.start, self.steps = start, steps
        latest = (step.inner[0] for step in reversed(steps) if isinstance(step, Substitution))
        self.variables = next(latest, start).variables

    def expand(self, request: Request) -> Array:
        series.refuse_oversize(math.prod(request.shape))
        plans, operations = [], 0
        for step in reversed(self.steps):
            plans.append(step.plan(request))
            request, operations = plans[-1].needs, operations + plans[-1].operations
            series.refuse_oversize(math.prod(request.shape), operations)
        f = self.start.expand(request)
        for plan in reversed(plans):
            f = plan.carry(f)
        return f

    def closed_form(self) -> Form:
        form = self.start.closed_form()
        for step in self.steps:
            form = step.closed_form(form)
        return form


def log_value(F: Function, log_x: Array) -> float:
    return float(F.expand(Request(log_x, (1,) * F.variables, 0)).flat[0])
