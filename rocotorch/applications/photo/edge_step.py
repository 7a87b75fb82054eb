"""The step that finds a photograph's kernel from its salient edges, at one scale."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rocotorch.common import checks
from rocotorch.core import edges, tangent, taps, window
from rocotorch.core.fourier import Fourier, fast_length, power
from rocotorch.core.iteration import Observation
from rocotorch.core.operators import Geometry, last_axes
from rocotorch.core.proximal import per_sample
from rocotorch.noise.level import typical_peak
from rocotorch.unrolled.blocks import Gains, Seeded, check_one_kernel, in_own_type
from rocotorch.unrolled.iterate import Iterate
from rocotorch.unrolled.parts import Step

# In training, the fraction of the gradient that goes back through each round. The whole of it can
# grow a thousandfold, where a small change tips the search toward another kernel.
_CARRIED = 0.4
_ZOOM_GROWTH = 1.3  # from each zoom to the next, beyond the `reach`
# The rest of these constants are only where training starts. Heights are in strong gradients.
_CUTS = (5.0, 2.5, 1.0)  # times the layer's threshold: each round admits weaker edges
_EDGE_PENALTY = 0.4  # fraction of one edge pixel
_EDGE_STEP_RIDGE = 0.8  # on the kernel, as a fraction of the edges' mean power
_CLIPPED_TAP = 0.03  # fraction of the highest tap
_STEEPNESS = 5.0  # of the threshold, which then passes under 1% of a small gradient
_PASSED_ON = 3.0  # the logit of the new kernel's weight, against the given kernel's


class EdgeStep(Step):
    """Refine a picture's non-negative kernel at one scale, and leave the signal as it is.

    Each round deblurs the shrunk picture while keeping only its strongest edges, and then fits the
    kernel to those. One small CNN corrects the edges and another the kernel. The layer's ρ sets
    how strong an edge must be. A few such layers, from coarse to fine, precede those that restore.
    In training mode the gradient is damped from round to round; in evaluation mode it is exact.

    Args:
        zoom: The scale to work at, up to 1.
        rounds: How often the edges and the kernel alternate.
        width: Feature channels of the CNNs.
        seed: The seed of the initial weights.
        reach: The widest window that the network is trained on. In a wider one, `zoom` refers to a
            copy of the picture on which the window has this size, and a step whose `zoom` is 1 goes
            on from that copy to the full size.

    Example:
        >>> import rocotorch as rt
        >>> steps = [EdgeStep(0.5), EdgeStep(1), None]
        >>> net = rt.UnrolledROCO((7, 7), 3, method="tangent", step=steps, nonnegative_kernel=True)
        >>> net.solve(torch.rand(2, 3, 32, 32)).kernel.shape
        torch.Size([2, 7, 7])
    """

    def __init__(
        self,
        zoom: float = 1.0,
        rounds: int = 3,
        width: int = 16,
        seed: int = 0,
        reach: int | None = None,
    ) -> None:
        super().__init__()
        checks.number("zoom", zoom)
        checks.count("rounds", rounds)
        checks.count("width", width)
        if reach is not None:
            checks.count("reach", reach)
        self.zoom, self.reach = zoom, reach
        self.config = {"zoom": zoom, "rounds": rounds, "width": width, "reach": reach}
        self.gains = nn.ModuleList(Gains(2 * len(_CUTS) + 2, learn=True) for _ in range(rounds))
        make = Seeded(seed)
        self.edge_net = nn.Sequential(
            make(nn.Conv2d, 4, width, 4, stride=2, padding=2),
            nn.ReLU(inplace=True),
            make(nn.Conv2d, width, width, 3, padding=1, gain=1.4),
            nn.ReLU(inplace=True),
            make(nn.ConvTranspose2d, width, 3, 4, stride=2, padding=1, gain=0.01),
        )
        self.kernel_net = nn.Sequential(
            make(nn.Conv2d, 4, width, 3, padding=1),
            nn.ReLU(inplace=True),
            make(nn.Conv2d, width, width, 3, padding=1, gain=1.4),
            nn.ReLU(inplace=True),
            make(nn.Conv2d, width, 2, 3, padding=1, gain=0.01),
        )
        self.doubt = nn.Sequential(
            make(nn.Linear, 8, width), nn.Tanh(), make(nn.Linear, width, 3, gain=0.01)
        )

    def check_suits(self, network: dict[str, Any]) -> None:
        """Raise an error if a network with these settings cannot use this step."""
        check_one_kernel(self, network)
        if len(network["kernel_size"]) != 2 or not network["nonnegative_kernel"]:
            raise ValueError("EdgeStep needs a kernel of two axes, and nonnegative_kernel=True")

    def forward(self, state: Iterate) -> Iterate:
        """The iterate with a better kernel, unless that is held."""
        if state.form.held_kernel:
            return state
        if state.admm is not None and state.kept(Tensor) is None:  # not the tangent step's dual
            state = state.rescaled()._replace(admm=None)
        widest = max(state.form.geometry.kernel_size)
        copy = min((self.reach or widest) / widest, 1)
        count = 1 + math.ceil(-math.log(copy, _ZOOM_GROWTH)) * (self.zoom == 1)
        for i in range(count):
            zoom = self.zoom * copy ** (1 - i / max(count - 1, 1))
            if zoom == 1 or not state.source.guessed:  # shrinking would blur a user's guess
                state = self._at_zoom(state, zoom if copy == 1 else round(60 * zoom) / 60, copy < 1)
        return state

    def _at_zoom(self, state: Iterate, zoom: float, antialias: bool) -> Iterate:
        geometry = state.form.geometry
        sizes = tuple(math.ceil(k * zoom) | 1 for k in geometry.kernel_size)
        picture = _Slopes(state.data, zoom, sizes, antialias)
        kernel = taps.resampled(state.kernel, sizes, zoom)
        noise = (zoom * state.data.inverse_data_weight / picture.unit).view(-1, 1, 1, 1)
        threshold = (state.threshold / state.scale).view(-1, 1, 1, 1)
        gradients, target = picture.gradients, picture.fourier.forward(picture.gradients)
        for gains in self.gains.children():
            *schedule, ridge, faint = gains(
                [*_CUTS, *[1.0] * len(_CUTS), _EDGE_STEP_RIDGE, _CLIPPED_TAP], noise
            )
            cuts = [threshold * cut for cut in schedule[: len(_CUTS)]]
            price = _EDGE_PENALTY + noise.square()
            pulls = [
                g * price / cut**2 for g, cut in zip(schedule[len(_CUTS) :], cuts, strict=True)
            ]
            if self.training:
                kernel = kernel.detach().lerp(kernel, _CARRIED)
                gradients, target = gradients.detach(), target.detach()
            response = picture.fourier.response(kernel)
            gradients, strong = self._edges(picture, gradients, target, response, cuts, pulls)
            spectrum = picture.fourier.forward(strong)
            fit = spectrum * response
            residual = picture.seen * (picture.gradients - picture.fourier.inverse(fit))
            misfit = picture.fourier.forward(residual)
            target = fit + misfit  # the data's gradients, with the fit where they are unobserved
            kernel = self._kernel(kernel, spectrum, misfit, ridge, faint, picture.fourier)
        found = taps.resampled(kernel, geometry.kernel_size, 1 / zoom)
        return state._replace(kernel=self._trusted(found, state.kernel, picture, residual, noise))

    def _edges(
        self,
        picture: "_Slopes",
        gradients: Tensor,
        target: Tensor,
        response: Tensor,
        cuts: list[Tensor],
        pulls: list[Tensor],
    ) -> tuple[Tensor, Tensor]:
        """The sharp picture's gradients, and its edges alone, by half-quadratic splitting."""
        fourier, gain = picture.fourier, power(response)
        from_data = response.conj() * picture.integrated(target)
        axes, parts = fourier.geometry.axes, list(gradients.chunk(2, 1))
        for cut, pull in zip(cuts, pulls, strict=True):
            strong = _salience(parts, cut).sigmoid()
            kept = [part * strong for part in parts]
            spectrum = edges.with_gradients(from_data, gain, kept, pull, picture.roughness, fourier)
            parts = edges.gradients_of(fourier.inverse(spectrum), axes)
        both = torch.stack([*[part[:, 0] for part in parts], *picture.gradients.unbind(1)], -1)
        both = both.movedim(-1, 1)
        gradients = both[:, :2]  # so that autograd keeps one copy
        learned = in_own_type(self.edge_net, both)[last_axes(map(slice, gradients.shape[2:]))]
        change, bias = learned.to(gradients.dtype).contiguous().split([2, 1], 1)
        salience = _salience(gradients.chunk(2, 1), cuts[-1]) + 4 * bias
        return gradients, (gradients + change) * salience.sigmoid()

    def _kernel(
        self,
        kernel: Tensor,
        spectrum: Tensor,
        misfit: Tensor,
        ridge: Tensor,
        faint: Tensor,
        fourier: Fourier,
    ) -> Tensor:
        """A Newton step on the kernel, from the spectra of the edges and of their misfit."""
        curvature = tangent.smoothed_spectrum(power(spectrum).sum(1), fourier)
        level = per_sample(curvature.flatten(1).mean(1), kernel) + 1e-6
        downhill = fourier.taps((misfit * spectrum.conj()).sum(1)) / level - ridge * kernel
        fitted, bolder = (
            kernel + fourier.for_taps().filter(downhill, 1 / (curvature / level + r))
            for r in (ridge, ridge / 8)
        )
        top = per_sample(fitted.flatten(1).abs().amax(1), kernel) + 1e-6
        views = (3 * torch.stack([kernel, fitted, bolder, downhill], 1) / top[:, None]).asinh()
        gate, offset = in_own_type(self.kernel_net, views).to(kernel.dtype).unbind(1)
        kept = F.softplus(fitted / top + offset / 2 - faint, beta=50) * gate.tanh().exp()
        kept = kept.clamp_min(1e-8)
        return taps.resampled(kept / per_sample(kept.flatten(1).sum(1), kept), kernel.shape[1:])

    def _trusted(
        self, found: Tensor, given: Tensor, picture: "_Slopes", residual: Tensor, noise: Tensor
    ) -> Tensor:
        """A learned mix of the new kernel, the given one, and no blur."""
        gradients = picture.gradients
        energy = gradients.flatten(1).square().sum(1) + 1e-6
        bends = [gradients[:, i].diff(1, i + 1).flatten(1).square().sum(1) for i in (0, 1)]
        evidence = [  # each is scaled to about one
            picture.seen.flatten(1).sum(1) / 4096,
            10 * noise.flatten(),
            *(part / energy for part in (*bends, 9 * residual.flatten(1).square().sum(1))),
            *(10 * kernel.flatten(1).square().sum(1) for kernel in (found, given)),
            F.cosine_similarity(found.flatten(1), given.flatten(1)) ** 4,
        ]
        logits = 4 * in_own_type(self.doubt, (torch.stack(evidence, 1) + 1e-3).log())
        fractions = (
            logits.to(found.dtype) + F.pad(found.new_full([1], _PASSED_ON), [0, 2])
        ).softmax(1)
        choices = torch.stack([found, given, window.impulse(Geometry(found.shape[1:]), found)], 1)
        return (fractions[..., None, None] * choices).sum(1)


