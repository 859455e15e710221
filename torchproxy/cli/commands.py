"""What each command does. Each returns its exit code."""

import itertools
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from torchproxy.cli.config import Proxies, read_config, read_counterfactuals, read_question
from torchproxy.cli.draft import Draft
from torchproxy.cli.job import Job
from torchproxy.cli.output import Request, deliver, results_folder, saved_shop
from torchproxy.cli.resume import discard, kept_fit, naming_kept_fits
from torchproxy.cli.size import job_size
from torchproxy.cli.yaml_file import parse_yaml
from torchproxy.data.choices.second_choices import read_second_choices, second_choice_matrix
from torchproxy.data.io.reader import File
from torchproxy.errors import InputError, listing
from torchproxy.estimation.predict import table_to_predict
from torchproxy.estimation.result import Fit
from torchproxy.estimation.storage.loading import load
from torchproxy.evaluation.compare import compare as compare_proxies
from torchproxy.evaluation.plots import plot_hit_rates
from torchproxy.evaluation.shop import Shop
from torchproxy.folders import new_file, new_folder, recover
from torchproxy.formats import cell, write_csv

_COMPARISON = ("comparison.csv", "hit_rates.png")


def run(config: Path, out: Path, overwrite: bool) -> int:
    with results_folder(out, overwrite) as draft, naming_kept_fits(out):
        job = Job(asked := read_config(config))
        if asked.compare is not None and asked.proxies is None:
            raise InputError("The config lists proxies only under 'compare'. Use torchproxy compare, or add 'proxies'.")
        _ = job.counterfactual_sizes
        job.check_questions()
        job.require_savable()
        request = Request(
            counterfactuals=asked.counterfactuals,
            questions=asked.questions,
            observed=job.observed,
            config=asked.text,
            listed=asked.substitutes,
            recentre=asked.recentre,
            keep_ids=asked.keep_ids,
        )
        trusted = asked.proxies is not None and asked.proxies.trust_remote_code
        fit = kept_fit(asked, out, lambda: job.fit(asked.proxies), trusted=trusted)
        outcome = deliver(Shop(fit, job.descriptions() or {}, job.costs), request, draft)
    discard(out)
    return _announce(out, *outcome)


def ask(
    saved: Path,
    delist: list[list[str]],
    reprice: list[list[str]],
    launch: str | None,
    out: Path,
    overwrite: bool,
    trust_remote_code: bool,
    keep_ids: bool,
    **about: Any,
) -> int:
    entries: list[dict[str, Any]] = [{"delist": products} for products in delist]
    for changes in reprice:
        if bad := [change for change in changes if "=" not in change]:
            raise InputError(f"--reprice takes PRODUCT=PRICE or PRODUCT=+10%, unlike {listing(bad)}.")
        entries.append({"reprice": dict(change.rsplit("=", 1) for change in changes)})
    about = {name: value for name, value in about.items() if value is not None}
    if launch is not None:
        if "price" not in about:
            raise InputError("--launch needs the new product's --price.")
        entries.append({"launch": about | {"text": launch}})
    elif about:
        raise InputError(f"--{next(iter(about))} describes a new product, so it needs --launch.")
    if not entries:
        raise InputError("Ask something, with --delist, --reprice or --launch.")
    request = Request(questions=list(map(read_question, entries)), keep_ids=keep_ids)
    with results_folder(out, overwrite) as draft:
        outcome = deliver(saved_shop(_load(saved, trust_remote_code), saved), request, draft)
    return _announce(out, *outcome)


def check(config: Path) -> int:
    job = Job(read_config(config))
    job.check()
    verb = "run" if job.config.compare is None else "compare"
    print(f"{job_size(job)}\nNo problem found in {config} or its files. Next: torchproxy {verb} {config} --out results")
    return 0


def init(
    data: Path, offers: Path | None, products: Path | None, out: Path, sheet: str | None, **reading: str | None
) -> int:
    others = (None if path is None else File(path, **reading) for path in (offers, products))
    with new_file(out, flag="remove it") as draft:
        text = Draft(File(data, sheet=sheet, **reading), next(others), next(others), out).text()
        draft.write_text(text, encoding="utf-8")
    print(f"{text}\nWrote {out}. Check its guesses, then: torchproxy check {out}")
    return 0


