"""Solutions of the Hénon equation, found with no seeds and no supports.

-Δu = |x|⁶ u³  in (-1, 1)²,   u = 0 on the boundary

python demos/explore.py [NUMBER OF CLASSES]
"""

import sys

from nwplmm_fenicsx import Problem, Shape, explore

problem = Problem(Shape("square", cells=64), f="r^6 * u^3", degree=1, quadrature_degree=1)

if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    found = explore(problem, count=count, out="out/explore", verbose=True)
    if problem.space.mesh.comm.rank == 0:
        print(f"{len(found)} classes hold {sum(each.copies for each in found)} solutions.")
        print("To see them all: nwplmm report out/explore")
