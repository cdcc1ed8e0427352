"""A Griffe extension that keeps the source's private type aliases and constants out of the reference."""

import inspect
import re

import griffe

import koetc_learn

PLAIN = {"Array": "ndarray", "Flags": "ndarray", "Values": "array", "Map": "Callable", "Foreign": "object"}
PRIVATE = re.compile(r"\b(Any|Device|Given|Named|Lift|Surroundings|Feedback|Snapshots|Outage)\b")


def public(annotation: str | griffe.Expr | None) -> str | griffe.Expr | None:
    """None where the text, which gives the shapes, says more than the type."""
    if PRIVATE.search(text := str(annotation)):
        return None
    plain = re.sub(r"\w+", lambda name: PLAIN.get(name[0], name[0]), text)
    return annotation if plain == text else plain


class WithoutAliases(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        func.returns = public(func.returns)
        for parameter in func.parameters:
            parameter.annotation = public(parameter.annotation)
        if func.parent.is_module and func.name in koetc_learn.__all__:
            for name, real in inspect.signature(getattr(koetc_learn, func.name)).parameters.items():
                if real.default is not real.empty and name in func.parameters:
                    func.parameters[name].default = repr(real.default)

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: object) -> None:
        # The field of a dataclass needs some annotation, and an empty one will do.
        attr.annotation = attr.annotation and (public(attr.annotation) or "")
