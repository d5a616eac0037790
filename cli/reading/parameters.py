"""Read a model's parameters from TOML, JSON and NAME=VALUE."""

import configparser
import difflib
import json
import math
import re
import tomllib
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import MISSING, Field
from datetime import date
from typing import Any

import json5
import numpy as np

from sparsegrid.solvers.messages import unknown_name
from sparsegrid.solvers.modelling.parameters import allows_none, parameter_fields, parameter_type
from sparsegrid.solvers.results.reading.text import decimal_mark, may_group_thousands, parse_number, read_text
from sparsegrid.solvers.specification.given import matching_name

_FLAGS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_VALUE = r"[+-]?[\d.,]*\d[\d.,]*(?:[eE][+-]?\d+)?|(?i:\b(?:true|false|yes|no|on|off|inf|none)\b)"
_FORMATS = "write `name = value` on each line (TOML), or JSON"
_ENTRY = re.compile(r"\s*([^][{=]+=|\[\s*[^\W\d][^,]*\]\s*(#.*)?$)")  # starts a value or a table, and continues none
# A string, or else a value that no JSON has: a number with a decimal comma, or a word as Python or R spell it.
_NOT_JSON = re.compile(
    r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|:\s*(-?\d+,\d+(?:[eE][+-]?\d+)?|True|False|TRUE|FALSE|None)\b"""
)


def assignments(texts: Iterable[str], flag: str) -> dict[str, str]:
    """The names and the values, still as text, of a flag that may be repeated."""
    for text in texts:
        if "=" not in text:
            raise ValueError(f"{flag} {text}: write NAME=VALUE, with no space around the =")
    return _without_repeats(text.partition("=")[::2] for text in texts)


def read_parameters(path: str, model: type) -> dict[str, Any]:
    """The values in a TOML or JSON file. They may stand at the top, or in one table of any name."""
    names = [field.name for field in parameter_fields(model)]
    lines = read_text(path).translate(str.maketrans("“”", '""')).split("\n")
    try:
        data = _parsed(path, "\n".join(_without_title(path, lines, names)))
        if not isinstance(data, dict):
            raise ValueError("it must hold names and values")
        tables = [name for name, value in data.items() if isinstance(value, dict)]
        if "converged" in data and "parameters" in tables:  # what `solve --json` printed
            data = data["parameters"]
        elif len(tables) == 1 and not matching_name(tables[0], names):
            data = _without_repeats([*data.pop(tables[0]).items(), *data.items()])
        if not data:
            raise ValueError("it holds no parameters")
        _refuse_mixed_marks(data)
        return typed_parameters({k: v for k, v in data.items() if k.lower() != "title" or "title" in names}, model)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None


def typed_parameters(values: Mapping[str, Any], model: type) -> dict[str, Any]:
    """Under the model's own names, with text turned into each parameter's type. The model checks the rest."""
    fields, typed = {field.name: field for field in parameter_fields(model)}, []
    for given, value in values.items():
        if (name := matching_name(given, fields)) is None:
            raise ValueError(unknown_name("parameter", given, fields))
        typed.append((name, _typed(fields[name], value)))
    return _without_repeats(typed)


def _without_title(path: str, lines: list[str], names: list[str]) -> list[str]:
    """Blank the lines of words above the parameters. One that may be a mistyped parameter is refused."""
    for index, line in enumerate(lines):
        if not (text := line.strip()) or text.startswith("#"):
            continue
        if re.search(r"[={\[]", text) or text.startswith(("//", "/*")):
            return [""] * index + lines[index:]
        word = re.findall(r"[^\W\d]\w*|$", text)[0]
        is_pair = re.fullmatch(rf"\W*\w+?\W*?(?:{_VALUE})\W*(?:#.*)?", text)
        is_near = difflib.get_close_matches(word.lower(), [name.lower() for name in names], cutoff=0.7)
        if (is_pair and (is_near or re.search(r"\.\d|\d,\d|:|<-", text))) or matching_name(word, names):
            form = "YAML is not read" if path.lower().endswith((".yaml", ".yml")) else f"{text!r} has no ="
            raise ValueError(f"line {index + 1}: {form}; {_FORMATS}. A title needs a # before it")
        if re.search(_VALUE, text):
            warnings.warn(f"{path}, line {index + 1}: {text!r} is taken for a title, and not used", stacklevel=3)
    raise ValueError(f"it holds no parameters; {_FORMATS}")


def _refuse_mixed_marks(values: Mapping[str, Any]) -> None:
    """Beside 0,98, the number 52.000 may well be fifty-two thousand."""
    numbers = {name: text for name, text in values.items() if isinstance(text, str) and re.fullmatch(_VALUE, text)}
    if with_comma := next((text for text in numbers.values() if decimal_mark(text) == ","), None):
        for name, text in numbers.items():
            if may_group_thousands(text):
                raise ValueError(
                    f"parameter {name!r}: beside {with_comma}, {text} could be {text.replace('.', ',')} or "
                    f"{text.replace('.', '')}; use decimal points throughout, and no marks for thousands"
                )


def _parsed(path: str, text: str) -> Any:
    if text.lstrip().startswith(("{", "//", "/*")) or path.lower().endswith(".json"):
        with suppress(json.JSONDecodeError):  # hundreds of times as fast, which counts for the output of `solve --json`
            return json.loads(text, object_pairs_hook=_without_repeats)
        try:
            text = _NOT_JSON.sub(lambda found: found[1] or f':"{found[2]}"', text)
            return json5.loads(text, object_pairs_hook=_without_repeats)
        except ValueError as error:
            raise ValueError(f"{str(error).replace('<string>:', 'line ')}; {_FORMATS}") from None
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        try:
            return _assignments_in(text)
        except configparser.DuplicateOptionError as twice:
            raise ValueError(f"{twice.option!r} is given twice; keep one") from None
        except configparser.Error:
            raise ValueError(f"{error}; {_FORMATS}") from None


def _assignments_in(text: str) -> dict[str, Any]:
    """Lines of `name = value` that are not quite TOML, as with a decimal comma, a capital letter or a Greek name."""
    parser = configparser.ConfigParser(delimiters="=", comment_prefixes="#", interpolation=None, default_section="")
    parser.optionxform = str  # type: ignore[assignment,method-assign]
    parser.read_file(["[=]", *(line.strip() if _ENTRY.match(line) else f" {line}" for line in text.split("\n"))])
    tables = {name: {key: _value(key, value) for key, value in parser.items(name)} for name in parser.sections()}
    return _without_repeats([*tables.pop("=").items(), *tables.items()])


def _value(name: str, text: str) -> Any:
    """One without quotes or brackets stays text, until its parameter's type is known."""
    first, *further = text.split("\n")
    try:
        if first.startswith(tuple("\"'[{")):
            return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        raise ValueError(f"cannot read the value of {name!r}, {text}; {_FORMATS}") from None
    for line in filter(None, further):
        raise ValueError(f"{line!r}, below {name!r}, has no =; {_FORMATS}")
    return first.partition("#")[0].rstrip("; \t")


def _typed(field: Field[Any], value: Any) -> Any:
    """Where the annotation names no plain type, the default shows whether this is a number or a vector."""
    default = field.default if field.default_factory is MISSING else field.default_factory()
    kind, where = parameter_type(field), f"parameter {field.name!r}"
    is_vector = kind is None and (
        isinstance(default, tuple | list | np.ndarray) or re.search(r"(?i)tuple|list|sequence|array", str(field.type))
    )
    if kind is str and type(value) in (int, date):
        value = str(value)
    if isinstance(value, str):
        word = value.strip().lower()
        if word in ("none", "null") and (allows_none(field) or (kind is None and not isinstance(default, str))):
            return None
        if kind is bool or (kind is None and word in ("true", "false")):
            return _FLAGS.get(word, value)
        if kind is not str:
            value = _number(value, where) if kind else _untyped(value, where, bool(is_vector))
        if (
            isinstance(value, str)
            and kind is None
            and isinstance(default, int | float)
            and "str" not in str(field.type)
        ):
            return _number(value, where)
    if isinstance(value, list) and kind is None:
        if "str" not in str(field.type) and not any(isinstance(item, str) for item in np.array(default, object).flat):
            value = _with_numbers(value, where)
        is_array = isinstance(default, np.ndarray) or "ndarray" in str(field.type).lower()
        return np.array(value) if is_array else tuple(value) if isinstance(default, tuple) else value
    return value


def _untyped(text: str, where: str, is_vector: bool) -> Any:
    """What the text looks like: JSON, a list of numbers, a number, or else itself."""
    try:
        return json.loads(text)
    except ValueError:
        text = text.strip()
    if text.startswith(("[", "(")):
        if not re.fullmatch(r"[\[(][^][();]*[])]", text) or re.search(r"[\w.]\s+[\w.+-]", text):
            raise ValueError(
                f"{where}: cannot read {text!r}; write a vector as [1, 2], and a matrix as [[1, 2], [3, 4]]"
            )
        return [_untyped(item, where, False) for item in text.strip("[]()").split(",") if item.strip()]
    if is_vector and re.search("[,; ]", text):
        raise ValueError(f"{where}: write a vector in brackets, with decimal points, as [0.5, 1.5]; found {text!r}")
    return (
        _number(text, where)
        if re.fullmatch(r"(?i)[+−-]?([\d.,_]*\d[\d.,]*([ed][+-]?\d+)?|inf(inity)?)", text)
        else text
    )


def _with_numbers(value: Any, where: str) -> Any:
    """Numbers in a list may have been saved as text."""
    if isinstance(value, list):
        return [_with_numbers(item, where) for item in value]
    return _untyped(value, where, False) if isinstance(value, str) else value


def _number(text: str, where: str) -> float:
    word = text.strip().lower()
    if word.lstrip("+-") in ("inf", "infinity"):
        return -math.inf if word.startswith("-") else math.inf
    return parse_number(re.sub(r"(?<=\d)_(?=\d)", "", text), where)


def _without_repeats(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if found.setdefault(name, value) is not value and not np.array_equal(found[name], value):
            raise ValueError(f"{name!r} is given twice, as {found[name]} and {value}; keep one")
    return found
