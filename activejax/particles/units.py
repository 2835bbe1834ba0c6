"""Physical units for an exported potential."""

from typing import Any

from activejax.base import checks
from activejax.particles import Particle

About = dict[str, Any]  # the attributes of an exported file: numbers and text
BOLTZMANN = 1.380649e-5  # pN·µm/K


def unit_attributes(particle: Particle, drag: float | None, temperature: float | None) -> About:
    """The stored potential is 𝒱 × potential_scale, and the force is minus its gradient × force_scale."""
    if drag is None and temperature is None:
        units = {"length_unit": "length", "time_unit": "time", "potential_unit": "1", "force_unit": "1/length"}
        return {**units, "potential_scale": 1.0, "force_scale": 1.0}
    if drag is None or temperature is None:
        raise ValueError("Physical units need both drag (pN·s/µm) and temperature (K). Give both, or neither.")
    drag, temperature = checks.positive("drag", drag), checks.positive("temperature", temperature)
    thermal_energy = BOLTZMANN * temperature
    if not 0.75 < particle.D_thermal * drag / thermal_energy < 1.33:
        checks.warn(
            f"This drag and temperature give a thermal diffusivity of {thermal_energy / drag:.3g} µm²/s, but the "
            f"particle has D_thermal = {particle.D_thermal:.3g}. Check the units, or set D_thermal to match."
        )
    units = {"length_unit": "um", "time_unit": "s", "potential_unit": "kT", "force_unit": "pN"}
    scales = {"potential_scale": drag * particle.D / thermal_energy, "force_scale": thermal_energy}
    return {**units, **scales, "drag": drag, "temperature": temperature}
