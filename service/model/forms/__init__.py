"""The few mathematical forms that every limit reduces to. Solvers know only these."""

from typing import TypeAlias

from service.model.forms.joint import LargestSum, LogSum, Risk, RiskKey
from service.model.forms.nonconvex import LargeSum, LotSum, NonzeroCount, NonzeroSize
from service.model.forms.scenario_risk import ScenarioRisk
from service.model.forms.sums import SIDES, Each, GroupSums, Kinked, Linear, OwnSum, Separable, Side

__all__ = [
    "SIDES",
    "Each",
    "Form",
    "GroupSums",
    "Kinked",
    "LargeSum",
    "LargestSum",
    "Linear",
    "LogSum",
    "LotSum",
    "NonzeroCount",
    "NonzeroSize",
    "OwnSum",
    "Priced",
    "Risk",
    "RiskKey",
    "ScalarForm",
    "ScenarioRisk",
    "Separable",
    "Side",
]

# For these a solver names prices, from which the form itself makes a separable one below it.
Priced: TypeAlias = LargestSum | ScenarioRisk | LogSum
ScalarForm: TypeAlias = Separable | Risk | Priced
Form: TypeAlias = ScalarForm | GroupSums | Each | NonzeroSize | NonzeroCount | LotSum | LargeSum
