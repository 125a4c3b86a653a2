"""The ways to carry a covariance. `base.py` says what a form provides."""

from __future__ import annotations

from types import ModuleType
from typing import Any

from navfilter.filters.forms import bayes, friedland, kalman, square_root, srif, ud
from navfilter.filters.forms.base import Form, FormKind
from navfilter.filters.native import Routine


def _form(module: ModuleType, *, information: bool = False, **others: Routine[..., Any]) -> FormKind:
    """The module's routines of the names in `Form`, but for these others. By default the trace is the factors."""
    found = {"trace": module.factor, **vars(module), **others}
    return FormKind({name: found[name] for name in Form.fields}, information)


# Models store these names, so they never change.
FORMS = {
    "ud": _form(ud),
    "kalman": _form(kalman),
    "joseph": _form(kalman, absorb=kalman.joseph),
    "potter": _form(square_root, absorb=square_root.potter, propagate=square_root.potter_propagate),
    "carlson": _form(square_root, absorb=square_root.carlson),
    "bayes": _form(bayes, information=True),
    "srif": _form(srif, information=True),
    # The first stage and the sensitivities move exactly as the leading U-D columns and their coupling do.
    "friedland": _form(friedland, propagate=ud.propagate),
}
