import itertools

import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg

import rocotorch as rt

pytestmark = pytest.mark.filterwarnings("ignore::rocotorch.FitWarning")


@pytest.mark.parametrize(
    ("shape", "size"), [((2, 60), 3), ((20, 20), (3, 3)), ((8, 8, 8), (2, 2, 2))]
)
def test_any_result_is_drawn_with_its_verdict(shape, size):
    y = rt.data.sparse_signal(shape, 0.05, seed=0)
    figure = rt.plot(y, rt.deconvolve(y, size))
    assert {"kernel", "residual"} <= {
        panel.get_title() or panel.get_title("left") for panel in figure.axes
    }
    assert "eliable: " in figure.get_suptitle()


def test_tick_labels_do_not_overlap_on_a_long_trace():
    y, _, h = rt.data.synthetic(200_000, 10, 0.01, snr=30, seed=0)
    figure = rt.plot(y, rt.deconvolve(y, kernel=h))
    FigureCanvasAgg(figure).draw()
    for panel in figure.axes:
        boxes = [label.get_window_extent() for label in panel.get_xticklabels()]
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


@pytest.mark.parametrize(("shape", "size"), [((1, 1, 40), 3), ((2, 3, 12, 12), (3, 3))])
def test_each_layer_is_drawn(shape, size):
    assert len(rt.plot_layers(rt.UnrolledROCO(size, 3), torch.rand(shape)).axes) == 1 + 2 * 4
