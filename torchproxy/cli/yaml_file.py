"""Read a YAML config as plain text values, and check it against dataclasses.

Every scalar stays a string until the schema gives it a type, so the product id ``007`` or ``no`` survives, and
no tag can build an object.
"""

import dataclasses
import typing
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import ConfigDict, TypeAdapter, ValidationError

from torchproxy.data.io.delimited import decode
from torchproxy.errors import InputError, suggestion
from torchproxy.limits import check_limit

Schema = TypeVar("Schema")

_STRICT = ConfigDict(extra="forbid", arbitrary_types_allowed=True)


def read_text(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"There is no config file {str(path)!r}.")
    check_limit("bytes in a config", path.stat().st_size, f"Is {path.name} a config?")
    return decode(path.read_bytes(), path.name)


def parse_yaml(text: str, name: str) -> Any:
    depth = 0
    try:
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            check_limit("levels of nesting in a config", depth, f"Simplify {name}.")
            if isinstance(event, yaml.AliasEvent) or getattr(event, "tag", None):
                line = event.start_mark.line + 1 if event.start_mark else 0
                raise InputError(f"Line {line} of {name} has a YAML tag or alias. Write the value out.")
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise InputError(f"{name} is not valid YAML: {error}") from error
    return None if root is None else _plain(root, name)


def _plain(node: yaml.Node, file: str) -> Any:
    if isinstance(node, yaml.ScalarNode):
        return None if not node.style and node.value in ("", "~", "null") else node.value
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, file) for item in node.value]
    mapping: dict[str, Any] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode) or key.value in mapping:
            raise InputError(f"The key on line {key.start_mark.line + 1} of {file} is repeated or is not a name.")
        mapping[key.value] = _plain(value, file)
    return {key: value for key, value in mapping.items() if value is not None}


def without_values(text: str, *keys: str) -> str:
    """Valid YAML as it was written, but with dots for each value of the mapping under these nested keys."""
    nodes: list[Any] = [yaml.compose(text, yaml.BaseLoader)]
    for wanted in (*keys, None):
        pairs = [pair for node in nodes if isinstance(node, yaml.MappingNode) for pair in node.value]
        nodes = [value for key, value in pairs if wanted in (key.value, None)]
    for node in reversed(nodes):
        last = node.value[-1] if isinstance(node, yaml.SequenceNode) and not node.flow_style else node
        text = f"{text[: node.start_mark.index]}...{text[last.end_mark.index :]}"
    return text


def validate(schema: type[Schema], values: Any, where: str) -> Schema:
    """Build the dataclass ``schema``, or say which key is wrong."""
    try:
        adapter = TypeAdapter(tuple[schema], config=_STRICT)  # type: ignore[valid-type]
        return adapter.validate_python((values,))[0]
    except ValidationError as error:
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "unexpected_keyword_argument")
    problem = problems[0]
    location = [str(part) for part in problem["loc"][1:]]
    key = ".".join([where, *location]).strip(".")
    if problem["type"] == "unexpected_keyword_argument":
        raise InputError(
            f"The config has an unknown key {key!r}. {suggestion(location[-1], _keys(schema, location[:-1]))}"
        )
    if problem["type"] == "missing":
        raise InputError(f"The config needs the key {key!r}.")
    if problem["type"] == "value_error":
        raise InputError(f"In the config's {key or 'top level'}: {problem['ctx']['error']}")
    raise InputError(f"The config's {key!r} is {problem['input']!r}. {problem['msg']}.")


def _keys(annotation: Any, location: list[str]) -> list[str]:
    """The keys allowed at a location below a type."""
    if not dataclasses.is_dataclass(annotation):
        return [key for inner in typing.get_args(annotation) for key in _keys(inner, location)]
    hints = typing.get_type_hints(annotation)
    for index, part in enumerate(location):
        if part in hints:
            return _keys(hints[part], location[index + 1 :])
    return list(hints)
