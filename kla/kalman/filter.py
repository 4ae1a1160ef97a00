"""The Kalman filter, with the contract of TensorFlow Probability's `parallel_filter.kalman_filter`.

x₀ ~ N(initial_mean, initial_cov)
xₜ₊₁ = transition_matrixₜ·xₜ + N(transition_meanₜ, transition_covₜ)
yₜ = observation_matrixₜ·xₜ + N(observation_meanₜ, observation_covₜ)
"""

from kla.kalman.inputs import TensorLike
from kla.kalman.linalg import NumericalError
from kla.kalman.parallel import parallel_filter
from kla.kalman.sequential import sequential_filter
from kla.kalman.system import FilterResult, System, read_system


def kalman_filter(
    transition_matrix: TensorLike, transition_mean: TensorLike, transition_cov: TensorLike,
    observation_matrix: TensorLike, observation_mean: TensorLike, observation_cov: TensorLike,
    initial_mean: TensorLike, initial_cov: TensorLike,
    y: TensorLike, mask: TensorLike = None,
    return_all: bool = True,
    *,
    method: str = "auto",
) -> FilterResult:  # fmt: skip
    """Filter a linear Gaussian state-space model exactly.

    Time comes first, then batch axes, which broadcast from the right. A time axis of 1, or a bare matrix or vector, is
    constant. A mean of None is zero. A covariance may be a scalar (times the identity) or a vector (its diagonal).

    Args:
        transition_matrix: [T, ..., N, N]; entry t leads from xₜ to xₜ₊₁.
        transition_mean: [T, ..., N], such as a control input B·u.
        transition_cov: [T, ..., N, N], which may be singular.
        observation_matrix: [T, ..., M, N].
        observation_mean: [T, ..., M].
        observation_cov: [T, ..., M, M].
        initial_mean: [..., N] of x₀, before y₀ is seen.
        initial_cov: [..., N, N].
        y: [T, ..., M], with NaN for a missing coordinate.
        mask: [T, ...], true where the whole step is missing.
        return_all: if false, every field but the filtered moments is None.
        method: "sequential", "parallel" (over time), or "auto" for the one that should be faster.
    """
    transition = transition_matrix, transition_mean, transition_cov
    observation = observation_matrix, observation_mean, observation_cov
    system = read_system(transition, observation, (initial_mean, initial_cov), y, mask)
    return system.finish(run_filter(system, method, return_all)[0])


def run_filter(system: System, method: str, return_all: bool = True) -> tuple[FilterResult, bool]:
    """Return the result in working precision, and whether the scan computed it."""
    if method not in ("auto", "sequential", "parallel"):
        raise ValueError(f'method must be "auto", "sequential" or "parallel", got {method!r}')
    if len(system.y) > 1 and (method == "parallel" or (method == "auto" and _scan_is_faster(system))):
        try:
            return parallel_filter(system, return_all), True
        except NumericalError:
            if method == "parallel":
                raise
    return sequential_filter(system, return_all), False


def _scan_is_faster(system: System) -> bool:
    """The scan does more arithmetic, and the loop pays for more calls. The costs are fitted to timings on a CPU."""
    if len(system.y) < 16:
        return False
    n = system.prior.mean.shape[-1]
    extra = system.num_covs * (n / 2 + n * n / 5) + system.read.batch.numel() * n / 12
    return system.y.device.type != "cpu" or extra < 1500
