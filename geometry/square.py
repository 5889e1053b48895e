"""Write the square (-1, 1)², by default with the paper's mesh of 32,768 triangles.

Example: python geometry/square.py square.msh --cells 64
"""

from nwplmm_fenicsx.domains.export import main

if __name__ == "__main__":
    main(__doc__, "square", cells=128)
