"""Bring the contents of an older save up to the present format."""

from typing import Any


def migrate(content: dict[str, Any], saved_format: int) -> dict[str, Any]:
    """What formats 3 and 7 added has defaults, so formats 2 and 6 need no step of their own."""
    if saved_format == 1:
        content = _from_first(content)
    if saved_format <= 3:
        content = _from_third(content)
    if saved_format <= 4:
        content = _from_fourth(content)
    return _from_fifth(content) if saved_format <= 5 else content


def _from_fifth(content: dict[str, Any]) -> dict[str, Any]:
    """Before format 6 no encoder was trained on batches of products, and purchases had no quantities or notes."""
    tuning = content["tuning"] and content["tuning"] | {"encoder_training": None}
    return content | {"tuning": tuning, "data": content["data"] | {"sales": None}}


def _from_fourth(content: dict[str, Any]) -> dict[str, Any]:
    """Before format 5 purchases were saved as one long table, and the head alone placed new products."""
    tuning = content["tuning"] and content["tuning"] | {"placement": None}
    return content | {"data": content["data"] | {"offers": None}, "tuning": tuning}


def _from_third(content: dict[str, Any]) -> dict[str, Any]:
    """Before format 4 no name stood for a term, and a person's ranking had two places at most."""
    data = content["data"]
    if content["kind"] == "markets":
        return content | {"data": data | {"definitions": {}}}
    second = data["second_choices"]
    return content | {"data": data | {"second_choices": None if second is None else second[:, None]}}


def _from_first(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has only exact fits. It did not keep the names of most id columns, so those become the usual ones."""
    data = content["data"]
    tuning = content["tuning"]
    arguments = data["arguments"]
    if content["kind"] == "choices":
        names = {"id": arguments["id"], "panel": arguments.get("panel"), "product": "product_id"}
        data = data | {"products": None, "column_names": names | {"available": None, "market": None}}
    else:
        data = data | {"column_names": {"market": "market_ids", "product": arguments["product"] and "product_ids"}}
    if tuning is not None:
        tuning = tuning | {"residual": None, "sampled": None}
    return content | {"data": data, "tuning": tuning, "descent": None}
