"""What a table's columns mean.

`tables` finds the header in a sheet and gives the rows below it. `titles` knows the names of quantities and
their units, `adapters` adds what a maker's header leaves out, and `layout` gives each column its role.
`numbers` and `times` turn cells into floats, and `signs` makes the discharge current positive.

From `ingest`, this package may import `formats` and `options`.
"""
