"""The few mathematical forms that every limit and cost reduces to. Solvers know only these.

    Form
        ScalarForm                convex, with one value
            Separable             Linear, SeparableSum, PiecewiseLinear
            Risk                  a norm of the weights
            Nonseparable          SumOfLargest, ScenarioRisk, LogBarrier, and any CvxpyForm
        Elementwise, GroupSums    convex, with a value for each asset or group
        NonzeroSize, NonzeroCount, LotSum, LargeHoldingsSum      nonconvex

Each back end says in one `FormTable` what it does with each.
"""

from service.model.forms.base import Form, FormTable, Nonseparable, ScalarForm, Separable
from service.model.forms.general import AssetLines, CostShape, CvxpyForm, TradeCosts
from service.model.forms.joint import LogBarrier, Risk, RiskKey, SumOfLargest
from service.model.forms.nonconvex import LargeHoldingsSum, LotSum, NonzeroCount, NonzeroSize
from service.model.forms.scenario_risk import ScenarioRisk
from service.model.forms.sums import (
    SIDES,
    Elementwise,
    GroupSums,
    Linear,
    PiecewiseLinear,
    SeparableSum,
    Side,
)

__all__ = [
    "SIDES",
    "AssetLines",
    "CostShape",
    "CvxpyForm",
    "Elementwise",
    "Form",
    "FormTable",
    "GroupSums",
    "LargeHoldingsSum",
    "Linear",
    "LogBarrier",
    "LotSum",
    "Nonseparable",
    "NonzeroCount",
    "NonzeroSize",
    "PiecewiseLinear",
    "Risk",
    "RiskKey",
    "ScalarForm",
    "ScenarioRisk",
    "Separable",
    "SeparableSum",
    "Side",
    "SumOfLargest",
    "TradeCosts",
]
