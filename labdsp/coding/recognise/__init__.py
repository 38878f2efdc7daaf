"""Which constellation some symbols are drawn from.

`exact` takes a list of symbols as a script made them, and `rows` takes cells that clipping or
filters have moved. Both choose among the shapes of `coding.points`, with the search of `gain`.
"""

from labdsp.coding.recognise.exact import SAME_POINT, Fit, distinct, label_by_halves, recognise

__all__ = ["SAME_POINT", "Fit", "distinct", "label_by_halves", "recognise"]
