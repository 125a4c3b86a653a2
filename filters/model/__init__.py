"""What a user declares, validated. docs/model.md describes every key."""

from navfilter.filters.model.declaration import FormName
from navfilter.filters.model.parsing import Model

__all__ = ["FormName", "Model"]
