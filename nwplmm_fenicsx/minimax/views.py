"""The public views of an iterate and of a curve, for users who write a direction or a step rule."""

from petsc4py import PETSc

from nwplmm_fenicsx.minimax.curve import Curve
from nwplmm_fenicsx.minimax.iterate import Iterate


class Point:
    """An iterate, as a direction sees it. Its vectors must not be changed.

    Attributes:
        u: The iterate w = p(v) = t v + w^L.
        v: The unit vector that it is the peak of.
        t: The coefficient of v.
        norm: ‖w‖.
        energy: E(w).
        derivative: E′(w); its dot product with any d is ⟨E′(w), d⟩.
        gradient: The Riesz representative g of E′(w).
        gradient_norm: ‖g‖.
        step: The `size`, `direction` and `t_hat` of the step that led here; None at first.
    """

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self.u, self.v, self.t, self.norm = iterate.u, iterate.v, iterate.t, iterate.norm
        self.energy, self.derivative, self.step = iterate.energy, iterate.derivative, iterate.step
        self.gradient, self.gradient_norm = iterate.gradient, iterate.gradient_norm

    @property
    def residual(self) -> float:
        """The largest pointwise residual of the equation. The first use is collective."""
        return self._iterate.residual

    def project(self, vector: PETSc.Vec) -> PETSc.Vec:
        """Return Π of a vector: the part that is orthogonal to L and v. Collective."""
        return self._iterate.half_space.project_off(vector)

    def inner_product(self, a: PETSc.Vec, b: PETSc.Vec) -> float:
        """Return the inner product (a, b) in H. Collective."""
        return a.dot(self._iterate.evaluator.functional.dual(b))


class Line:
    """The curve φ(α) = E(p(v(α))), as a step rule sees it. Trials are collective.

    Attributes:
        natural_step: A well-scaled first trial: 1/t moves the iterate by d itself.
    """

    def __init__(self, curve: Curve) -> None:
        self._curve, self.natural_step = curve, curve.natural_step

    def change(self, step: float) -> float:
        """Return φ(α) - φ(0), which is infinite where the peak is lost."""
        return self._curve.change(step)

    def slope(self, step: float) -> float:
        """Return φ′(α), which is NaN where the peak is lost."""
        return self._curve.slope(step)
