"""From what a user passes as `method` to the method that runs."""

from jax import Array, lax

from activejax.base import checks
from activejax.base.discovery import classes_by_name
from activejax.base.pytree import is_traced
from activejax.densities.target import Target, check_target, extent_of
from activejax.laws.base import ForceLaw, Motion, Steering
from activejax.laws.guided import Guided
from activejax.laws.schedule import Request
from activejax.laws.shifted import SlightlyShifted
from activejax.particles import Particle, check_particle

METHODS: dict[str, type[Guided]] = classes_by_name("activejax.laws", Guided)
AUTO = "auto"
NAMES = (AUTO, *METHODS)


class _Unnamed(str):
    """A default that can be told from the same name given on purpose."""


DEFAULT_LAW = _Unnamed("shifted")


def is_small_tau(target: Target | None, particle: Particle, request: Request) -> bool | Array:
    """Whether `shifted` reaches the floor: a bool, or a traced one under `jit` and `vmap`."""
    check_particle(particle, (target := check_target(target)).dim)
    if request.is_small_tau is not None:
        return request.is_small_tau
    if request.drive is not None or request.paper:
        return False
    if is_traced((target, particle)):
        target, particle = lax.stop_gradient((target, particle))  # under grad alone, this gives plain values
    is_small = particle.D * particle.tau <= target._small_tau * particle._tolerance * extent_of(target).feature
    return is_small if is_traced(is_small) else bool(is_small)


def resolve(target: Target | None, particle: Particle, method: str | Steering, request: Request) -> Motion:
    """The method by this name, once it is known to suit the target and the particle."""
    if isinstance(method, type):
        raise ValueError(f"method is the class {method.__name__}. Pass an instance of it.")
    if isinstance(method, Steering):
        chosen = method._method(None if target is None else check_target(target), particle)
    else:
        target, name = check_target(target), checks.choice("method", method, NAMES)
        if name == AUTO:
            name = "shifted" if request.paper and request.drive is None else "driven"
        is_small = method in (AUTO, "shifted") and is_small_tau(target, particle, request) is True
        chosen = SlightlyShifted(target) if is_small else METHODS[name](target)
    check_particle(particle, chosen.dim)
    chosen.check(particle)
    return chosen.for_run(particle, request)


def resolve_law(target: Target | None, particle: Particle, method: str | Steering, request: Request) -> ForceLaw:
    law = resolve(target, particle, method, request)
    if method is DEFAULT_LAW and is_small_tau(target, particle, request) is False:
        checks.warn(
            'This is the shifted law, but at this τ sample would choose the driven one. Pass method="driven" to get '
            'what sample runs, or method="shifted" to keep this one.'
        )
    if not isinstance(law, ForceLaw | Guided):
        raise ValueError("A projector sets the speed, and has no force or potential. Export it to see its frames.")
    if not isinstance(law, ForceLaw):
        raise ValueError(f"{law.name} is a baseline, and no force on active particles. Use a law such as driven.")
    return law
