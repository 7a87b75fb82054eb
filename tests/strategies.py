from hypothesis import strategies as st

from rocotorch.core.operators import BOUNDARIES, ORIGINS, Geometry

seeds = st.integers(0, 2**32 - 1)


@st.composite
def geometries(draw):
    """A geometry in 1, 2 or 3 dimensions, and the shape of data that it fits."""
    sizes = tuple(draw(st.lists(st.integers(1, 4), min_size=1, max_size=3)))
    space = tuple(size + draw(st.integers(0, 4)) for size in sizes)
    boundary, origin = draw(st.sampled_from(BOUNDARIES)), draw(st.sampled_from(ORIGINS))
    return Geometry(sizes, boundary, origin), space
