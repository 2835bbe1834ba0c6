"""From what a user passes as `method` to the law that runs."""

import functools

from jax import Array

from activejax.base import checks
from activejax.base.discovery import classes_by_name
from activejax.base.pytree import held_fixed, is_traced, surely
from activejax.densities.target import Target, check_target, extent_of
from activejax.engine.planning import Setup, planned
from activejax.laws.base import ForceLaw, Law
from activejax.laws.chamber import Chamber
from activejax.laws.score_law import ScoreLaw, refuse_drive
from activejax.laws.shifted import SlightlyShifted
from activejax.methods.base import Steering
from activejax.particles import Particle, check_particle
from activejax.particles.equivalents import as_if_plain, is_plain
from activejax.pilots.in_chamber import transport_setup
from activejax.pilots.preparing import piloted
from activejax.planners.base import Request
from activejax.planners.noise_path import NoisePathPlanner
from activejax.planners.paper import PaperPlanner

METHODS: dict[str, type[ScoreLaw]] = classes_by_name("activejax.laws", ScoreLaw)
AUTO = "auto"
NAMES = (AUTO, *METHODS)


class _Unnamed(str):
    """A default that can be told from the same name given on purpose."""


DEFAULT_LAW = _Unnamed("shifted")


def is_small_tau(target: Target | None, particle: Particle, method: str | Steering, request: Request) -> bool | Array:
    """Whether the method comes to `shifted` with a bias below the sampling error. It is traced if τ is."""
    if (
        method not in (AUTO, "shifted")
        or request.drive is not None
        or request.paper
        or request.interaction
        or request.chamber
    ):
        return False
    check_particle(particle, (target := check_target(target)).dim)
    target, particle = held_fixed((target, particle))
    limit = target.small_tau_limit * particle.tau_tolerance * extent_of(target).feature
    plain = is_plain(particle.made_ready(target.dim))
    is_small = plain is not False and (particle.D * particle.tau <= limit) & plain
    return is_small if is_traced(is_small) else bool(is_small)


def resolve(
    target: Target | None, particle: Particle, method: str | Steering, request: Request, is_small: bool = False
) -> Setup:
    """The law and the planner, once they are known to suit the target and the particle."""
    if isinstance(method, type):
        raise ValueError(f"method is the class {method.__name__}. Pass an instance of it.")
    check_particle(particle, None)
    if isinstance(method, Steering):
        setup = method.set_up_run(None if target is None else check_target(target), particle, request)
        refuse_drive(setup.law.name, request.drive)
    else:
        target, name = check_target(target).remeasured(), checks.choice("method", method, NAMES)
        if name == AUTO:
            name = "driven" if request.drive is not None else "shifted" if request.paper else "projected"
        check_particle(particle, target.dim)
        if name == "projected" and request.chamber is not None:
            refuse_drive("a transport, as it is in a chamber", request.drive)
            if request.guidance is not None:
                raise ValueError(
                    "In a chamber the default is one transport for all particles, so it takes no conditions. "
                    "Pass model.given(condition) as the target."
                )
            _check_chamber((setup := transport_setup(target, particle)).law, request.chamber)
            return setup
        kind = SlightlyShifted if is_small else METHODS[name]
        worked_for = particle.made_ready(target.dim) if kind.is_fitted else as_if_plain(particle)
        law = kind.for_run(target, worked_for, request.drive, request.T)
        if request.paper and law.duration() is not None:
            raise ValueError("The paper's schedule is for the paper's path. Leave it out, or use another method.")
        prepare = functools.partial(piloted, is_auto=method == AUTO) if kind.is_fitted else planned
        setup = Setup(law, PaperPlanner() if request.paper else NoisePathPlanner(), worked_for, prepare)
        if isinstance(law, ForceLaw) and not kind.is_fitted and not is_small:
            _advise_on_swimmer(law, particle.made_ready(target.dim), request)
    check_particle(particle, setup.law.dim)
    setup.law.check(particle)
    if request.interaction is not None:
        _check_interaction(setup.law)
    if request.chamber is not None:
        _check_chamber(setup.law, request.chamber)
    return setup


def _advise_on_swimmer(law: Law, particle: Particle, request: Request) -> None:
    """A closed form knows of one exponential correlation, and of nothing else."""
    if request.interaction is not None:
        unknown = "pair forces"
    elif not surely(is_plain(particle) == 0):
        return
    else:
        is_mixed = len(particle.shares_and_kinds()) > 1
        unknown = "unequal swimmers" if is_mixed else "inertia" if particle.is_heavy() else "this swimmer's correlation"
    checks.warn(
        f"The {law.name} law does not allow for {unknown}, so the samples will be biased. The default law does."
    )


def _check_chamber(law: Law, chamber: Chamber) -> None:
    if law.dim != chamber.dim:
        raise ValueError(f"The run has dimension {law.dim} and the chamber {chamber.dim}. They must be the same.")
    if not law.propulsion().is_swimming or (isinstance(law, ScoreLaw) and not isinstance(law, ForceLaw)):
        raise ValueError(f"{law.name} is a baseline, in which nothing swims. Leave out the chamber, or the method.")
    _check_real_space(law, "A chamber is in real space", "Leave out the method, or make")


def _check_interaction(law: Law) -> None:
    if isinstance(law, ScoreLaw) and not isinstance(law, ForceLaw):
        raise ValueError(f"{law.name} is a baseline, in which no force acts. Leave out the interaction, or the method.")
    _check_real_space(law, "Pair forces need true distances", "Make")


def _check_real_space(law: Law, need: str, cure: str) -> None:
    """A scale that `jit` hides is refused too, since a wrong run could not be warned of."""
    coordinates = law.space().coordinates
    if coordinates is not None and not surely(coordinates.keeps_lengths()):
        raise ValueError(
            f"{need}, and this target's particles move in other coordinates. "
            f'{cure} it with coordinates="physical", or train it with equalise=False.'
        )


def resolve_force(target: Target | None, particle: Particle, method: str | Steering, request: Request) -> Setup:
    """For a call that needs a force on active particles."""
    setup = resolve(target, particle, method, request)
    if method is DEFAULT_LAW and is_small_tau(target, particle, method, request) is False:
        checks.warn(
            'This is the shifted law, but at this τ sample would choose the projected one. Pass method="auto" to get '
            'what sample runs, or method="shifted" to keep this one.'
        )
    as_force(setup.law)
    return setup


def as_force(law: Law) -> ForceLaw:
    if isinstance(law, ForceLaw):
        return law
    if isinstance(law, ScoreLaw):
        raise ValueError(f"{law.name} is a baseline, and no force on active particles. Use a law such as projected.")
    raise ValueError("A projector sets the speed, and has no force or potential. Export it to see its frames.")