class _Slopes:
    """The shrunk grey picture's `(B, 2, *grid)` gradients, in units of a strong one, and padded."""

    def __init__(
        self, data: Observation, zoom: float, sizes: tuple[int, ...], antialias: bool
    ) -> None:
        y = _shrunk(
            data.y if data.y.shape[1] == 1 else data.y.mean(1, keepdim=True), zoom, antialias
        )
        observed = (_shrunk(data.seen.amin(1, keepdim=True), zoom, antialias) > 0.999).to(y.dtype)
        gradients, observed, _ = edges.differenced(
            data._replace(y=y, seen=observed), Geometry(sizes)
        )
        self.unit = typical_peak(gradients)
        grid = tuple(fast_length(n + k) for n, k in zip(y.shape[2:], sizes, strict=True))
        padding = [0, grid[1] - y.shape[3], 0, grid[0] - y.shape[2]]
        self.gradients = F.pad(gradients / per_sample(self.unit, gradients), padding)
        self.seen = F.pad(observed, padding)
        self.fourier = Fourier.periodic(grid, Geometry(sizes, "circular"))
        self.roughness = self.fourier.roughness(y) + 1e-6
        impulse = F.pad(y.new_ones(1, 1, 1, 1), [0, grid[1] - 1, 0, grid[0] - 1])
        differences = torch.cat([edges.difference(impulse, axis, -1) for axis in (2, 3)], 1)
        self._integrator = self.fourier.forward(differences) * (1 / self.roughness)

    def integrated(self, spectra: Tensor) -> Tensor:
        """The spectrum of the picture whose gradients are nearest to those with these `spectra`."""
        return (spectra * self._integrator).sum(1, keepdim=True)


def _shrunk(picture: Tensor, zoom: float, antialias: bool) -> Tensor:
    """The sizes come from whole numbers alone, so that `torch.export` can leave them free."""
    space = [n * round(60 * zoom) // 60 + 1 for n in picture.shape[2:]]
    if antialias and zoom <= 0.5:
        return F.interpolate(picture, space, mode="bilinear", antialias=True)
    if zoom <= 0.5:  # two taps of interpolation would alias
        ahead = F.pad(picture, [0, 1, 0, 1], mode="replicate")
        ahead = ahead[:, :, 1:] + ahead[:, :, :-1]
        picture = (ahead[..., 1:] + ahead[..., :-1]) / 4
    return picture if zoom == 1 else F.interpolate(picture, space, mode="bilinear")


def _salience(gradients: Sequence[Tensor], cut: Tensor) -> Tensor:
    """The logit of each pixel's being an edge."""
    return edges.steepness(gradients) * (_STEEPNESS / cut.square()) - _STEEPNESS
