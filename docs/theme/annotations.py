"""A Griffe extension that keeps the source's private type aliases out of the reference, whose text gives the shapes."""

import re

import griffe

PRIVATE = re.compile(
    r"\b(Any|Array|Device|Flags|Foreign|Given|Map|Named|Values|Lift|Surroundings|Feedback|Snapshots)\b"
)


def public(annotation: str | griffe.Expr | None) -> str | griffe.Expr | None:
    return None if PRIVATE.search(str(annotation)) else annotation


class WithoutAliases(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        func.returns = public(func.returns)
        for parameter in func.parameters:
            parameter.annotation = public(parameter.annotation)

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: object) -> None:
        if not attr.docstring:  # a dataclass needs its annotations, and any will do
            attr.annotation = attr.annotation and (public(attr.annotation) or "")
        else:
            attr.annotation = public(attr.annotation)
