"""Users' files: tables as people and spreadsheets save them, and requests made from those."""
