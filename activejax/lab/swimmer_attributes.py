"""A swimmer as plain numbers and text, for an exported file."""

import json

from activejax.base.pytree import is_omitted
from activejax.particles import PARTICLES, Particle, Population
from activejax.particles.units import About

_OPTIONAL = ("inertia", "angular_velocity")


def described(particle: Particle) -> About:
    about = {"particle": particle.name} | {name: float(getattr(particle, name)) for name in ("tau", "D", "D_thermal")}
    if isinstance(particle, Population):
        pairs = zip(particle.particles, particle.weights, strict=True)
        return about | {"kinds": json.dumps([described(kind) | {"weight": float(weight)} for kind, weight in pairs])}
    given = {name: getattr(particle, name, 0.0) for name in _OPTIONAL if type(particle) in PARTICLES.values()}
    return about | {name: float(value) for name, value in given.items() if not is_omitted(value)}


def from_description(about: About) -> Particle:
    if "kinds" in about:
        kinds = json.loads(about["kinds"])
        return Population(list(map(from_description, kinds)), [kind["weight"] for kind in kinds])
    if about["particle"] not in PARTICLES:
        raise ValueError(f"This file is for {about['particle']}, a swimmer that is not built in. Pass it as particle.")
    numbers = {name: about[name] for name in ("tau", "D", "D_thermal", *_OPTIONAL) if name in about}
    return PARTICLES[about["particle"]](**numbers)
