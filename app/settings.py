"""Everything an operator can set. Each field is also the variable `NAVFILTER_<FIELD>`."""

from __future__ import annotations

import difflib
import os
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import (
    BeforeValidator,
    ByteSize,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    ValidationError,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from navfilter.filters.errors import FilterError
from navfilter.filters.limits import MAX_OBSERVATIONS, MAX_STATES

MiB = 1 << 20
_OTHER_VARIABLES = ("api_key", "url", "cache_dir", "venv", "test_data")  # of the commands and scripts


class Key(NamedTuple):
    owner: str
    secret: SecretStr
    write: bool


def _split(value: Any) -> Any:
    return [item.strip() for item in value.split(",") if item.strip()] if isinstance(value, str) else value


def _keys(value: Any) -> list[Key]:
    """The messages name an entry by its place, so that no secret reaches a log."""
    keys: list[Key] = []
    for place, entry in enumerate(_split(value), 1):
        owner, _, rest = entry.partition(":")
        secret, _, scope = rest.partition(":")
        if not owner or not secret or scope not in ("", "read"):
            raise ValueError(f"entry {place} should be owner:secret or owner:secret:read")
        if not (secret.isascii() and secret.isprintable()) or " " in secret:
            raise ValueError(f"the secret of entry {place} should be printable ASCII without spaces")
        if any(key.secret.get_secret_value() == secret for key in keys):
            raise ValueError(f"entry {place} has the same secret as an earlier one")
        keys.append(Key(owner, SecretStr(secret), write=not scope))
    if value and not keys:
        raise ValueError("holds no key; give owner:secret, or leave it unset")
    return keys


Names = Annotated[list[str], NoDecode, BeforeValidator(_split)]
Bytes = Annotated[ByteSize, Field(gt=0)]


class Settings(BaseSettings):
    """docs/operations.md describes every field."""

    model_config = SettingsConfigDict(env_prefix="NAVFILTER_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    data: Path = Path("navfilter-data")
    store: str | None = Field(None, repr=False)  # an address may hold a password
    workers: int = Field(1, ge=1, le=256)
    plain_asgi: bool = False

    api_keys: Annotated[list[Key], NoDecode, BeforeValidator(_keys)] = []
    insecure: bool = False
    allowed_hosts: Names = []
    allowed_origins: Names = []

    log_format: Literal["auto", "text", "json"] = "auto"
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    idle_seconds: PositiveFloat = 300
    retention_days: PositiveFloat | None = None
    history_days: PositiveFloat | None = None
    watcher_timeout_seconds: PositiveFloat = 10
    head_timeout_seconds: PositiveFloat = 10
    body_timeout_seconds: PositiveFloat = 60

    max_head_bytes: Bytes = ByteSize(64 << 10)
    max_frame_bytes: Bytes = ByteSize(8 * MiB)
    max_body_bytes: Bytes = ByteSize(128 * MiB)
    max_reply_bytes: Bytes = ByteSize(512 * MiB)
    max_pending_bytes: Bytes = ByteSize(1024 * MiB)
    max_owner_bytes: Bytes | None = None
    max_epochs: PositiveInt = 100_000
    max_depth: int = Field(32, ge=8, le=200)
    max_xlsx_bytes: Bytes = ByteSize(512 * MiB)
    max_xlsx_cells: PositiveInt = 20_000_000
    max_states: int = Field(MAX_STATES, ge=1, le=MAX_STATES)
    max_observations: int = Field(MAX_OBSERVATIONS, ge=1, le=MAX_OBSERVATIONS)
    max_sessions: PositiveInt = 100_000
    max_loaded_sessions: PositiveInt = 10_000
    max_targets: PositiveInt = 10_000
    max_loaded_targets: PositiveInt = 50_000
    max_connections: PositiveInt = 10_000
    max_jobs: PositiveInt = 2
    max_waiting_jobs: NonNegativeInt = 16
    max_job_seconds: PositiveFloat = 600
    max_job_memory_bytes: Bytes = ByteSize(4096 * MiB)

    @classmethod
    def load(cls, **options: Any) -> Settings:
        """The environment, overridden by those options that are not None."""
        try:
            return cls(**{name: value for name, value in options.items() if value is not None})
        except ValidationError as error:
            problem = error.errors()[0]
            reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
            raise FilterError("bad_setting", reason, f"NAVFILTER_{problem['loc'][0]}".upper()) from None

    @classmethod
    def misspelt(cls) -> list[str]:
        """A warning for each `NAVFILTER_` variable in the environment that nothing reads."""
        known = [f"NAVFILTER_{name}".upper() for name in (*cls.model_fields, *_OTHER_VARIABLES)]
        warnings = []
        for name in sorted(map(str.upper, os.environ)):
            if name.startswith("NAVFILTER_") and name not in known:
                near = difflib.get_close_matches(name, known, n=1, cutoff=0.8)
                warnings.append(
                    f"{name} is not a setting, and is ignored"
                    + "".join(f"; did you mean {each}?" for each in near)
                )
        return warnings

    def refusal(self, limit: str, finding: str, code: str = "too_large") -> FilterError:
        """The error for going past `limit`, naming its value and the variable that sets it."""
        value = f"{getattr(self, limit):,}".removesuffix(".0")
        return FilterError(code, f"{finding}; the limit is {value} (NAVFILTER_{limit.upper()})")
