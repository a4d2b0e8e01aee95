"""YAML, JSON and XML as trees, within limits. In YAML every value stays text: `no` and `007` are names."""

import json
import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import yaml
from defusedxml import DefusedXmlException, ElementTree

from haulplan.model.errors import InputError

DEEPEST = 32
_MOST_VALUES = 2_000_000  # counting each use of a YAML alias
_TOO_DEEP = f"it is nested deeper than the limit of {DEEPEST} levels"
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


class Located(dict[str, Any]):
    """A mapping that knows the line of each key."""

    def __init__(self, line: int) -> None:
        self.line = line
        self.lines: dict[str, int] = {}


def parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: not JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except InputError:
        raise
    except ValueError:
        raise InputError("a number has too many digits") from None


def parse_yaml(text: str) -> Any:
    try:
        return _YamlTree(yaml.parse(text, _LOADER)).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        indent = re.match(r"\s*", "".join(text.split("\n", line + 1)[line : line + 1]))
        hint = " (indent with spaces, not tabs)" if indent and "\t" in indent[0] else ""
        raise InputError(f"line {line + 1}: not YAML: {error.problem}{hint}") from None
    except yaml.YAMLError as error:
        raise InputError(f"not YAML: {str(error).splitlines()[0]}") from None


def yaml_text(document: Any) -> str:
    return yaml.safe_dump(document, sort_keys=False, allow_unicode=True, default_flow_style=None, width=200)


def parse_xml(text: str) -> Element:
    """Tags lose their namespaces."""
    try:
        root: Element = ElementTree.fromstring(re.sub(r"\A\s*<\?xml[^>]*\?>", "", text))
    except ParseError as error:
        raise InputError(f"not XML: {error}") from None
    except DefusedXmlException:
        raise InputError("XML that declares entities is not read") from None
    level = [root]
    for _ in range(DEEPEST):
        for element in level:
            element.tag = element.tag.rpartition("}")[2]
        level = [child for element in level for child in element]
    if level:
        raise InputError(_TOO_DEEP)
    return root


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise InputError(f"the key {key!r} is repeated")
        mapping[key] = value
    return mapping


class _YamlTree:
    """Built from the parser's events, so that the limits hold before a file has been taken in."""

    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._count = 0

    def document(self) -> Any:
        found = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (value := self._value(event, 0)) is not None:
                if found is not None:
                    raise InputError(f"line {_line(event)}: a second document begins")
                found = value
        return found

    def _value(self, event: Any, depth: int) -> Any:
        count_before = self._count
        self._count += 1
        if depth > DEEPEST:
            raise InputError(f"line {_line(event)}: {_TOO_DEEP}")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise InputError(f"line {_line(event)}: nothing is named &{event.anchor}")
            value, size = self._anchors[event.anchor]
            self._count += size
        elif isinstance(event, yaml.ScalarEvent):
            value = None if event.value in ("", "~") and not event.style else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._members()]
        else:
            value = self._mapping(event, depth + 1)
        if self._count > _MOST_VALUES:
            raise InputError(f"it holds more than the limit of {_MOST_VALUES:,} values")
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - count_before
        return value

    def _mapping(self, start: Any, depth: int) -> Located:
        mapping = Located(_line(start))
        for event in self._members():
            key, value = self._value(event, depth), self._value(next(self._events), depth)
            if not isinstance(key, str):
                raise InputError(f"line {_line(event)}: a key must be plain text")
            if key in mapping.lines:
                first = mapping.lines[key]
                raise InputError(f"line {_line(event)}: the key {key!r} is repeated from line {first}")
            mapping.lines[key], mapping[key] = _line(event), value
        inherited = mapping.pop("<<", [])
        for parent in inherited if isinstance(inherited, list) else [inherited]:
            if not isinstance(parent, dict):
                raise InputError(f"line {mapping.lines['<<']}: << takes a mapping")
            mapping.update(parent | mapping)
        return mapping

    def _members(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1
