# How a table is written. null: detect it.
encoding: null
separator: null  # One character, or tab.
header_line: null
decimal: null  # point or comma.
day_first: null
missing: []  # Further words that mark a missing cell.
