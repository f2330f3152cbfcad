"""The text of a formula: quoting, splitting, and patsy's algebra of sums and interactions."""

import keyword
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from staqr.errors import StaqrError
from staqr.model.formula import constants

_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"{_STRING}|`[^`]*`|[^\W\d][\w.]*|{_NUMBER}|[=!<>]=|.", re.DOTALL)

Product = tuple[str, ...]
"""The expressions that multiply to one term of a sum. The intercept is the empty product."""


def quote(name: str) -> str:
    """Write a column's name so that a formula can hold it."""
    plain = all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))
    return name if plain and name.isascii() else f"Q({name!r})"


def normalise(formula: object, columns: Sequence[str]) -> str:
    """Check a formula's size and brackets, and quote the names that Python could not read."""
    if not isinstance(formula, str):
        raise StaqrError("The formula must be text, such as 'y ~ x + s(z)'.")
    if len(formula) > constants.LONGEST_FORMULA:
        raise StaqrError(
            f"The formula is longer than {constants.LONGEST_FORMULA:,} characters. "
            "Write . for all other columns."
        )
    known = set(columns)

    def quoted(token: str) -> str:
        if len(token) > 1 and token[0] == "`":
            return quote(token[1:-1])
        if token == "#":
            raise StaqrError("A formula cannot hold a # outside quotes or backticks.")
        awkward = token in known and token[0].isalpha() and "." in token
        return quote(token) if awkward or (token in known and keyword.iskeyword(token)) else token

    tokens = [token for token, _ in _tokens(formula)]
    return "".join(" " if token.isspace() else quoted(token) for token in tokens)


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    """Yield each token with the number of brackets around it."""
    depth = 0
    for token in _TOKEN.findall(text):
        depth -= token in (")", "]")
        if depth < 0:
            break
        yield token, depth
        depth += token in ("(", "[")
        if depth > constants.DEEPEST_NESTING:
            raise StaqrError(
                f"The formula nests brackets more than {constants.DEEPEST_NESTING} deep. "
                "Compute the inner part as a column first."
            )
    if depth:
        raise StaqrError("The brackets of the formula do not match.")


def split(text: str, separators: str) -> list[tuple[str, str]]:
    """Split outside brackets and quotes, pairing each piece with the separator before it."""
    pieces: list[tuple[str, list[str]]] = [("", [])]
    for token, depth in _tokens(text):
        if depth == 0 and len(token) == 1 and token in separators:
            pieces.append((token, []))
        else:
            pieces[-1][1].append(token)
    return [(separator, "".join(tokens).strip()) for separator, tokens in pieces]


def pieces(text: str, separator: str) -> list[str]:
    """Split at one separator outside brackets and quotes."""
    return [piece for _, piece in split(text, separator)]


def has_dot(text: str) -> bool:
    """Tell whether the text uses ``.`` for all other columns."""
    return any(token == "." for token, _ in _tokens(text))


def without_dot(text: str, summands: Sequence[str]) -> str:
    """Write out a formula's ``.`` as a sum, in brackets only where it needs them."""
    tokens, total = [token for token, _ in _tokens(text)], " + ".join(summands) or "1"
    if "." not in tokens:
        return text
    place = tokens.index(".")
    before, after = "".join(tokens[:place]), "".join(tokens[place + 1 :])
    bare = before.rstrip()[-1:] in "~+(" and after.lstrip()[:1] in "+-),|"
    return before + (total if bare else f"({total})") + after


def products(text: str, others: Sequence[str], *, intercept: bool) -> list[Product]:
    """Expand a sum into its terms, main effects first. ``.`` stands for ``others``.

    Patsy recurses once per ``+``, so long sums are handed to it a summand at a time.
    """
    terms: dict[frozenset[str], Product] = {frozenset(): ()} if intercept else {}
    summands = split(text, "+-")
    for position, (sign, piece) in enumerate(summands):
        if not piece:
            if position and (sign == "-" or position == len(summands) - 1):
                raise StaqrError(f"A term is missing after a {sign} in the formula.")
            continue
        if piece == "0":
            sign, piece = "+" if sign == "-" else "-", "1"
        if sign != "-" and _drops_intercept(piece):
            terms.pop(frozenset(), None)
        for product in _expand(piece, others):
            if sign == "-":
                terms.pop(frozenset(product), None)
            else:
                terms.setdefault(frozenset(product), product)
        if len(terms) > constants.MOST_TERMS:
            raise _too_many_terms()
    return sorted(terms.values(), key=len)


def _drops_intercept(piece: str) -> bool:
    """Tell whether a sum in brackets takes the intercept out, as ``(x - 1)`` does."""
    if not (piece.startswith("(") and piece.endswith(")")) or len(split(piece, ":*/")) > 1:
        return False
    dropped = False
    for sign, inner in split(piece[1:-1], "+-"):
        if inner in ("0", "1"):
            dropped = (inner == "1") == (sign == "-")
        elif sign != "-":
            dropped = dropped or _drops_intercept(inner)
    return dropped


def _expand(piece: str, others: Sequence[str]) -> list[Product]:
    if piece == "1":
        return [()]
    if piece == ".":
        return [(quote(name),) for name in others]
    if has_dot(piece):
        if not others:
            raise StaqrError("The . in the formula stands for no column: all are in use.")
        everything = _balanced_sum([quote(name) for name in others])
        piece = "".join(everything if token == "." else token for token, _ in _tokens(piece))
    try:
        tree = parse_formula(f"0 + {piece}")
        if _most_terms(tree) > 4 * constants.MOST_TERMS:
            raise _too_many_terms()
        terms = patsy.ModelDesc.from_formula(tree).rhs_termlist
    except StaqrError:
        raise
    except RecursionError:
        raise StaqrError("A bracket in the formula holds too many terms: split it up.") from None
    except Exception as error:  # patsy passes on whatever Python's tokeniser raises
        reason = getattr(error, "message", error)
        raise StaqrError(f"Cannot read {piece[:80]!r} in the formula: {reason}.") from None
    return [tuple(factor.code for factor in term.factors) for term in terms]


def _balanced_sum(names: Sequence[str]) -> str:
    half = len(names) // 2
    return f"({_balanced_sum(names[:half])} + {_balanced_sum(names[half:])})" if half else names[0]


def _most_terms(node: Any) -> float:
    """Bound the terms that patsy would go through, before it tries."""
    counts = [_most_terms(argument) for argument in node.args]
    if node.type == "**" and node.args[1].type == "NUMBER":
        power = min(float(node.args[1].token.extra), counts[0])
        return math.exp(min(power * math.log(counts[0]), 50))
    if node.type in (":", "*"):
        return math.prod(counts) + (sum(counts) if node.type == "*" else 0)
    return max(sum(counts), 1)


def _too_many_terms() -> StaqrError:
    return StaqrError(
        f"The formula expands to more than {constants.MOST_TERMS:,} terms. Use fewer interactions."
    )
