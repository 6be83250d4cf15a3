"""JSON Schema for a whole config, plugins included.

A model's own schema describes values once they are read. A config file may also hold one value for
a list, `${VAR}` for anything scalar, and a number where text is meant, so the schema is widened.
"""

import re
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema
from pydantic_core import core_schema

from relay.config.loader import ANCHOR_PREFIX
from relay.config.model import Settings
from relay.config.registry import Plugin
from relay.config.specs import NAME

Schema = dict[str, Any]

_SUBSTITUTED = r"\$\{"
_NUMERIC = r"^\s*[-+]?[0-9._]+([eE][-+]?[0-9]+)?\s*$"
_TRUTH_WORDS = ("true", "false", "yes", "no", "on", "off", "t", "f", "y", "n", "1", "0")
_ANNOTATIONS = ("title", "description", "default")


class _Generator(GenerateJsonSchema):
    ignored_warning_kinds = {"skipped-choice", "non-serializable-default", "skipped-discriminator"}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> Schema:
        return {}

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> Schema:
        declared = super().function_before_schema(schema)
        inner = schema["schema"]
        if inner["type"] in ("model", "model-fields") or "json_schema_input_schema" in schema:
            return declared
        return {**declared, "x-shorthand": True}  # the validator may take other scalars


def model_schema(model: type[BaseModel], prefix: str = "") -> tuple[Schema, dict[str, Schema]]:
    """A model's own schema, and the definitions that it refers to, named after `prefix`."""
    schema = model.model_json_schema(
        schema_generator=_Generator, ref_template=f"#/$defs/{prefix}{{model}}"
    )
    definitions = {prefix + name: inner for name, inner in schema.pop("$defs", {}).items()}
    return dict(follow(schema, definitions)), definitions


def follow(schema: Schema, definitions: dict[str, Schema]) -> Schema:
    """The schema with its `$ref`, if it has one, written out."""
    if "$ref" not in schema:
        return schema
    own = {key: value for key, value in schema.items() if key != "$ref"}
    return definitions[schema["$ref"].removeprefix("#/$defs/")] | own


def config_schema(plugins: list[Plugin]) -> Schema:
    root, definitions = _widened_model(Settings, "")
    names = {
        kind: [plugin.name for plugin in plugins if plugin.kind == kind]
        for kind in ("source", "sink", "transform", "format")
    }
    for kind in ("source", "sink", "transform"):
        definitions[kind] = {
            "type": "object",
            "required": ["type"],
            "properties": {"type": _one_of(names[kind])},
        }
    transform = {"anyOf": [_one_of(names["transform"]), {"$ref": "#/$defs/transform"}]}
    chosen_by_name = {
        "source": ("transforms", [transform, {"type": ["array", "null"], "items": transform}]),
        "sink": ("format", [_one_of(names["format"])]),
    }
    for plugin in plugins:
        if plugin.kind == "format":
            continue
        label = f"{plugin.kind}.{re.sub(r'[^A-Za-z0-9_-]', '_', plugin.name)}"
        options, nested = _widened_model(plugin.cls.Options, f"{label}.")
        properties = options["properties"] = {"type": {}, **options["properties"]}
        if plugin.kind in chosen_by_name:
            key, choices = chosen_by_name[plugin.kind]
            properties[key] = _annotations(properties[key]) | {"anyOf": choices}
        definitions |= {label: options | {"title": f"{plugin.name} {plugin.kind}"}, **nested}
        selects = {"type": {"type": "string", "pattern": _in_any_case([plugin.name])}}
        definitions[plugin.kind].setdefault("allOf", []).append(
            {
                "if": {"properties": selects, "required": ["type"]},
                "then": {"$ref": f"#/$defs/{label}"},
            }
        )
    for kind in ("source", "sink"):
        root["properties"][f"{kind}s"] = {
            "description": root["properties"][f"{kind}s"]["description"],
            "type": "object",
            "minProperties": 1,
            "propertyNames": {"pattern": f"^{NAME.pattern}$"},
            "additionalProperties": {"$ref": f"#/$defs/{kind}"},
        }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **root,
        "title": "relay config",
        "required": ["sources", "sinks"],
        "patternProperties": {f"^{ANCHOR_PREFIX}": {"description": "A place for YAML anchors."}},
        "$defs": definitions,
    }


def _widened_model(model: type[BaseModel], prefix: str) -> tuple[Schema, dict[str, Schema]]:
    schema, definitions = model_schema(model, prefix)
    return _widen_inside(schema), {name: _widen(inner) for name, inner in definitions.items()}


def _widen_inside(schema: Schema) -> Schema:
    wide = {key: value for key, value in schema.items() if key not in ("discriminator", "format")}
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            wide[key] = _widen(schema[key])
    for key, wide_key in (("anyOf", "anyOf"), ("oneOf", "anyOf"), ("prefixItems", "prefixItems")):
        if key in schema:
            wide[wide_key] = [_widen(inner) for inner in wide.pop(key)]
    if "properties" in schema:
        wide["properties"] = {name: _widen(inner) for name, inner in schema["properties"].items()}
    return wide


def _widen(schema: Schema) -> Schema:
    wide = _widen_inside(schema)
    others = _other_spellings(wide)
    if wide.pop("x-shorthand", False):
        others.append({"type": ["string", "number", "boolean"]})
    if not others:
        return wide
    strict = {key: value for key, value in wide.items() if key not in _ANNOTATIONS}
    return _annotations(wide) | {"anyOf": [strict, *others]}


def _other_spellings(schema: Schema) -> list[Schema]:
    choices = [schema["const"]] if "const" in schema else schema.get("enum")
    if choices is not None:
        numbers = [float(one) for one in choices if re.fullmatch(r"\d+(\.\d+)?", str(one))]
        return [_text_like(_in_any_case(choices)), *([{"enum": numbers}] if numbers else [])]
    match schema.get("type"):
        case "array":
            return [schema.get("items", {}), {"type": "null"}]
        case "object":
            return [{"type": "null"}]
        case "boolean":
            return [_text_like(_in_any_case(_TRUTH_WORDS)), {"enum": [0, 1]}]
        case "integer" | "number":
            return [_text_like(_NUMERIC)]
        case "string":
            return [{"type": ["number", "boolean"]}, {"type": "string", "pattern": _SUBSTITUTED}]
    return []


def _annotations(schema: Schema) -> Schema:
    return {key: schema[key] for key in _ANNOTATIONS if key in schema}


def _one_of(names: list[str]) -> Schema:
    return {"anyOf": [{"enum": names}, _text_like(_in_any_case(names))]}


def _text_like(pattern: str) -> Schema:
    return {"type": "string", "pattern": f"{pattern}|{_SUBSTITUTED}"}


def _in_any_case(words: Any) -> str:
    """JSON Schema's patterns have no flag for this."""

    def spell(char: str) -> str:
        if char.isalpha():
            return f"[{char.lower()}{char.upper()}]"
        return f"\\{char}" if char in r"\^$.|?*+()[]{}" else char

    return f"^(?:{'|'.join(''.join(map(spell, str(word))) for word in words)})$"
