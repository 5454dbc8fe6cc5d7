"""What a table's columns mean.

- Rows: `headers` finds the header in a sheet, `tables` gives the rows below it, `shapes` flattens nested and
  long tables, and `makers` opens a log with the one of the `adapters` that fits it.
- Roles: `titles` knows the names of quantities and their units, and `layout` gives each column its role,
  with `finder`. `labels` finds the unit under test, and `motion` the speed and the distance.
- Cells: `numbers`, `times` and `dates` turn them into floats. `clocks` and `stamps` mend a logger's clock,
  and `sparse` joins readings that have a row each.
- A battery: `scales` checks its units against the `witnesses` in the log and against `physics`. `signs` makes
  its discharge positive, by `sign_evidence` or, for a current with no sign, by `unsigned`.

From `ingest`, this package may import `formats` and `options`.
"""
