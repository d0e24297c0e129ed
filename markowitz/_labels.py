"""Which assets a call is about, and its labels as the API's ids."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from api_schemas.risk_models import StoredRiskModel
from markowitz._histories import Histories, numbers_of
from service.errors import InvalidInputError, listed
from service.files.packing import packed

LEADING = ("prices", "returns", "half_spread", "volume")  # the histories that set the rows
# By matrix, the fields that name its rows and its columns.
_MODEL_AXES = {
    "covariance": ("assets", "assets"),
    "loadings": ("assets", "factors"),
    "factor_covariance": ("factors", "factors"),
}
StoredModel = Callable[[str], StoredRiskModel]


class Labels:
    def __init__(self) -> None:
        self.own: dict[str, Hashable] = {}  # by id, those that are not text

    def ids(self, labels: Iterable[Hashable], pointer: str | None = None) -> list[str]:
        """With a `pointer`, each must come once."""
        ids = []
        for label in labels:
            ids.append(str(label))
            if not isinstance(label, str):
                self.own[ids[-1]] = label
        twice = [name for name, count in Counter(ids).items() if count > 1]
        if pointer is not None and twice:
            raise InvalidInputError(f"{listed(twice)} appears twice. Give it once.", pointer)
        return ids

    def of_data(self, holder: dict[str, Any], at: str, histories: Histories) -> Iterator[list[str]]:
        """Those of each input that must cover every asset."""
        for name in LEADING:
            history = holder.get(name)
            if isinstance(history, pd.DataFrame) or (
                isinstance(history, pd.Series) and name in LEADING[:2]
            ):
                holder[name] = frame = pd.DataFrame(history)
                self.ids(frame.columns.get_level_values(-1))
                yield histories.lead(frame, f"{at}/{name}")
                return
        means = holder.get("means")
        means = means if isinstance(means, list) else [means]
        for value in (part(holder, "forecast").get("mean"), holder.get("mean"), *means):
            if isinstance(value, pd.DataFrame):
                yield self.ids(value.columns if len(value) == 1 < value.shape[1] else value.index)
            elif isinstance(value, pd.Series | dict):
                yield self.ids(value.keys())
        model = part(holder, "risk_model") or holder
        if isinstance(model.get("assets"), list):
            yield self.ids(model["assets"])
        elif isinstance(covariance := model.get("covariance"), pd.DataFrame):
            yield self.ids(_square(covariance).index)
        elif isinstance(loadings := model.get("loadings"), pd.DataFrame):
            yield self.ids(loadings.index)
        elif isinstance(returns := part(holder, "scenarios").get("returns"), pd.DataFrame):
            yield self.ids(returns.columns)

    def for_want_of_any(self, holder: dict[str, Any], stored: StoredModel) -> list[str]:
        """A stored model's assets; or else the numbers of an array's rows."""
        model = part(holder, "risk_model") or holder
        scenarios = part(holder, "scenarios")
        if isinstance(stored_id := model.get("id", scenarios.get("id")), str):
            return stored(stored_id).assets
        arrays = [model.get("covariance"), model.get("loadings"), holder.get("mean")]
        for history in (*map(holder.get, LEADING), holder.get("means"), scenarios.get("returns")):
            arrays += (
                [history[0]] if isinstance(history, list | np.ndarray) and len(history) else []
            )
        sizes = (len(x) for x in arrays if isinstance(x, list | np.ndarray))
        return self.ids(range(next(sizes, 0)))

    def into_model(self, model: dict[Any, Any], at: str) -> dict[Any, Any]:
        """A risk model's frames carry its `assets` and `factors`."""
        for name, fields in _MODEL_AXES.items():
            if not isinstance(frame := model.get(name), pd.DataFrame):
                continue
            pointer, model = f"{at}/{name}", dict(model)
            frame = frame if name == "loadings" else _square(frame)
            places = []
            for side, labels, field in zip(("row", "column"), frame.axes, fields, strict=True):
                own = {label: place for place, label in enumerate(self.ids(labels, pointer))}
                model[field] = self.ids(own if model.get(field) is None else model[field])
                if missing := [label for label in model[field] if label not in own]:
                    raise InvalidInputError(f"There is no {side} for {listed(missing)}.", pointer)
                places.append([own[label] for label in model[field]])
            model[name] = packed(numbers_of(frame, pointer)[np.ix_(*places)])
        return model


def part(fields: dict[str, Any], name: str) -> dict[str, Any]:
    found = fields.get(name)
    return found if isinstance(found, dict) else {}


def _square(frame: pd.DataFrame) -> pd.DataFrame:
    """Rows that are only numbered are in the order of the columns."""
    numbered = frame.index.equals(pd.RangeIndex(len(frame.columns)))
    return (
        frame.set_axis(frame.columns)
        if numbered and set(frame.columns) != set(frame.index)
        else frame
    )
