"""Write any built-in shape.

Example: python geometry/shape.py annulus ring.msh --inner-radius 0.3 --degree 2
"""

from nwplmm_fenicsx.domains.export import main

if __name__ == "__main__":
    main(__doc__)
