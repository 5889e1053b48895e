"""Ten solutions of the focusing nonlinear Schrödinger equation (section 6.1 of the paper).

-Δu + ω |x|² u = u³  in (-1, 1)²,   u = 0 on the boundary,   ω = 8
"""

from nwplmm_fenicsx import Problem, Search, Shape, main

# The paper's numbers come from P1 elements and the one-point centroid rule.
problem = Problem(
    Shape("square", cells=128),
    potential="omega * r^2",
    f="u^3",
    parameters={"omega": 8},
    degree=1,
    quadrature_degree=1,
)

# Each row gives the support space L, and the regions Ω1 and Ω2 of the seed's source.
searches = [
    Search("u1", positive="true"),
    Search("u2", support=["u1"], positive="x > 0", negative="x < 0"),
    Search("u3", support=["u1"], positive="y > 0", negative="y < 0"),
    Search("u4", support=["u1"], positive="x + y > 0", negative="x + y < 0"),
    Search("u5", support=["u1"], positive="x - y > 0", negative="x - y < 0"),
    Search("u6", support=["u1", "u2"], positive="abs(x) > 0.2", negative="abs(x) < 0.2"),
    Search("u7", support=["u1", "u4"], positive="abs(x + y) > 0.3", negative="abs(x + y) < 0.3"),
    Search("u8", support=["u1", "u2", "u3"], positive="x*y > 0", negative="x*y < 0"),
    Search(
        "u9", support=["u1", "u4", "u5"], positive="abs(x) > abs(y)", negative="abs(x) < abs(y)"
    ),
    Search("u10", support=["u1", "u2", "u3", "u8"], positive="r^2 > 0.25", negative="r^2 < 0.25"),
]

paper = {
    "u1": 14.7889, "u2": 73.8223, "u3": 73.8223, "u4": 70.9151, "u5": 70.9151, "u6": 210.0238,
    "u7": 178.2474, "u8": 213.6423, "u9": 243.2646, "u10": 306.4755,
}  # fmt: skip

if __name__ == "__main__":
    main(problem, searches, reference=paper, tolerance=1e-5, residual_tolerance=5e-5)
