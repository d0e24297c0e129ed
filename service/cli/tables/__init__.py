"""Tables of numbers by date, from CSV as people and spreadsheets save it, or from Parquet."""
