"""One self-contained HTML page for a back-test, calibration or tuning."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from api_schemas import backtest_results as results

_TITLES = {"backtest": "Back-test", "calibration": "Priority calibration", "tuning": "Tuning"}


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("service.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["show"] = lambda value, form: (
        "n/a" if value is None else format(value, form)
    )
    return environment.get_template("report.html")


def render_report(result: results.JobResult) -> str:
    from service.reports.charts import charts  # matplotlib is slow to import

    return _template().render(title=_TITLES[result.kind], result=result, charts=charts(result))
