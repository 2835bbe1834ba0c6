"""From what a user passes as `method` to the method that runs."""

from typing import Any

from jax import lax

from activejax.base import checks
from activejax.base.discovery import classes_by_name
from activejax.base.pytree import is_traced
from activejax.densities.target import Target, check_target, concrete_extent, extent_of
from activejax.laws.base import ForceLaw, Method, Steering
from activejax.laws.guided import Guided
from activejax.laws.schedule import Request
from activejax.particles import Particle, check_particle

METHODS: dict[str, type[Guided]] = classes_by_name("activejax.laws", Guided)
AUTO = "auto"
NAMES = (AUTO, *METHODS)


def shifted_suffices(target: Any, particle: Particle, request: Request) -> Any:
    """Whether `auto` means `shifted`: a bool, or a traced one under `jit` and `vmap`."""
    check_particle(particle, check_target(target).dim)
    if request.drive is not None or request.paper:
        return request.drive is None
    if is_traced((target, particle)):
        target, particle = lax.stop_gradient((target, particle))  # under grad alone, this gives plain values
    feature = extent_of(target).feature if is_traced(target) else float(concrete_extent(target).feature)
    alpha = particle.D * particle.tau if is_traced(particle) else float(particle.D) * float(particle.tau)
    return alpha <= target._small_tau * particle._tolerance * feature


def resolve(target: Target | None, particle: Particle, method: str | Steering, request: Request) -> Method:
    """The method by this name, once it is known to suit the target and the particle."""
    if isinstance(method, Steering):
        chosen = method._method(None if target is None else check_target(target), particle)
    else:
        target = check_target(target)
        if checks.choice("method", method, NAMES) == AUTO:
            method = "shifted" if shifted_suffices(target, particle, request) is True else "driven"
        chosen = METHODS[method](target)
    check_particle(particle, chosen.dim)
    chosen.check(particle)
    return chosen.for_run(particle, request)


def resolve_law(target: Target | None, particle: Particle, method: str | Steering, request: Request) -> ForceLaw:
    law = resolve(target, particle, method, request)
    if not isinstance(law, ForceLaw | Guided):
        raise ValueError("A projector sets the speed, and has no force or potential. Export it to see its frames.")
    if not isinstance(law, ForceLaw):
        raise ValueError(
            f"{law.name} is a baseline, not a force on active particles. "
            "Use shifted, driven, fox, ucn, uncorrected or a calibrated protocol."
        )
    return law
