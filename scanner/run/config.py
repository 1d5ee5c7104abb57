"""Settings and the allow-list, from `lred.toml` or `[tool.lred]` in `pyproject.toml`."""

import os
import tomllib
from dataclasses import dataclass, field, fields
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from scanner.errors import InputError
from scanner.inputs.text import read_text
from scanner.run.allowlist import Allowance
from scanner.settings import Settings, one_of

T = TypeVar("T")
_NORMALISATION = {"preprocess", "mean", "std"}


@dataclass(frozen=True)
class Config:
    path: Path | None = None
    defaults: dict[str, Any] = field(default_factory=dict)
    overrides: tuple[tuple[str, dict[str, Any]], ...] = ()  # by path pattern
    allowances: tuple[Allowance, ...] = ()

    def settings(self, model: str, flags: dict[str, Any]) -> Settings:
        """Flags beat the matching [[models]] tables, a later one of which beats an earlier, and those the top level."""
        merged: dict[str, Any] = {}
        for layer in (self.defaults, *(values for glob, values in self.overrides if self._matches(model, glob)), flags):
            if layer.keys() & _NORMALISATION:  # these make sense only together
                merged = {key: value for key, value in merged.items() if key not in _NORMALISATION}
            merged |= layer
        return Settings(**merged)

    def _matches(self, model: str, pattern: str) -> bool:
        if "/" not in pattern:
            model = os.path.basename(model)
        elif self.path and not model.startswith("hf://"):
            model = os.path.abspath(model)  # first, because relpath refuses an empty name
            model = model if os.path.isabs(pattern) else os.path.relpath(model, self.path.parent)
        return fnmatchcase(model.replace(os.sep, "/"), pattern.removeprefix("./").replace("**/", "*"))


def load(path: Path | None) -> Config:
    """Without a path, look in the current folder only. A scanned tree must not bring its own allow-list."""
    for file in [path] if path else filter(Path.is_file, [Path("lred.toml"), Path("pyproject.toml")]):
        try:
            data: Any = tomllib.loads(read_text(file))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{file} is not valid TOML: {error}.") from error
        if file.name == "pyproject.toml" or "tool" in data:
            data = data["tool"].get("lred") if isinstance(data.get("tool"), dict) else None
        if isinstance(data, dict):
            try:
                return _parse(file, data)
            except InputError as error:
                raise InputError(f"{file}: {error}") from error
        if path:
            raise InputError(f"{file} has no [tool.lred] table. Add one, or leave out --config.")
    return Config()


def _parse(file: Path, data: dict[str, Any]) -> Config:
    overrides = []
    for table in _tables(data, "models"):
        values = _settings(file, table, ["pattern"])
        if not isinstance(table.get("pattern"), str):
            raise InputError('each [[models]] table needs a pattern, such as pattern = "vision/*.onnx".')
        overrides.append((table["pattern"], values))
    allowances = tuple(_build(Allowance, table, []) for table in _tables(data, "accept"))
    return Config(file, _settings(file, data, ["models", "accept"]), tuple(overrides), allowances)


def _tables(data: dict[str, Any], key: str) -> list[dict[str, Any]]:
    tables = data.get(key, [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"write each {key} entry as a [[{key}]] table.")
    return tables


def _settings(file: Path, table: dict[str, Any], others: list[str]) -> dict[str, Any]:
    checked = _build(Settings, table, others)
    values = {key: getattr(checked, key) for key in (key.replace("-", "_") for key in table if key not in others)}
    return values | {key: str(file.parent / values[key]) for key in ("images", "labels") if key in values}


def _build(kind: type[T], table: dict[str, Any], others: list[str]) -> T:
    names = [entry.name.replace("_", "-") for entry in fields(kind)]  # type: ignore[arg-type]
    for key in table:
        one_of("key", key, [*names, *others])
    try:
        return TypeAdapter(kind).validate_python({k.replace("-", "_"): v for k, v in table.items() if k not in others})
    except ValidationError as error:
        first = error.errors()[0]
        where = "".join(f"{str(key).replace('_', '-')}: " for key in first["loc"][:1])
        raise InputError(where + first["msg"].removeprefix("Value error, ").rstrip(".") + ".") from error
