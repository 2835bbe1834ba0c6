"""Chiral, repelling swimmers in a trap, run by LAMMPS with its own integrator, pair style and self-propulsion."""

import contextlib
import ctypes
from importlib import metadata
from pathlib import Path

import numpy as np


def engine():
    """The wheel looks for its MPI library on the system's path, and pip puts it in the environment's own."""
    with contextlib.suppress(metadata.PackageNotFoundError, OSError):
        for file in metadata.files("mpich") or ():
            if file.name in ("libmpi.so.12", "libmpi.12.dylib"):
                ctypes.CDLL(str(Path(str(file.locate())).resolve()), ctypes.RTLD_GLOBAL)
    import lammps

    return lammps.lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])


def crowded_run(start, particle, trap, contact, times, step=0.002):
    """Positions and headings, each (times, n, 2), for the pair energy contact·(1 − r)²."""
    n, speed = len(start), (2 * particle.D / particle.tau) ** 0.5
    turning = f"gamma_t 1 gamma_r 1 rotation_temp {1 / particle.tau} rng gaussian"
    with contextlib.closing(engine()) as run:
        run.commands_list(["dimension 2", "boundary p p p", "atom_style hybrid dipole sphere", "atom_modify sort 0 0"])
        run.commands_list(["region room block -60 60 -60 60 -0.5 0.5", "create_box 1 room"])
        run.create_atoms(n, list(range(1, n + 1)), [1] * n, np.pad(start, ((0, 0), (0, 1))).ravel().tolist())
        run.commands_list(["mass 1 1", "set type 1 diameter 1", "set type 1 dipole/random 7 1", f"timestep {step}"])
        run.commands_list(["pair_style harmonic/cut", f"pair_coeff 1 1 {contact} 1", "neighbor 0.5 bin"])
        run.commands_list([f"variable fx atom -{trap}*x", f"variable fy atom -{trap}*y"])
        run.commands_list(["fix trap all addforce v_fx v_fy 0", f"fix swim all propel/self dipole {speed}"])
        run.commands_list(["fix twist all external pf/callback 1 1", "fix flat all enforce2d"])
        run.command(f"fix move all brownian/sphere {particle.D_thermal} 11 {turning}")

        def add_torque(_, number, count, tags, x, force):
            force[:count] = 0
            run.numpy.extract_atom("torque")[:count, 2] = particle.angular_velocity

        run.set_fix_external_callback("twist", add_torque)
        seen = []
        for span in np.diff(times, prepend=0):
            run.command(f"run {round(span / step)} post no")
            seen.append([run.numpy.extract_atom(name)[:n, :2].copy() for name in ("x", "mu")])
    return np.swapaxes(seen, 0, 1)
