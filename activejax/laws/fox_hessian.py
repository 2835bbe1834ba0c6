"""Fox's law as the paper prints it (Baule 2025, Eq. 15), by derivatives in x, whatever the target.

Λ_F = A (S + α ∇²S + (α/2) ∇|S|²)
"""

from activejax.base.pytree import pytree
from activejax.base.shapes import Columns, Number
from activejax.laws.fox import Expansion, Fox, as_printed
from activejax.storage.registry import stored


@stored("fox-hessian-law")
@pytree
class FoxHessian(Fox):
    name = "fox-hessian"

    def score_and_correction(self, x: Columns, at: Expansion, alpha: Number) -> tuple[Columns, Columns]:
        return as_printed(self.target, x, at, alpha)

    @property
    def score_calls(self) -> int:  # type: ignore[override]
        return 3 * self.dim + 2
