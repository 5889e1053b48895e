"""Seven positive solutions of the Chandrasekhar equation (section 6.3 of the paper).

-Δu = (u² + 2u)^(3/2)  in a dumbbell,   u = 0 on the boundary
"""

from nwplmm_fenicsx import Problem, Search, Shape, main

# The paper's numbers come from P1 elements and the one-point centroid rule.
problem = Problem(
    Shape("dumbbell", size=0.02625),
    f="(max(u, 0)^2 + 2 * max(u, 0))^1.5",
    degree=1,
    quadrature_degree=1,
)

# Each row gives the support space L, and the regions Ω1 and Ω2 of the seed's source.
searches = [
    Search("u1", positive="(x - 2)^2 + y^2 < 1"),
    Search("u2", positive="(x + 1)^2 + y^2 < 0.5"),
    Search("u3", positive="(x - 0.25)^2 + y^2 < 0.1"),
    Search("u4", support=["u1"], positive="(x + 1)^2 + y^2 < 0.5"),
    Search("u5", support=["u1"], positive="(x - 0.25)^2 + y^2 < 0.1"),
    Search("u6", support=["u2"], positive="(x - 0.25)^2 + y^2 < 0.1"),
    Search("u7", support=["u1", "u2"], positive="(x - 0.25)^2 + y^2 < 0.1"),
]

paper = {
    "u1": 1.6624, "u2": 18.0067, "u3": 108.0580, "u4": 19.6691, "u5": 109.6897, "u6": 125.8846,
    "u7": 127.5247,
}  # fmt: skip

if __name__ == "__main__":
    main(problem, searches, reference=paper, tolerance=1e-5, residual_tolerance=5e-5)
