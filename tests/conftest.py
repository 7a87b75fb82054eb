import torch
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
