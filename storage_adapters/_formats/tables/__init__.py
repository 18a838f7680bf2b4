"""Tables, whether as text, Parquet or DataFrames. `columns.py` decides for all of them what each column is."""
