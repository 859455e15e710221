"""How large a job is, from its data and settings alone."""

from torchproxy.cli.job import Job
from torchproxy.data.choices.data import ChoiceData
from torchproxy.estimation.fit import is_large
from torchproxy.limits import most_regularised_values

_SOLVERS = {"newton": "Newton's method", "gradient": "gradient steps on sampled nodes", "fixed": "the exact method"}


def job_size(job: Job) -> str:
    data = job.data
    section = job.config.proxies
    model = job.model(job.rank(job.config.proxies))
    size = model.n_product_parameters + len(model.specification.variables)
    rows = len(data.product_columns.table)
    offers = data.n_offers if isinstance(data, ChoiceData) else 0
    extent = f"{offers / len(data):,.0f} products on offer a choice" if offers > rows else f"{rows:,} rows"
    lines = [repr(data), f"{extent}, and about {size:,} parameters at rank {model.rank}."]
    if (sales := getattr(data, "sales", None)) is not None:
        lines += sales.notes
    if section is not None and section.table is None:
        counts = job.sources(section).counts()
        lines += [f"{count:,} {kind} to embed." for kind, count in counts.items()]
    if section is not None and section.tuned:
        lines.append(f"The proxies are tuned by {_SOLVERS[job.solver(section)]}.")
    most = most_regularised_values(max(size, 1)) if isinstance(data, ChoiceData) and is_large(model) else None
    for name, values in job.counterfactual_sizes.items():
        line = f"{name}: {values:,} value{'s' * (values > 1)}."
        if most is not None and values > most:
            line += f" In a catalogue this large, at most {most:,} can have standard errors: ask about fewer products."
        lines.append(line)
    return "\n".join(lines)
