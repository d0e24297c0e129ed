"""The few mathematical forms that every limit reduces to. Solvers know only these."""

from typing import TypeAlias

from service.model.forms.joint import LargestSum, Risk, RiskKey
from service.model.forms.nonconvex import LargeSum, LotSum, NonzeroCount, NonzeroSize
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
    "LotSum",
    "NonzeroCount",
    "NonzeroSize",
    "OwnSum",
    "Risk",
    "RiskKey",
    "ScalarForm",
    "Separable",
    "Side",
]

ScalarForm: TypeAlias = Separable | Risk | LargestSum
Form: TypeAlias = ScalarForm | GroupSums | Each | NonzeroSize | NonzeroCount | LotSum | LargeSum
