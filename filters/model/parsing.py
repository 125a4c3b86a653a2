"""A whole model: its keys, with the rules between them checked."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, Self, cast

from pydantic import ConfigDict, ValidationError, model_validator

from navfilter.filters.errors import FilterError, explain, quote
from navfilter.filters.expressions.python import functions_in
from navfilter.filters.model.automatic import resolve
from navfilter.filters.model.checks import check_model
from navfilter.filters.model.declaration import Declaration
from navfilter.filters.model.groups import Group, groups_of
from navfilter.filters.model.layout import Layout


class Model(Declaration):
    """How something moves and how it is observed. Build one with `Model.parse`."""

    model_config = ConfigDict(json_schema_extra=lambda schema: schema.pop("required", None) and None)

    @classmethod
    def parse(cls, model: Model | Mapping[str, Any]) -> Model:
        """A model from its JSON form. Any fault raises FilterError."""
        if isinstance(model, Model):
            return model
        if not isinstance(model, Mapping):
            raise FilterError("bad_model", f"a model is an object; got {quote(model)}")
        try:
            return cls.model_validate(model)
        except ValidationError as error:
            raise explain(error, "bad_model", document=model) from None

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, with only the keys that were given. A Python function stays one, under its name."""
        return self._auto.undone(self._document())

    def _document(self) -> dict[str, Any]:
        return self.model_dump(mode="python" if self._functions else "json", exclude_unset=True)

    @functools.cached_property
    def _functions(self) -> list[int]:
        """The identities of its Python functions."""
        parts = self.model_dump(include={"dynamics", "sensors"}, exclude_unset=True)
        return [id(function.call) for function in functions_in(parts)]

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A model with some keys replaced. Unlike pydantic's own copy, it is validated."""
        return cast(Self, self.parse({**self.to_dict(), **(update or {})}))

    def __reduce__(self) -> tuple[Any, ...]:
        return Model.parse, (self.to_dict(),)  # without what has been cached on it

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return self.model_copy()

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Model) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)

    @functools.cached_property
    def _key(self) -> str:
        # Beacons are compared in order, since that is the order of their states.
        return self.model_dump_json(exclude_defaults=True) + repr(
            (self._functions, self.learns and self._auto)
        )

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout(self)

    @functools.cached_property
    def _shape(self) -> str:
        """All that the arrays of its estimates depend on."""
        return repr(
            (
                len(self.states),
                self._order,
                self._modes,
                self.axes,
                self.frame == "local",
                self.compare,
                self.lag > 0,
                not self.zones,
            )
        )

    @functools.cached_property
    def _groups(self) -> list[Group]:
        return groups_of(self)

    @model_validator(mode="wrap")
    @classmethod
    def _coherent(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        if not isinstance(given, Mapping):
            return validate(given)
        document, auto = resolve(given)
        model = validate(document)
        model.__dict__["_auto"] = auto
        check_model(model)
        return model
