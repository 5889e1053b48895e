"""Twelve solutions of the Hénon equation (section 6.2 of the paper).

-Δu = |x|^ℓ u³  in (-1, 1)²,   u = 0 on the boundary,   ℓ = 6
"""

from nwplmm_fenicsx import Problem, Search, Shape, main

# The paper's numbers come from P1 elements and the one-point centroid rule.
problem = Problem(
    Shape("square", cells=128),
    f="r^ell * u^3",
    parameters={"ell": 6},
    degree=1,
    quadrature_degree=1,
)

# Each row gives the support space L, and the regions Ω1 and Ω2 of the seed's source.
# The rows marked * start otherwise than in the paper; docs/paper.md says why.
searches = [
    Search("u1", positive="x > 0 and y > 0"),
    Search("u2", support=["u1"], positive="x < 0 and y > 0"),
    Search("u3", support=["u1"], positive="x < 0 and y < 0"),
    Search("u4", support=["u1"], positive="y > 0"),
    Search("u5", support=["u1"], negative="x < 0 and y < 0"),  # *
    Search("u6", support=["u1", "u2"], positive="x < 0 and y < 0"),
    Search("u7", support=["u1", "u3"], positive="y > 0"),
    Search("u8", support=["u1", "u4"], negative="x < 0 and y < 0"),  # *
    Search("u9", support=["u1", "u2", "u6"], positive="x > 0 and y < 0"),
    Search("u10", support=["u1", "u2", "u6"], positive="y < 0", negative="y > 0"),
    Search("u11", support=["u1", "u2", "u5"], negative="x > 0 and y < 0"),  # *
    Search("u12", support=["u1", "u4", "u8"], positive="x > 0 and y < 0"),  # *
]

paper = {
    "u1": 61.9634, "u2": 120.7887, "u3": 122.4078, "u4": 126.6988, "u5": 125.3561,
    "u6": 177.6068, "u7": 187.1379, "u8": 189.9406, "u9": 230.0141, "u10": 247.0220,
    "u11": 250.6746, "u12": 255.9728,
}  # fmt: skip

if __name__ == "__main__":
    main(problem, searches, reference=paper, tolerance=1e-5, residual_tolerance=5e-5)
