"""How a tuning went."""

from collections.abc import Iterator

import numpy as np

from api_schemas import backtest_results as results
from service.reports import plotting
from service.reports.blocks import Block, Chart, Charts, Folded, Grid, show
from service.reports.study_tables import HEADLINES, TRADING, cells, heads

# Those of the paper's figure 2.
_PANELS = {
    "sharpe": HEADLINES["sharpe"],
    "annual_turnover": TRADING["annual_turnover"],
    "max_leverage": TRADING["max_leverage"],
    "annual_volatility": HEADLINES["annual_volatility"],
}
_ACCEPTED = "#eaf5ee"


def blocks(result: results.TuningResult) -> Iterator[Block]:
    given = result.searches[0].trials[0].parameters
    rows = [
        [name, show(given[name], ".4g"), show(x, ".4g")] for name, x in result.parameters.items()
    ]
    note = "The back-test on this page ran with the tuned values."
    if len(result.searches) > 1:
        note = "The last year's. The back-test on this page ran each year with its own."
    yield Grid("Parameters", ["", "Given", "Tuned"], rows, note)
    yield Charts(list(_path(result)))
    yield Folded("The trials", [_trials(result, search) for search in result.searches])


def _path(result: results.TuningResult) -> Iterator[Chart]:
    path: list[results.Trial] = []
    if len(result.searches) > 1:
        by, path = "date tuned", [search.best for search in result.searches]
        steps = np.array([search.end for search in result.searches], dtype="datetime64[D]")
    else:
        for trial in result.searches[0].trials:
            path.append(trial if trial.accepted or not path else path[-1])
        by, steps = "trial", np.arange(len(path))
    for metric, (name, form) in _PANELS.items():
        series = {
            "In sample": [getattr(trial.in_sample, metric) for trial in path],
            "Out of sample": [getattr(trial.out_of_sample, metric, None) for trial in path],
        }
        title = f"Tuning path: {name[0].lower() + name[1:]}, by {by}".replace("sharpe", "Sharpe")
        yield from plotting.lines(title, steps, series, percent=form.endswith("%"))
    multiples = {
        name: [trial.parameters[name] / first for trial in path]
        for name, first in result.searches[0].trials[0].parameters.items()
        if first
    }
    title = f"Tuning path: multiples of the given parameters, by {by}"
    yield from plotting.lines(title, steps, multiples | {"": []}, may_log=True)


def _trials(result: results.TuningResult, search: results.Search) -> Grid:
    shown = [
        (number, trial)
        for number, trial in enumerate(search.trials)
        if len(result.searches) == 1 or number == 0 or trial == search.best
    ]
    rows = [
        [
            str(number),
            *(show(trial.parameters[name], ".3g") for name in result.parameters),
            show(trial.score, ".3f"),
            *cells(trial.in_sample, _PANELS),
            "kept" if trial.within_guards else "broken",
            show(trial.out_of_sample.sharpe if trial.out_of_sample else None, ".2f"),
        ]
        for number, trial in shown
    ]
    names = (name.replace(".", " ") for name in result.parameters)
    columns = ["Trial", *names, "Score", *heads(_PANELS), "Guards", "Sharpe out of sample"]
    accepted = [row for row, (_, trial) in enumerate(shown) if trial.accepted]
    shades = {(row, column): _ACCEPTED for row in accepted for column in range(len(columns))}
    note = (
        f"{len(search.trials)} trials{'' if search.converged else ', cut short'}. Accepted ones "
        "are shaded; figures are in sample."
    )
    return Grid(f"Tuned on {search.start} to {search.end}", columns, rows, note, 1, shades)
