"""Write the paper's dumbbell, by default with about as many triangles as the paper's 15,552.

Example: python geometry/dumbbell.py dumbbell.msh --size 0.03
"""

from nwplmm_fenicsx.domains.export import main

if __name__ == "__main__":
    main(__doc__, "dumbbell", size=0.02625)
