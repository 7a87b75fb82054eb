"""What in the data is not signal, for every route and for the layers.

The noise has a `level`, a `colour`, and for `photons` a variance that follows the light. Ink lies
on a `ground`, and a photograph may carry `overlays`. There are also `defects`, which are samples to
set aside, and `trends`, which are subtracted. `artefacts` puts those two together for sparse data.
`description` ranks answers by how much they leave as noise, and `sampling` keeps statistics cheap
on large data.
"""
