"""Read a model's parameters from TOML, JSON and NAME=VALUE."""

import json
import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from sparsegrid.cli.reading.text import matching_name, parse_number, read_text
from sparsegrid.solvers.messages import unknown_name
from sparsegrid.solvers.modelling.parameters import parameter_fields, parameter_type

_FLAGS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_BARE_VALUE = re.compile(r"(?m)^(\s*[^\s#=\[][^#=\n]*=\s*)([^\s#\[{\"'][^#\n]*?)[\s;]*(#.*)?$")
_BARE_JSON = re.compile(r'(":\s*)(-?\d+,\d+(?:[eE][+-]?\d+)?|True|False|TRUE|FALSE)\b')


def assignments(texts: Iterable[str], flag: str) -> dict[str, str]:
    for text in texts:
        if "=" not in text:
            raise ValueError(f"{flag} {text}: write NAME=VALUE, with no space around the =")
    return dict(text.split("=", 1) for text in texts)


def read_parameters(path: str, model: type) -> dict[str, Any]:
    """They may stand at the top, or in one table of any name."""
    lines = read_text(path).split("\n")
    first = next((index for index, line in enumerate(lines) if line.strip()), 0)
    names = [field.name for field in parameter_fields(model)]
    if not re.search(r"[={\[#]", lines[first]) and not matching_name(
        re.split(r"[\s:,;]", lines[first].strip())[0], names
    ):
        lines[first] = ""  # a title
    text = "\n".join(lines).translate(str.maketrans("“”", '""'))
    try:
        if text.lstrip().startswith(("{", "//")) or path.lower().endswith(".json"):
            text = _BARE_JSON.sub(r'\1"\2"', re.sub(r",(?=\s*[}\]])|(?m:^\s*//.*)", "", text))
            data = json.loads(text, object_pairs_hook=_without_repeats)
        else:  # quoting each bare value lets it have a decimal comma or a capital letter
            data = tomllib.loads(
                _BARE_VALUE.sub(lambda match: match[1] + json.dumps(match[2], ensure_ascii=False), text)
            )
        if not isinstance(data, dict):
            raise ValueError("it must hold names and values")
        tables = [name for name, value in data.items() if isinstance(value, dict)]
        if "converged" in data and "parameters" in tables:  # what `solve --json` printed
            data = data["parameters"]
        elif len(tables) == 1 and not matching_name(tables[0], names):
            data = _without_repeats([*data.pop(tables[0]).items(), *data.items()])
        if not data:
            raise ValueError("it holds no parameters")
        return typed_parameters({k: v for k, v in data.items() if k.lower() != "title" or "title" in names}, model)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None


def typed_parameters(values: Mapping[str, Any], model: type) -> dict[str, Any]:
    """Under the model's own names, with text turned into each parameter's type. The model checks the rest."""
    fields, typed = {field.name: field for field in parameter_fields(model)}, []
    for given, value in values.items():
        if (name := matching_name(given, fields)) is None:
            raise ValueError(unknown_name("parameter", given, fields))
        kind = parameter_type(fields[name])
        typed.append((name, _from_text(name, value, kind) if isinstance(value, str) and kind is not str else value))
    return _without_repeats(typed)


def _from_text(name: str, text: str, kind: type | None) -> Any:
    word = text.strip().lower()
    if kind is bool or (kind is None and word in ("true", "false")):
        return _FLAGS.get(word, text)
    if word.lstrip("+-") in ("inf", "infinity"):
        return -math.inf if word.startswith("-") else math.inf
    if kind is None:
        try:
            return None if word == "none" else json.loads(text)
        except ValueError:
            return text
    return parse_number(re.sub(r"(?<=\d)_(?=\d)", "", text), f"parameter {name!r}")


def _without_repeats(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if found.setdefault(name, value) is not value and found[name] != value:
            raise ValueError(f"{name!r} is given twice, as {found[name]} and {value}; keep one")
    return found
