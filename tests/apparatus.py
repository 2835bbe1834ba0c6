"""The laboratory's worked cases, and an integrator for exported files that shares no code with the package."""

import h5py
import numpy as np
from scipy import ndimage

from tests import oracles

LETTER = [(-4, -24), (-20, 16)], [(4, 16), (20, 24)]


def letter_cells():
    cells = oracles.letter_cells()
    return oracles.Cells([4 * edges for edges in cells.edges], cells.masses)


def lit_letter(cell):
    """The paper's T, ten times as large, at 2.5 times the background's density in a box of 160 µm. Cell means."""
    centres = np.arange(-79.5, 80) / 10
    is_inside = oracles.distance_to_letter(np.stack(np.meshgrid(centres, centres, indexing="ij"), -1)) == 0
    return 1 + 1.5 * is_inside.reshape(160 // cell, cell, 160 // cell, cell).mean((1, 3))


def played(path, n, times, step, seed=0):
    """Positions (times, n, dim) by Euler's rule, with bilinear fields. For active Brownian and tumbling swimmers."""
    generator = np.random.default_rng(seed)
    with h5py.File(path) as file:
        about, is_light = dict(file.attrs), "speed" in file
        frames = file["speed" if is_light else "potential"][...].astype(float)
        axes = [file[name][...] for name in "xy" if name in file]
        start = file["start_positions"][...] if "start_positions" in file else None
    dim, pixel, walls = len(axes), about["pixel_size"], about["edges"].startswith("walls")
    low, high = (np.array([axis[end] + sign * pixel / 2 for axis in axes])[:, None] for end, sign in ((0, -1), (-1, 1)))
    x = generator.uniform(low, high, (dim, n)) if start is None else np.resize(start, (n, dim)).T.astype(float)

    def fields(frame):
        frame = ndimage.gaussian_filter(frame.T, about["blur"] / pixel, mode="reflect" if walls else "wrap")
        if is_light:
            return [frame]
        slopes = [
            np.gradient(frame, axis=a) if walls else (np.roll(frame, -1, a) - np.roll(frame, 1, a)) / 2
            for a in range(dim)
        ]
        return [-about["D"] / about["potential_scale"] / pixel * slope for slope in slopes]

    def look_up(field):
        return ndimage.map_coordinates(
            field, (x - low) / pixel - 0.5, order=1, mode="nearest" if walls else "grid-wrap"
        )

    def directions(count):
        return generator.uniform(0, 2 * np.pi, count) if dim == 2 else np.pi * generator.integers(2, size=count)

    angle, shown, seen = directions(n), None, []
    speed = look_up(fields(frames[0])[0]) if is_light else (dim * about["D"] / about["tau"]) ** 0.5
    for index in range(round(max(times) / step)):
        due = min(int((index + 0.5) * step * about["frame_rate"]), len(frames) - 1)
        if due != shown:
            shown, current = due, fields(frames[due])
        values = np.array([look_up(field) for field in current])
        if is_light:
            speed = values[0] + (speed - values[0]) * np.exp(-step / max(about["lag"], 1e-12))
        velocity = speed * np.array([np.cos(angle), np.sin(angle)])[:dim] + (0 if is_light else values)
        x = x + step * velocity + (2 * about["D_thermal"] * step) ** 0.5 * generator.standard_normal(x.shape)
        x = np.clip(x, low, high) if walls else low + (x - low) % (high - low)
        if about["particle"] == "active-brownian":
            angle += (2 * step / about["tau"]) ** 0.5 * generator.standard_normal(n)
        else:
            tumbles = generator.uniform(size=n) > np.exp(-step / about["tau"])
            angle[tumbles] = directions(tumbles.sum())
        seen += [x.T] * int(np.sum(np.round(np.asarray(times) / step) == index + 1))
    return np.array(seen)


class Rig:
    """Active Brownian swimmers in a periodic square, under frames from a feedback loop, with faults of its own.

    `corner` is the light's or the force's strength at the corners. `flow` is a velocity, and `shift` is in pixels.
    """

    def __init__(self, particle, side, n, step, lag=None, corner=1.0, shift=0, flow=(0, 0), seed=0):
        self.particle, self.side, self.step, self.lag = particle, side, step, lag
        self.corner, self.shift, self.flow = corner, shift, np.array(flow)[:, None]
        self.generator = np.random.default_rng(seed)
        self.x, self.angle = (
            self.generator.uniform(-side / 2, side / 2, (2, n)),
            self.generator.uniform(0, 2 * np.pi, n),
        )
        self.speed = np.full(n, (2 * particle.D / particle.tau) ** 0.5)

    def run(self, frame, duration, pictures):
        """Positions (pictures, n, 2) while this frame is shown."""
        frame, size, seen = np.roll(np.float64(frame).T, self.shift, axis=0), len(frame), []
        centres = (np.arange(size) + 0.5) / size - 0.5
        strength = 1 - (1 - self.corner) * 2 * (centres[:, None] ** 2 + centres**2)
        slopes = [(np.roll(frame, 1, a) - np.roll(frame, -1, a)) * size / (2 * self.side) for a in (0, 1)]
        fields = [frame] if self.lag is not None else [self.particle.D * slope for slope in slopes]
        fields = [np.pad(field * strength, 1, "wrap") for field in fields]
        for _ in range(pictures):
            for _ in range(round(duration / pictures / self.step)):
                places = (self.x / self.side + 0.5) * size + 0.5
                values = np.array([ndimage.map_coordinates(field, places, order=1) for field in fields])
                if self.lag is not None:
                    self.speed = values[0] + (self.speed - values[0]) * np.exp(-self.step / self.lag)
                velocity = self.speed * np.array([np.cos(self.angle), np.sin(self.angle)]) + self.flow
                kicks = self.generator.standard_normal((3, len(self.angle)), np.float32) * (2 * self.step) ** 0.5
                self.x = (
                    self.x
                    + self.step * (velocity + values * (self.lag is None))
                    + self.particle.D_thermal**0.5 * kicks[:2]
                )
                self.x -= self.side * np.floor(self.x / self.side + 0.5)
                self.angle += kicks[2] / self.particle.tau**0.5
            seen.append(self.x.T)
        return np.array(seen)
