"""The terms that a formula's operators expand to, here and in R, within a limit of size.

A *block* is a set of factors, each measured from its reference level. A model's columns span
what its blocks do, so blocks give the number of columns, and tell whether two models are one.
"""

import ast
import re
from collections.abc import Collection, Iterator
from functools import lru_cache, reduce
from itertools import combinations
from operator import mul
from typing import Any

import numpy as np
import pandas as pd

from spomlib.common.limits import refuse_over

from .expressions import HOW_TO_WRITE, parsed
from .r_syntax import Spelling

#: The terms of a formula, and the coefficients of a model.
MAX_COEFFICIENTS = 2_000
#: The products of terms that are listed, or the steps to blocks, before repeats are dropped.
MAX_PRODUCTS = 100_000
#: The factors of categories in one interaction.
MAX_CROSSED = 8

Block = frozenset[str]


@lru_cache(maxsize=32)
def parse(
    text: str, spelling: Spelling, r_remainders: bool
) -> tuple[Any, dict[str, ast.expr], list[list[str]]]:
    """A formula whose factors formulaic only looks up, the tree of each, and R's terms."""
    from formulaic import SimpleFormula
    from formulaic.errors import FormulaParsingError
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.algos import tokenize
    from formulaic.parser.types import ASTNode, Operator, Token

    parser, trees = DefaultFormulaParser(), dict[str, ast.expr]()
    try:
        code = (x.token for x in tokenize(text) if x.kind is Token.Kind.PYTHON)
        computed = iter([parsed(x, r_remainders) for x in code])
        tokens = list(parser.get_tokens(text))
        for token in (x for x in tokens if x.kind in (Token.Kind.NAME, Token.Kind.PYTHON)):
            tree = next(computed) if token.kind is Token.Kind.PYTHON else ast.Name(token.token)
            key = (
                spelling.whole_factor(tree.id) if isinstance(tree, ast.Name) else ast.unparse(tree)
            )
            token.token, token.kind = key, Token.Kind.NAME
            trees.setdefault(key, tree)
        whole = parser.get_ast_from_tokens(tokens, context={})
        listed = Operator("", arity=0, precedence=0, to_terms=lambda: _expanded(whole))
        terms = parser.get_terms_from_ast(ASTNode(listed, []), context={}).root
        formula = SimpleFormula(list(terms))
    except SyntaxError:
        raise ValueError(f"is not a formula: a term has a fault. {HOW_TO_WRITE}") from None
    except FormulaParsingError as error:
        if re.search(r"(?<![\w.])\([^()]*\|", text):
            raise ValueError(
                "has a random effect that is not supported. Each is an intercept for one column, "
                "as in (1|site), (1|year) or (1|observer): for nested groups, add one for each"
            ) from None
        raise ValueError(
            f"is not a formula: {str(error).splitlines()[0]} Arithmetic and comparisons go inside "
            "I(), as in I(x / 100)."
        ) from None
    for term in formula:
        for key in (x.expr for x in term.factors if "offset(" in x.expr):
            if len(term.factors) > 1 or not key.startswith("offset("):
                raise ValueError("has an offset that is not a term of its own")
    in_r = factors_of(_expanded(whole, as_r=True))
    in_r += [[key] for key in trees if key.startswith("offset(")]  # No minus sign removes one.
    return formula, {key: trees[key] for term in factors_of(formula) for key in term}, in_r


def _expanded(tree: Any, as_r: bool = False) -> Any:
    """The terms of formulaic's tree. In R a 1 is no term, but sets the intercept from anywhere."""
    from formulaic.parser.types import ASTNode, OrderedSet, Term

    values: list[Any] = []
    products, intercept = 0, True

    def product(left: Any, right: Any) -> Any:
        nonlocal products
        products += len(left) * len(right)
        refuse_over(MAX_PRODUCTS, products, "the number of products of its terms")
        return OrderedSet(a * b for a in left for b in right)

    for node, added in _from_the_leaves(tree):
        if not isinstance(node, ASTNode):
            is_one = as_r and node.token == "1"
            intercept = added if is_one else intercept
            values.append(OrderedSet() if is_one else node.to_terms())
            continue
        symbol, sides = node.operator.symbol, [values.pop() for _ in node.args][::-1]
        if symbol == ".":
            raise ValueError("must name its covariates, in place of the dot")
        if symbol == "|" or (symbol == "~" and len(sides) > 1):
            raise ValueError(
                "must be one sum of terms, to which random intercepts such as (1|site) may be added"
            )
        if symbol in ("**", "^"):
            power = str(next(iter(sides[1]), "1" * as_r))
            if not power.isdecimal() or not int(power):
                raise ValueError(
                    f"has the power {power}. Arithmetic goes inside I(), as in I(x^0.5)"
                )
            terms = sides[0]
            for _ in range(min(int(power), len(terms)) - 1):  # A higher power adds no term.
                terms = product(terms, sides[0])
        elif symbol in (":", "*"):
            terms = product(*sides) if symbol == ":" else sides[0] | sides[1] | product(*sides)
        elif symbol in ("/", "in"):
            outer, inner = sides if symbol == "/" else sides[::-1]
            terms = product([reduce(mul, outer, Term([]))], inner)
            terms = terms if as_r and symbol == "in" else outer | terms
        else:
            terms = node.operator.to_terms(*sides)
        refuse_over(MAX_COEFFICIENTS, len(terms), "the number of its terms")
        values.append(terms)
    return values[0] | OrderedSet([Term([])] * (as_r and intercept))


