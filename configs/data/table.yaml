_target_: torchcdp.cli.datasets.from_table
path: ???  # Text, a workbook, Parquet, Stata and more; it may be compressed.
target: ???  # A column, or several as [a,b].
ids: []  # Copied into predictions.csv, and not used as features.
drop: []  # Not used as features.
text: []  # Categories, whatever their cells look like.
group: null  # Coverage then holds within each value of this column.

# How the file is written. null: detect it.
sheet: null  # Of a workbook: a name, or a number from 1.
encoding: null
separator: null  # One character, tab or spaces.
header_line: null  # Or [first,last]. 0: there is none, and the columns are column_1, column_2 ...
decimal: null  # point or comma.
day_first: null
missing: []  # Further words that mark a missing cell: in any column, or as [{column:[words]}].
coerce: []  # Columns in which a cell that cannot be read counts as missing.
