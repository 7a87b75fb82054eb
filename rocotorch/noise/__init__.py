"""Whatever in the data is not signal.

The noise has a `level` and a `colour`, and for `photons` a variance that grows with the signal.
`defects` are samples to set aside, and `trends` are subtracted; `artefacts` combines the two for
sparse data. `clutter` is interference that resembles events. `description` ranks answers by their
description length, `sparsity` tells pictures from events, and `sampling` keeps statistics cheap.
"""
