"""Laws that lead the cloud along a path of noised targets, exp ℓ(x, v(s)), by its score S = ∇ℓ."""

from typing import ClassVar, Self

from activejax.base import checks
from activejax.base.pytree import Scalar, Tree, numpy_for, pytree, replace
from activejax.base.shapes import Columns, Number, PerParticle, Values
from activejax.densities.extent import Extent
from activejax.densities.target import Target, concrete_extent
from activejax.laws.base import ForceLaw, Law
from activejax.laws.notation import amplitude
from activejax.laws.space import Space
from activejax.particles import Particle

_EDGE_SHARE = 4e-4  # of Dτ, or of the feature variance if that is less. At most 0.5% of the mass then spills


@pytree
class PathLaw(Law):
    """Any law whose cloud follows that path."""

    target: Target

    # The least noise variance, over the target's own, from which a Gaussian start does no harm.
    least_start_noise: ClassVar[float] = 1.0

    def noise_variance(self, particle: Particle, s: Values) -> Values:
        """v(s). The paper's is σ², that of free particles."""
        return particle.free_variance(s)

    def schedule(self) -> Self:
        return replace(self, target=None)

    def space(self) -> Space:
        return Space(self.target.coordinate_map(), self.target.periodic_axes())

    def prepared(self, particle: Particle, time_left: Values, finest: Values) -> Self:
        """With no finer detail, so that its drift stays bounded to the end."""
        return self if finest is None else replace(self, target=self.target.softened(finest))

    def advise(self, particle: Particle) -> None:
        """Warn of what it would do badly. Nothing is traced here."""


@pytree
class ScoreLaw(PathLaw):
    """The drift is rate(s) × gradient(x), and the gradient is the score or close to it.

    Its functions of time may not use the target, so that one compiled plan serves every kind of target.
    """

    steps_factor: ClassVar[float] = 1.0  # its default steps, over those of a closed form
    is_fitted: ClassVar[bool] = False  # to the swimmer itself, so that it need not be a plain one
    score_calls = 1

    @classmethod
    def for_run(cls, target: Target, particle: Particle, drive: Scalar | None, T: Scalar | None) -> Self:
        """With all settled that depends on what the user fixed."""
        refuse_drive(cls.name, drive)
        return cls(target)

    @staticmethod
    def edge_variance(particle: Particle, feature: Values) -> Values:
        """The noise variance that is left on a sharp edge. A closed form cannot make a wall far harder than a run."""
        return _EDGE_SHARE * numpy_for(particle, feature).minimum(particle.D * particle.tau, feature)

    @classmethod
    def resolved_variance(cls, particle: Particle, extent: Extent, has_edges: bool) -> Values:
        """The finest that a run needs to resolve."""
        return numpy_for(particle, extent).maximum(
            extent.finest, has_edges * cls.edge_variance(particle, extent.feature)
        )

    def duration(self) -> Scalar | None:
        """Of a law whose drift depends on when the run began."""
        return None

    def is_worth_tabulating(self) -> bool:
        """Whether the gradient is costly, and smooth enough to be interpolated."""
        return self.target.is_costly

    def rate(self, particle: Particle, s: Values) -> Values:
        raise NotImplementedError

    def coefficients(self, particle: Particle, s: Values) -> Tree:
        return self.noise_variance(particle, s)

    def precompute(self, coefficients: Tree) -> Tree:
        return self.target.precompute(coefficients)

    def gradient(self, particle: Particle, x: Columns, coefficients: Tree) -> Columns:
        return self.target.precomputed_score(x, coefficients)

    def drift(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return self.rate(particle, s) * self.gradient(particle, x, self.precompute(self.coefficients(particle, s)))

    def narrowest_variance(self, particle: Particle, s: Values, finest: Scalar) -> Values:
        """In a Gaussian target of the finest variance, the gradient is −x over this."""
        return self.noise_variance(particle, s) + finest

    def stiffness(self, particle: Particle, s: Values, finest: Scalar) -> Values:
        """The fastest rate at which the drift pulls."""
        return self.rate(particle, s) / self.narrowest_variance(particle, s, finest)


class ScoreForce(ScoreLaw, ForceLaw):
    """By default Λ = A S."""

    # The largest Dτ, over the target's feature variance, at which the bias stays below a few sampling errors.
    tolerance: ClassVar[float] = 0.12
    drive: Values = 1.0  # how many times faster than free particles spread the cloud shrinks

    def rate(self, particle: Particle, s: Values) -> Values:
        return particle.D * amplitude(particle, s)

    def force(self, particle: Particle, x: Columns, s: Number) -> Columns:
        return self.drift(particle, x, s) / particle.D

    def potential(self, particle: Particle, x: Columns, s: Number) -> PerParticle:
        log_density = self.target.column_log_density(x, self.noise_variance(particle, s))
        return -self.rate(particle, s) / particle.D * log_density

    def require_potential(self) -> None:
        self.target.require_log_density()

    def advise(self, particle: Particle) -> None:
        feature = float(concrete_extent(self.target).feature)
        alpha, limit = float(particle.D * particle.tau), self.tolerance * feature
        if alpha > limit:
            checks.warn(
                f"Dτ = {alpha:.3g} is too large for the {self.name} law beside the target's finest scale "
                f"(variance {feature:.3g}), so the samples will be biased. "
                f"Lower τ to {limit / float(particle.D):.2g} or less, or use the projected or driven law, for any τ."
            )


def refuse_drive(name: str, drive: Scalar | None) -> None:
    if drive is not None:
        raise ValueError(
            f"Only the driven law and the projected law have a drive, and the method is {name}. Leave out one of them."
        )
