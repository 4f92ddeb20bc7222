"""The mathematics: arrays in, immutable state out. No Kafka, files, clocks or global random state.

Coefficients come on three scales. *Stored* coefficients belong to the design as it is kept, which has a column for
every level of a factor. *Working* coefficients belong to the estimable columns, centred and scaled, and all fitting
uses them. *Raw* coefficients are the estimable ones on the data's scale, as they are reported. `basis.Basis` converts
between the three.

To *fold* a row is to replace its log-likelihood by a second-order Taylor expansion and discard the row. A family's
*own* coefficients are those beside the intercept that every model has, such as an ordinal response's cut points.
"""
