"""The fields of answers that, when they are arrays, have an entry for each of `assets`."""

BY_ASSET = frozenset(
    {
        *("assets", "weights", "trades", "shares", "min", "max", "asset_violations", "asset_duals"),
        *("asset_risk_contributions", "trade_costs", "participation", "implied_returns"),
        *("target_implied_returns", "idiosyncratic_variance", "final_shares", "asset_profits"),
        *("holdings", "risk_shares", "budgets", "hierarchical_weights", "terminal_duals"),
    }
)
