"""The uses of xtrack's private attributes in loading lines and inserting snakes."""

from typing import Any

import xtrack as xt


def drift_of_length(env: xt.Environment, length: float) -> str:
    """The name of a drift that fills a gap, as xtrack names and shares them."""
    return env._get_drift(length)


def variables_in(expression: Any) -> set[str]:
    """The names of the line variables that an xdeps expression reads."""
    references = expression._get_dependencies()
    return {ref._key for ref in references if getattr(ref._owner, "_key", None) == "vars"}


def value_of(expression: Any) -> Any:
    """The present value of an xdeps expression. Anything else is returned as it is."""
    return expression._get_value() if hasattr(expression, "_get_value") else expression


def magnet_of(element: Any) -> Any:
    """The element that a slice was cut from. Any other element is returned as it is."""
    return getattr(element, "_parent", None) or element
