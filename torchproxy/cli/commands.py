"""What each command does. Each returns its exit code."""

import json
from pathlib import Path

import pandas as pd

from torchproxy.cli.config import read_config
from torchproxy.cli.job import Job
from torchproxy.evaluation.hit_rate import hit_rate
from torchproxy.folders import check_destination, replacing
from torchproxy.inference.correction import correct as correct_fit
from torchproxy.inference.lm1 import lm1

OUTPUTS = ("estimates.csv", "parameters.csv", "summary.json")


def run(config: Path, out: Path, overwrite: bool) -> int:
    check_destination(out, OUTPUTS, overwrite, "--overwrite")
    job = Job(read_config(config))
    observed = job.observed
    fit = job.fit()
    results = {name: correct_fit(fit, each) for name, each in job.config.counterfactuals.items()}
    diagnostic = lm1(fit)
    summary = {"log_likelihood": fit.log_likelihood, "converged": fit.converged, "lm1": vars(diagnostic)}
    print(fit, *(f"{name}\n{result}" for name, result in results.items()), diagnostic, sep="\n\n")
    if observed is not None:
        print(f"\n{hit_rate(results['second_choice'], observed)}")
    with replacing(out, OUTPUTS, overwrite, "--overwrite") as draft:
        pd.concat(result.to_frame().assign(counterfactual=name) for name, result in results.items()).to_csv(
            draft / "estimates.csv", index=False
        )
        fit.to_frame().to_csv(draft / "parameters.csv")
        (draft / "summary.json").write_text(json.dumps(summary, indent=2))
    return 0 if fit.converged else 3
