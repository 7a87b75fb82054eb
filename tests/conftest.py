import gc

import torch
import torch.fx.config
from hypothesis import HealthCheck, settings

# Seeded and quick. No deadline, because the first example may have to compile a kernel.
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
torch.set_num_threads(1)  # these tensors are too small to share
# Tracing makes many small objects. Recording their origins and collecting them often is slow.
torch.fx.config.do_not_emit_stack_traces = True
gc.set_threshold(50_000, 20, 100)