def _from_the_leaves(tree: Any) -> list[tuple[Any, bool]]:
    """Each node after its operands, and whether it is added. A long sum is too deep to recurse."""
    order, waiting = [], [(tree, True)]
    while waiting:
        order.append(waiting.pop())
        node, added = order[-1]
        for i, side in enumerate(getattr(node, "args", ()), 1):
            waiting.append((side, added != (node.operator.symbol == "-" and i == len(node.args))))
    return order[::-1]


def factors_of(terms: Any) -> list[list[str]]:
    """Each term as its factors, without constants, in the order of the columns."""
    named = ([x.expr for x in term.factors if x.eval_method.value != "literal"] for term in terms)
    return sorted(named, key=len)


def plain_products(terms: Any, values: dict[str, Any]) -> dict[str, list[str]]:
    """The factors of each column by its name, if all are plain columns of numbers; or else {}."""
    factors = [[] if term == "1" else [x.expr for x in term.factors] for term in terms]
    named = {":".join(term) or "Intercept": term for term in factors}
    used: Any = (values.get(key) for term in factors for key in term)
    plain = (
        type(x) in (np.ndarray, pd.Series) and x.ndim == 1 and x.dtype.kind in "fi" for x in used
    )
    return named if len(named) == len(factors) and all(plain) else {}


def blocks(terms: list[list[str]], categorical: Collection[str]) -> set[Block]:
    """formulaic gives a term all that its cells span."""
    return _spanned([(term, [x for x in term if x in categorical]) for term in terms])


def blocks_in_r(terms: list[list[str]], categorical: Collection[str]) -> set[Block]:
    """R gives a factor all its levels unless the rest of its term lies within an earlier term."""
    sets, coded = list(map(frozenset, terms)), []
    lacks_constant = [] not in terms
    for i, term in enumerate(terms):
        rests = {x: sets[i] - {x} for x in term if x in categorical}
        whole = [x for x, rest in rests.items() if rest and not any(map(rest.issubset, sets[:i]))]
        if rests and lacks_constant:
            whole, lacks_constant = list({*whole, next(iter(rests))}), False
        coded.append((term, whole))
    return _spanned(coded)


def difference(ours: set[Block], theirs: set[Block], logical: bool) -> str:
    def listed(some: set[Block]) -> str:
        return ", ".join(sorted(":".join(sorted(x)) or "an intercept" for x in some)[:5])

    parts = [f"also has {listed(theirs - ours)}"] * bool(theirs - ours)
    parts += [f"lacks {listed(ours - theirs)}"] * bool(ours - theirs)
    cure = "Write out the terms that you mean"
    if logical:
        cure += ". A comparison is 0 or 1 here: put it in factor() to code it as R does"
    return f"is another model in R, where it {' and '.join(parts)}. {cure}"


def _spanned(coded: list[tuple[list[str], list[str]]]) -> set[Block]:
    def parts(term: list[str], whole: list[str]) -> Iterator[Block]:
        for size in range(len(whole) + 1):
            yield from map(frozenset(term).difference, combinations(whole, size))

    crossed = [len(whole) for _, whole in coded]
    refuse_over(MAX_CROSSED, max(crossed, default=0), "the number of factors in one interaction")
    refuse_over(MAX_PRODUCTS, sum(3**n for n in crossed), "the number of products of its terms")
    return {block for term, whole in coded for block in parts(term, whole)}
