"""Numbers by date and asset, in the layouts that vendors and libraries write."""
