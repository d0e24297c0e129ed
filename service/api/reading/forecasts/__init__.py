"""The estimators' options and histories, which the forecast routes and policies share."""
