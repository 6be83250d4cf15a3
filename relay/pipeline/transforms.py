"""Running a source's transforms, without losing an item to one that raises."""

from collections.abc import Callable, Sequence
from typing import Any

from relay.api.event import Item
from relay.api.explain import explain
from relay.api.source import Transform
from relay.language.exact_json import encode_json


def apply_transforms(
    transforms: Sequence[Transform], items: Sequence[Item], failed: Callable[[Item, str], None]
) -> Sequence[Item]:
    for transform in transforms:
        results: list[Item] = []
        for item in items:
            try:
                results += _apply(transform, item)
            except (Exception, SystemExit) as error:
                cause = f"transform {transform.name} failed, so the event passes unchanged"
                failed(item, f"{cause}: {explain(error)}")
                results.append(item)
        items = results
    return items


def _copy(value: Any) -> Any:
    if type(value) is dict:
        return {name: _copy(element) for name, element in value.items()}
    return [_copy(element) for element in value] if type(value) is list else value


def _apply(transform: Transform, item: Item) -> list[Item]:
    # On a copy, since it may edit the item in place and then raise.
    returned = transform.apply(item.replace(data=_copy(item.data)))
    parts = [] if returned is None else [returned] if isinstance(returned, Item) else list(returned)
    results = []
    for index, part in enumerate(parts):
        if not isinstance(part, Item):
            raise TypeError(f"apply must return Items, not a {type(part).__name__}")
        encode_json(part.data)
        dedupe = part.dedupe or item.dedupe
        if index and dedupe is not None and dedupe == item.dedupe:
            dedupe = f"{dedupe}\0{index}"  # or the parts would be taken for repeats of the first
        results.append(
            part.replace(
                raw=item.raw if part.raw is None else part.raw,
                dedupe=dedupe,
                # A resume from an earlier part would skip the later ones.
                cursor=item.cursor if index == len(parts) - 1 else None,
            )
        )
    return results
