"""The answer of `nucleation`."""

from dataclasses import dataclass

from fe_refuge.result.answer import Answer


@dataclass(frozen=True, kw_only=True)
class NucleationTheory(Answer):
    command = "nucleation"

    action: float
    """Of one nucleus, far from any edge."""
    action_error: float
    exponent: float
    front_speed: float | None
    """None if the density collapses with no state to spread, as in `saddle-node`."""
    regime: str
    """`single` if one nucleus empties the refuge before the next forms, else `multiple`."""
    time_exponent: float
    """The leading term of ln T in that regime."""
    log_rate_density: float | None = None
    """ln of the nuclei formed per unit time and length. This and the rest are for 1D only."""
    log_rate_density_error: float | None = None
    log_mean_time: float | None = None
    """ln of the mean time for which a given point stays populated."""
    log_mean_time_error: float | None = None
    log_crossover_size: float | None = None
    optimal_size: float | None = None
    additive_mismatch: float
    """How far the model is from additive noise at a saddle-node: 0 there, and 1 is far."""
    prefactor: str
    """`general` from the fluctuations about the path, `langer` for additive noise, or `none`."""
    no_prefactor: str | None = None
    """Why `log_mean_time` is None."""
    local_individuals: float | None = None
    """In 2D and 3D, the individuals within a diffusion length."""
    log10_time_range: tuple[int, int] | None = None
    """There, the powers of ten that enclose the mean time, if those individuals are many."""
