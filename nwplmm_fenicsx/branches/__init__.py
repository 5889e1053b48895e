"""Numerical continuation: follows solutions as a parameter λ varies. Internal.

Start at tracer.py, which builds a whole diagram, and at follower.py, which makes the steps.

- A *point* is a pair (u, λ). Its *state* adds the tangent and the Hessian's lowest eigenvalues.
- The *scale* is the change of u and the change of λ that each count as the length 1.
- The *heading* is the sign of λ's change along a branch. It is 0 on a *vertical* branch.
- An *event* is a fold or a branch point. A *half-branch* is one way in which a branch leaves it.
- The *kernel* is the Hessian's, without the neutral modes and the flat modes. A *neutral mode*
  has the eigenvalue 0 by a continuous symmetry, and a *flat mode* keeps it to rounding without one.
"""
