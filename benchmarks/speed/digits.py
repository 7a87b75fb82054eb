"""The speed of `"digits"` beside `"text"` and two U-Nets, and what compiling gives."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

import rocotorch as rt
from benchmarks.shared.common import parser, side_by_side, table, timed
from benchmarks.shared.unet import UNet


class OperatorCount(TorchDispatchMode):
    """Counts the calls that are not views."""

    count = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.count += not operator.is_view
        return operator(*args, **kwargs or {})


def blurred(count: int) -> Tensor:
    x = torch.tensor(rt.data.digits()[:count, None]).float()
    x = x[torch.arange(count) % len(x)]
    y = rt.convolve(x, rt.data.motion_kernel((5, 5), seed=0), boundary="circular")
    return y + 0.01 * torch.randn_like(y)


def inference(network: nn.Module, y: Tensor) -> Callable[[], Tensor]:
    return torch.no_grad()(lambda: network(y))


def training_step(network: nn.Module, y: Tensor) -> Callable[[], None]:
    network = copy.deepcopy(network).train()
    return lambda: network(y).square().sum().backward()


def operators(network: nn.Module) -> int:
    work = inference(network, blurred(8))
    with OperatorCount() as counter:
        work()
    return counter.count


def without_fused_kernel(network: rt.UnrolledROCO) -> nn.Module:
    """A copy that runs in PyTorch, as it does on a GPU. Any hook on a layer has that effect."""
    network = copy.deepcopy(network)
    network.layers[0].register_forward_hook(lambda *_: None)
    return network


def beside_others() -> None:
    text, digits = (rt.pretrained(name, boundary="circular") for name in ("text", "digits"))
    networks = {
        "text": text,
        "digits": digits,
        "digits, in PyTorch alone": without_fused_kernel(digits),
        "U-Net, width 16": UNet(16),
        "U-Net, width 34": UNet(),
    }
    jobs = (inference, 1, 15), (inference, 256, 3), (training_step, 64, 3)
    columns = [
        side_by_side(*[job(each, blurred(count)) for each in networks.values()], rounds=rounds)
        for job, count, rounds in jobs
    ]
    headings = "", "one digit", "256 digits", "forward and backward on 64"
    times = [[1000 * seconds for seconds in column] for column in columns]
    counts = map(operators, networks.values())
    table("Milliseconds", (*headings, "operators"), zip(networks, *times, counts, strict=True))
    ratios = [[column[0] / seconds for seconds in column] for column in columns]
    table("Times faster than text", headings, zip(networks, *ratios, strict=True))


def one_layer_compiled() -> None:
    """`torch.compile` on the step and the prior, whose graphs all layers then share."""
    eager, rows = without_fused_kernel(rt.pretrained("digits", boundary="circular")), []
    compiled = copy.deepcopy(eager)
    for layer in compiled.layers:
        layer.step.compile(dynamic=False)
        layer.shrinkage.compile(dynamic=False)
    torch._dynamo.config.allow_unspec_int_on_nn_module = True
    for count in (1, 256):
        works = [inference(each, blurred(count)) for each in (eager, compiled)]
        seconds = timed(works[1])[1]
        before, after = side_by_side(*works, rounds=5)
        rows.append((count, seconds, before / after))
    table("One layer compiled", ("digits", "seconds to compile", "times faster"), rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--compile", action="store_true", help="try torch.compile instead")
    arguments = options.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(arguments.seed)
    one_layer_compiled() if arguments.compile else beside_others()