def compare(config: Path, out: Path, overwrite: bool) -> int:
    def owns(folder: Path) -> tuple[str, ...]:
        return _COMPARISON if (folder / _COMPARISON[0]).is_file() else ()

    with new_folder(out, overwrite, owns, "--overwrite", patience=0) as draft, naming_kept_fits(out):
        table = _comparison(Job(read_config(config)), out)
        write_csv(table, draft / "comparison.csv")
        if "hit_rate_naive" in table:
            plot_hit_rates(table).savefig(draft / "hit_rates.png", dpi=150)
    discard(out)
    shown = table.filter(regex="^(proxies|rank|status|objective|lm1|lm2_p_value|selected|hit_rate_.*|note)$")
    print(f"{shown.to_string(index=False, float_format=lambda value: cell(value, 3), na_rep='')}\n\nWrote {out}.")
    return 3 if (table["status"] == "failed").all() else 0


def _comparison(job: Job, out: Path) -> pd.DataFrame:
    if (section := job.config.compare) is None:
        raise InputError("The config has no section 'compare'. It needs compare: {proxies: {NAME: {table: ...}}}.")
    if job.fitting:
        raise InputError(f"compare does not take {listing(job.fitting)} in model.")
    observed = job.observed
    candidates: dict[str, Any] = {}
    ranks = section.ranks or [job.config.model.rank or 2]
    numbers = itertools.count(1)

    def fitted(candidate: Proxies, rank: int) -> Fit:
        make = partial(job.fit, candidate, rank)
        return kept_fit(job.config, out, make, f"fit-{next(numbers)}", candidate.trust_remote_code)

    for name, candidate in section.proxies.items():
        if candidate.rank is not None:
            candidates[name] = fitted(candidate, candidate.rank)
        elif candidate.tuned:
            candidates |= {
                name + (f", rank {rank}" if len(ranks) > 1 else ""): fitted(candidate, rank) for rank in ranks
            }
        else:
            candidates[name] = job.frozen(candidate, max(ranks))
    return compare_proxies(job.model(max(ranks)), job.data, candidates, ranks, observed=observed, gmm=job.gmm)


def correct(
    saved: Path,
    counterfactual: list[str] | None,
    observed: Path | None,
    out: Path,
    overwrite: bool,
    trust_remote_code: bool,
    keep_ids: bool,
    recentre: bool,
    first: str,
    second: str,
    count: str | None,
    **reading: str | None,
) -> int:
    asked = read_counterfactuals([parse_yaml(text, "--counterfactual") for text in counterfactual or ["second_choice"]])
    counts = None if observed is None else read_second_choices(File(observed, **reading), first, second, count)
    request = Request(counterfactuals=asked, observed=counts, recentre=recentre, keep_ids=keep_ids)
    with results_folder(out, overwrite) as draft:
        fit = _load(saved, trust_remote_code)
        if counts is not None:
            second_choice_matrix(counts, fit.model.products, fit.data.outside_option)
        outcome = deliver(saved_shop(fit, saved), request, draft)
    return _announce(out, *outcome)


def predict(
    saved: Path,
    table: Path,
    out: Path,
    overwrite: bool,
    id: list[str] | None,
    product: str | None,
    market: list[str] | None,
    agents: Path | None,
    trust_remote_code: bool,
    **reading: str | None,
) -> int:
    if out.suffix.lower() != ".csv" or out.resolve() == table.resolve():
        raise InputError("--out must be a .csv file other than the table.")
    with new_file(out, overwrite, "--overwrite") as draft:
        fit = _load(saved, trust_remote_code)
        read, _ = table_to_predict(fit, File(table, **reading), {"id": id, "product": product, "market": market})
        people = None if agents is None else File(agents, **reading | {"sheet": None})
        values = fit.predict(read, id=id, product=product, market=market, agents=people)
        name = f"predicted_{values.name}" if values.name in read else str(values.name)
        write_csv(read.as_shown().assign(**{name: values.to_numpy()}), draft)
    print(f"Wrote {out}: {len(read):,} rows, with the column {name}.")
    return 0


def _announce(out: Path, printed: str, code: int) -> int:
    """Only once the folder is in place, so that a closed pipe cannot cost the results."""
    print(f"{printed}\n\nWrote {out}. Open {out / 'report.html'} in a browser.")
    return code


def _load(saved: Path, trust_remote_code: bool) -> Fit:
    recover(saved)
    return load(saved / "fit" if (saved / "fit").is_dir() else saved, trust_remote_code=trust_remote_code)
