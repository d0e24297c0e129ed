"""Long-only accounts with a cap on CVaR, over scenarios with fat tails."""

from dataclasses import dataclass

import numpy as np

from benchmarks.instances import factor_instance, packed

LEVEL = 0.95


@dataclass(frozen=True)
class TailInstance:
    returns: np.ndarray
    mean: np.ndarray
    ceiling: float
    cap: float

    def request(self):
        return {
            "assets": [f"A{i}" for i in range(self.mean.size)],
            "forecast": {"mean": self.mean.tolist()},
            "scenarios": {"returns": packed(self.returns)},
            "limits": [
                {"kind": "weight", "min": 0, "max": self.ceiling},
                {"kind": "cash", "min": 0, "max": 0},
                {"kind": "scenario_risk", "measure": "cvar", "level": LEVEL, "max": self.cap},
            ],
        }

    def cvar(self, weights):
        losses = np.sort(-self.returns @ weights)
        return losses[-round((1 - LEVEL) * losses.size) :].mean()


def tail_instance(assets, scenarios, seed):
    """Student's t, of 5 degrees of freedom, on 20 factors. The cap is 0.8 of equal weights'."""
    model, rng = factor_instance(assets, 20, seed), np.random.default_rng([seed, scenarios])
    returns = rng.normal(size=(scenarios, assets))
    returns *= np.sqrt(model.specific)
    returns += rng.normal(size=(scenarios, 20)) @ model.loadings.T
    returns *= np.sqrt(3 / rng.chisquare(5, (scenarios, 1)))
    returns += model.mean
    uncapped = TailInstance(returns, model.mean, 10 / assets, np.inf)
    return TailInstance(
        returns, model.mean, 10 / assets, 0.8 * uncapped.cvar(np.full(assets, 1 / assets))
    )
