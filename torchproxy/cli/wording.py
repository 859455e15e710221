"""The library's messages advise Python calls. On the command line they are put as config keys or flags."""

import re
import sys

_QUOTED = r"""(?<!\w)'[^'\n]*'(?!\w)|(?<!\w)"[^"\n]*"(?!\w)"""
_VALUE = rf"""(?:{_QUOTED}|\[[^\[\]]*\]|\{{[^{{}}]*\}}|-?[\w]+(?:\.\d+)?)"""

_SECTIONS = {
    "data": (
        "outside_option",
        "panel",
        "cluster",
        "weight",
        "available",
        "agents",
        "instruments",
        "product",
        "on",
        "date",
        "quantity",
        "period",
        "as_given",
    ),
    "model": ("effects", "endogenous", "lognormal", "effect_penalty", "gmm", "fixed"),
    "data.micro": ("covers",),
    "proxies": ("columns",),
    "proxies.tuning": ("optimizer", "depth", "head"),
}
_KEYS = {key: f"{section}.{key}" for section, keys in _SECTIONS.items() for key in keys}
_KEYS |= {key: key for key in ("market", "rank", "choice", "count", "id", "method", "mean_coefficient", "version")}
_KEYS |= {"markets": "data.market", "change": "change", "recentre": "recentre", "keep_ids": "keep_ids"}

_CALLS = {"Integration": "model.integration", "GMM": "model.gmm", "Tuning": "proxies.tuning", "Scenario": "scenario"}

_PHRASES = {
    r"fit\.predict\(table\)": "torchproxy predict",
    r" to (?:MarketData\.)?from_long\b| to the model\b| when reading it\b": "",
    r"tp\.fit (?=effect_penalty)": "",
    r"tp\.differentiation_instruments": "data.differentiation_instruments",
    r", or take the values alone from tp\.correct\(\.\.\., se=False\) or tp\.naive": "",
    r" ?tp\.naive gives the [^.]*\.|, or take the fit's own values from tp\.naive": "",
    r" To use its values as they are, call tp\.fit_at\([^()]*\)\.": "",
    r" ?The estimates (?:themselves )?are in fit\.parameters\.": "",
    r" Try stop_words=None\.": "",
    r"such as pyblp\.Integration\('product', 5\), ": "",
    r"Shares\(change=True\)": "shares with change: true",
    r"Pass its embeddings as a table, with encoder=torch\.nn\.Identity\(\)": "Give its components as proxies.table",
    r"a larger max_iterations or ": "",
    r"Tune for longer or deeper, or raise the rank": "Raise proxies.rank in the config, and run it again",
    r"Add proxies, raise the rank, or try other proxies": "Raise proxies.rank in the config, or try other proxies",
    r"Fine-tune the proxies, or compare others": "Set proxies.finetune to true, or try others with torchproxy compare",
    r"Use more data, or a simpler model": "Export a longer period or more stores, or lower proxies.rank",
    r"Raise max_nodes\.": "Raise max_nodes under model.integration.",
    r"Try more starts\.": "Raise model.starts or, with tuning, proxies.tuning.starts.",
    r"For intervals, ask for a counterfactual": "For ranges, ask about a delisting or a price with torchproxy ask",
    r"asked for, by to_frame\(\)": "the results are written",
}


def tell(kind: str, message: str, flags: bool = False) -> None:
    print(f"{kind}: {for_the_command_line(message, flags)}", file=sys.stderr)


def for_the_command_line(message: str, flags: bool = False) -> str:
    """With ``flags``, the command has no config, and takes its files' options and columns as flags."""

    def setting(key: str, value: str | None, full: str) -> str:
        if flags and key in ("encoding", "separator", "decimal", "sheet", "id", "product", "market", "agents", "count"):
            return f"--{key}" + (f" {value}" if value else "")
        if flags and key == "recentre":
            return "--no-recentre"
        return full if value is None else f"{full}: {_as_yaml(value)}"

    def rewrite(match: re.Match[str]) -> str:
        if match["file"]:
            return setting(match["file"], match["option"], match["file"])
        if match["call"]:
            pairs = re.findall(rf"(\w+)=({_VALUE})", match["arguments"])
            return f"{_CALLS[match['call']]}: {{{', '.join(f'{key}: {_as_yaml(value)}' for key, value in pairs)}}}"
        return setting(match["key"], match["value"], _KEYS[match["key"]]) if match["key"] else match[0]

    for phrase, plain in _PHRASES.items():
        message = re.sub(phrase, plain, message)
    forms = (
        rf"tp\.File\(path, (?P<file>\w+)=(?P<option>{_QUOTED})\)",
        rf"(?:tp\.)?(?P<call>{'|'.join(_CALLS)})\((?P<arguments>[^()]*)\)",
        rf"(?<![\w.])(?P<key>{'|'.join(_KEYS)})=(?P<value>{_VALUE})?",
        _QUOTED,  # A user's own names stay as they are.
    )
    return re.sub("|".join(forms), rewrite, message)


def _as_yaml(value: str) -> str:
    if re.fullmatch(r"\d[\d_]*", value):
        return value.replace("_", "")
    return {"True": "true", "False": "false", "None": "null"}.get(value, value)
