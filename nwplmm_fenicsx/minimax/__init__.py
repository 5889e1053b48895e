"""Methods that find critical points of an energy on a Hilbert space. Internal.

They work on PETSc vectors behind `protocol.py`, and know nothing of finite elements. Start at
`algorithm.py`. "The paper" is W. Liu, Z. Xie and W. Yi, Normalized Wolfe-Powell-type local minimax
method for finding multiple unstable solutions of nonlinear elliptic PDEs. In its notation, E
is the energy on the space H, w is an iterate, g is the gradient there, and L is the support space.
"""
